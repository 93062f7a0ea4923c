"""MDP files with a horizon or with no discount, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from drccmdp_gym import read_mdp
from planners import Criterion, Expectation, certify, plan
from tests import sepsis

HEADER = ["state", "action", "next_state", "probability", "reward", "terminated"]


def table(*rows):
    return pd.DataFrame(rows, columns=HEADER)


def best(source, *arguments, **options):
    mdp, mean = read_mdp(source, *arguments, **options)
    return plan(mdp, Expectation(mean)).value


@pytest.mark.filterwarnings("error")
def test_the_layout_of_icu_sepsis(tmp_path, caplog):
    mdp, mean = read_mdp(sepsis.write(tmp_path), 1)
    assert "expert_policy, state_cluster_centers, sofa_scores are not read" in caplog.text
    rewards, clinicians = Expectation(mean), sepsis.arrays()["expert_policy"]
    assert certify(mdp, np.full(mdp.shape, 0.5), rewards) == pytest.approx(sepsis.UNIFORM)
    assert certify(mdp, clinicians, rewards) == pytest.approx(sepsis.CLINICIANS)
    assert plan(mdp, rewards).value == pytest.approx(sepsis.OPTIMUM)


def test_an_unknown_array_beside_that_layout_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="ages are not read"):
        read_mdp(sepsis.write(tmp_path, ages=np.ones(5)), 1)


def test_an_absorbing_state_that_pays_needs_a_horizon(tmp_path):
    paid = sepsis.arrays()["r_mat"]
    paid[sepsis.END, 1, sepsis.END] = 2
    path = sepsis.write(tmp_path, r_mat=paid)
    with pytest.raises(ValueError, match=r"npz: state 4, action 1 is absorbing and pays 2"):
        read_mdp(path, 1)
    assert best(path, 1, horizon=3, initial=sepsis.END) == pytest.approx(6)


@pytest.mark.parametrize(
    ("discount", "options", "value"),
    [
        (1, {}, 6),
        (1, {"horizon": 2}, 4.5),
        (1, {"horizon": 2, "normalize": True}, 2.25),
        (0.5, {}, 2),
        (0.5, {"normalize": False}, 4),
        (0.5, {"horizon": 2}, 3.75),
    ],
)
def test_each_criterion_on_a_loop_that_only_its_flag_ends(discount, options, value):
    coin = table(["a", "toss", "a", 0.5, 3, False], ["a", "toss", "a", 0.5, 3, True])
    assert read_mdp(coin, discount, **options)[0].criterion == Criterion(discount, **options)
    assert best(coin, discount, **options) == pytest.approx(value)


def test_only_loops_that_the_start_can_reach_are_refused():
    moves = table(
        ["a", "go", "a", 1, 5, True], ["b", "go", "c", 1, 1, False], ["c", "go", "b", 1, 1, False]
    )
    assert best(moves, 1, initial="a") == pytest.approx(5)
    with pytest.raises(ValueError, match=r"loop for ever: state b, action go.*horizon"):
        read_mdp(moves, 1)


@pytest.mark.parametrize("horizon", [0, 2.5, "3"])
def test_a_bad_horizon_is_refused_before_the_file_is_opened(horizon):
    with pytest.raises(ValueError, match="horizon must be a positive whole number"):
        read_mdp("missing.csv", 1, horizon=horizon)
