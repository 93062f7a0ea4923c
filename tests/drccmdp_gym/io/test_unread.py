"""Every reader names what it leaves out, and refuses what would change the answer."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest

from drccmdp_gym import read_features, read_log, read_mdp, read_samples
from planners import MDP, SampleCVaR, plan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MOVES = pd.DataFrame(
    {"state": 0, "action": ["buy", "wait"], "next_state": 0, "probability": 1, "reward": [2, 1]}
)
SHOP = MDP(np.ones((1, 2, 1)), 0.9, action_labels=["buy", "wait"])
WIDE = pd.DataFrame({"draw": [1, 2], "buy": [9.0, -7], "wait": [1.0, 2]})
LONG = WIDE.melt("draw", var_name="action", value_name="reward").assign(state=0)
STEPS = pd.DataFrame({"state": 0, "action": [0, 1], "reward": [2, 1], "next_state": 0})


def saved(path, **arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
        return path
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


@pytest.mark.parametrize(
    ("read", "table"),
    [
        (lambda table: read_mdp(table, 0.9), MOVES),
        (lambda table: read_samples(table, SHOP), WIDE),
        (lambda table: read_samples(table, SHOP), LONG),
        (lambda table: read_features(table, SHOP), MOVES[["state", "action", "reward"]]),
        (lambda table: read_mdp(MOVES, 0.9, initial=table), MOVES[["state"]].assign(weight=1)),
        (read_log, STEPS),
    ],
)
def test_another_column_is_named_and_row_numbers_are_not(read, table, tmp_path):
    table.to_csv(tmp_path / "table.csv")
    read(tmp_path / "table.csv")
    with pytest.warns(UserWarning, match="author is not read"):
        read(table.assign(author="Ada"))


@pytest.mark.parametrize("name", ["arrays.npz", "arrays.h5"])
def test_another_array_is_named(name, tmp_path):
    readers = {
        lambda path: read_mdp(path, 0.9): {"transitions": np.ones((1, 2, 1)), "rewards": [[2, 1]]},
        lambda path: read_mdp(path, 0.8): MOVES.assign(action=[0, 1]).to_dict("list"),
        lambda path: read_samples(path, SHOP): {"samples": np.eye(2)},
        lambda path: read_features(path, SHOP): {"features": np.eye(2)},
        read_log: STEPS.to_dict("list") | {"pixels": np.ones((2, 3))},
    }
    for read, arrays in readers.items():
        with pytest.warns(UserWarning, match="seed(, pixels)? (is|are) not read|pixels, seed are"):
            read(saved(tmp_path / name, seed=7, **arrays))


@pytest.mark.parametrize(
    ("name", "harmless", "harmful"),
    [
        ("Terminal Reward", 0, [0, 7]),
        ("cost", 0, 3),
        ("weight", 5, [1, 2]),
        ("discount", "0,9", 0.95),
        ("horizon", 4, 5),
        ("available", True, [True, False]),
    ],
)
def test_an_mdps_column_is_refused_where_it_would_change_the_answer(name, harmless, harmful):
    with pytest.warns(UserWarning, match=f"{name} is not read"):
        assert read_mdp(MOVES.assign(**{name: harmless}), 0.9, horizon=4)[1].tolist() == [2, 1]
    with pytest.raises(ValueError, match=f"has {name}, which would change the answer"):
        read_mdp(MOVES.assign(**{name: harmful}), 0.9, horizon=4)


def test_a_start_that_is_not_read_must_be_given():
    with pytest.raises(ValueError, match="Give it as initial="):
        read_mdp(MOVES.assign(start=1), 0.9)
    with pytest.warns(UserWarning, match="start is not read"):
        read_mdp(MOVES.assign(start=1), 0.9, initial=0)


def test_a_table_with_rows_for_each_step_is_refused_with_the_cure():
    table = pd.concat([MOVES.assign(stage=0), MOVES.assign(stage=1)], ignore_index=True)
    with pytest.warns(UserWarning, match="stage"), pytest.raises(ValueError, match="Put the time"):
        read_mdp(table, 1, horizon=2)


@pytest.mark.parametrize("name", ["probability", "Weight"])
def test_draws_with_unequal_weights_are_refused(name, tmp_path):
    weights = {name: [0.1, 0.9]}
    sources = [
        WIDE.assign(**weights),
        WIDE.assign(**weights).rename(columns={"buy": "x", "wait": "y"}),
        LONG.assign(**{name: [0.1, 0.9] * 2}),
        saved(tmp_path / "draws.npz", samples=np.eye(2), **weights),
    ]
    for source in sources:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*these names are not the MDP's")
            with pytest.raises(ValueError, match=f"{name}.*equally likely"):
                read_samples(source, SHOP)
    with pytest.raises(ValueError, match=f"{name}.*equally likely"):
        plan(SHOP, SampleCVaR(WIDE.assign(**weights)))
    with pytest.warns(UserWarning, match=f"{name} is not read"):
        assert read_samples(WIDE.assign(**{name: 0.5}), SHOP).mean(axis=0).tolist() == [1, 1.5]


def test_a_logs_other_columns_can_be_set_aside():
    with pytest.warns(UserWarning, match="neither subtracts nor limits costs"):
        read_log(STEPS.assign(cost=[0, 1]))
    with pytest.raises(ValueError, match="has terminal_reward"):
        read_log(STEPS.assign(terminal_reward=[0, 5]))
    arrays = STEPS.to_dict("list") | {"cost": [0, 1], "terminal_reward": [0, 5], "seed": 7}
    ignored = dict.fromkeys(["cost", "terminal_reward", "seed"], "ignored")
    assert read_log(arrays, columns=ignored).rewards.tolist() == [2, 1]
