"""Logs in the files and objects of other libraries, as those libraries write them."""

import pickle
import sys

import gymnasium as gym
import h5py
import minari
import numpy as np
import pandas as pd
import pytest
from minari.data_collector import EpisodeBuffer
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv

from drccmdp_gym import read_log, train_baseline
from planners import MDP
from tests.drccmdp_gym.io.logs import (
    COLUMNS,
    LIMIT,
    assert_reads_as,
    before_limit,
    make,
    recorded,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
D4RL = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]


def stored(arrays, form, path):
    if form == "dict":
        return arrays | {"infos": {"goal": 3}}
    if form == "lists":
        return {key: each.tolist() for key, each in arrays.items()}
    if form == "hdf5":
        with h5py.File(path, "w") as file:
            for key, each in arrays.items():
                file.create_dataset(key, data=each, compression="gzip")
            file["infos/qpos"], file["metadata/algorithm"] = np.zeros((3, 2)), "random"
    elif form == "parquet":
        pd.DataFrame({key: each.tolist() for key, each in arrays.items()}).to_parquet(path)
    else:
        with path.open("wb") as file:
            np.savez(file, **arrays)
    return path


@pytest.mark.parametrize("form", ["dict", "lists", "npz", "hdf5", "parquet"])
@pytest.mark.parametrize("has_next", [True, False])
@pytest.mark.parametrize("states", ["numbers", "columns", "one-hot"])
def test_d4rl(tmp_path, form, has_next, states):
    true = recorded("lake")
    arrays = {key: true[name].to_numpy() for key, name in zip(D4RL, COLUMNS, strict=True)}
    encoded = {"numbers": np.arange(16), "columns": np.arange(16.0)[:, None], "one-hot": np.eye(16)}
    for key in ("observations", "next_observations"):
        arrays[key] = encoded[states][arrays[key]]
    if not has_next:
        del arrays["next_observations"]
    source = stored(arrays, form, tmp_path / "log")
    assert assert_reads_as(source, true if has_next else before_limit(true)).has_termination_column


def test_only_a_column_that_can_terminate_says_that_the_task_can_end():
    true = recorded("wear")
    assert read_log(true).has_termination_column
    assert read_log(true.rename(columns={"terminated": "done"})).has_termination_column
    assert not read_log(true.drop(columns="terminated")).has_termination_column


def test_arrays_with_a_row_for_each_episode_and_one_more_state():
    true = recorded("wear")
    arrays = {key: true[key].to_numpy().reshape(-1, LIMIT) for key in COLUMNS[:4]}
    assert_reads_as(arrays, true)
    arrays["state"] = np.column_stack([arrays["state"], arrays.pop("next_state")[:, -1]])
    assert_reads_as(arrays, true)


@pytest.mark.parametrize("storage", ["hdf5", "arrow"])
def test_minari(tmp_path, monkeypatch, storage):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    true = recorded("lake").query("episode < 25")
    episodes = [
        EpisodeBuffer(
            observations=np.append(rows.state, rows.next_state.iloc[-1]),
            actions=rows.action.to_numpy(),
            rewards=rows.reward.tolist(),
            terminations=rows.terminated.tolist(),
            truncations=rows.truncated.tolist(),
        )
        for _, rows in true.groupby("episode")
    ]
    with pytest.warns(UserWarning, match="is set to None"):  # It asks for an author and the like.
        dataset = minari.create_dataset_from_buffers(
            "lake-v0", episodes, make("lake"), data_format=storage
        )
    for source in (dataset, tmp_path / "lake-v0", tmp_path / "lake-v0/data"):
        assert assert_reads_as(source, true).n_states == 16
    some = dataset.filter_episodes(lambda episode: episode.id < 5)
    assert_reads_as(some, true.query("episode < 5"))
    if storage == "hdf5":
        assert_reads_as(tmp_path / "lake-v0/data/main_data.hdf5", true)


def filled_buffer(task, n_envs, n_steps, **options):
    """A buffer for 600 steps of each environment, filled as SB3 does; and the true steps."""
    envs = DummyVecEnv([lambda: make(task)] * n_envs)
    spaces = envs.observation_space, envs.action_space
    buffer = ReplayBuffer(600 * n_envs, *spaces, "cpu", n_envs, **options)
    envs.seed(0)
    states, rows = envs.reset(), []
    for time, actions in enumerate(np.random.default_rng(0).integers(2, size=(n_steps, n_envs))):
        after, rewards, dones, infos = envs.step(actions)
        finals = np.array(
            [x.get("terminal_observation", y) for x, y in zip(infos, after, strict=True)]
        )
        buffer.add(states, finals, actions, rewards, dones, infos)
        for env, info in enumerate(infos):
            cut = info["TimeLimit.truncated"]
            step = states[env], actions[env], rewards[env], finals[env], dones[env] and not cut, cut
            rows.append((*step, env, time))
        states = after
    true = pd.DataFrame(rows, columns=[*COLUMNS, "env", "time"])
    ends = (true.terminated | true.truncated).astype(int)
    true["episode"] = (ends.groupby(true.env).cumsum() - ends) * n_envs + true.env
    return buffer, true.assign(step=true.groupby("episode").cumcount())


@pytest.mark.parametrize("task", ["wear", "lake"])
@pytest.mark.parametrize("n_envs", [1, 3])
def test_a_replay_buffer_that_is_not_full(tmp_path, task, n_envs):
    buffer, true = filled_buffer(task, n_envs, 400)
    assert assert_reads_as(buffer, true).n_actions == buffer.action_space.n
    keys = [*D4RL[:4], "dones", "timeouts"]
    np.savez(tmp_path / "buffer.npz", **{key: getattr(buffer, key) for key in keys})
    assert_reads_as(tmp_path / "buffer.npz", true, "unfilled")


def test_a_replay_buffer_that_has_wrapped_loses_only_broken_episodes():
    buffer, true = filled_buffer("wear", 2, 610)
    assert_reads_as(buffer, true[true.time >= LIMIT], "The 4 rows of those episodes are left out")


def test_a_replay_buffer_that_saves_memory():
    options = {"optimize_memory_usage": True, "handle_timeout_termination": False}
    buffer, true = filled_buffer("wear", 2, 610, **options)
    with pytest.warns(UserWarning, match="it is full|max_episode_steps") as said:
        read_log(buffer)
    assert f"max_episode_steps={LIMIT} " in str(said[1].message)
    whole = before_limit(true[true.time >= LIMIT])
    assert_reads_as(buffer, whole, "it is full", max_episode_steps=LIMIT)


def buffer_of(states, actions, rewards, size, starts=(0, 0)):
    """SB3's buffer after these (steps + 1, environments) states, in which no episode ends."""
    spaces = (gym.spaces.Discrete(3, start=start) for start in starts)
    n_envs = states.shape[1]
    buffer = ReplayBuffer(size * n_envs, *spaces, "cpu", n_envs)
    for step in zip(states, states[1:], actions, rewards, strict=False):
        buffer.add(*step, np.zeros(n_envs), [{}] * n_envs)
    return buffer


STATES, ACTIONS = np.random.default_rng(0).integers(2, size=(2, 41, 10))


def test_a_full_buffer_shows_no_start_where_its_oldest_rows_stand():
    """Half of the episodes start in state 1, and all are in state 0 from then on."""
    spaces = gym.spaces.Discrete(2), gym.spaces.Discrete(1)
    buffer, rng = ReplayBuffer(15 * 20, *spaces, "cpu", 20), np.random.default_rng(0)
    starts, zeros = rng.integers(2, size=(3, 20)), np.zeros(20)
    for episode, step in np.ndindex(3, 10):
        states, infos = starts[episode] * (step == 0), [{"TimeLimit.truncated": step == 9}] * 20
        buffer.add(states, zeros, zeros, rng.random(20), zeros + (step == 9), infos)
    with pytest.warns(UserWarning, match="The 100 rows"):
        log = read_log(buffer, autoreset="disabled")
    assert log.states[log.first_rows].tolist() == starts[2].tolist()


def test_a_buffers_environments_are_episodes_if_it_holds_their_starts():
    assert len(read_log(buffer_of(STATES, ACTIONS, ACTIONS, 50)).first_rows) == 10
    assert read_log(buffer_of(STATES, ACTIONS, ACTIONS, 30)).episodes is None


def test_a_buffers_last_rows_may_truly_be_zeros():
    states, actions = (each * (np.arange(41) < 20)[:, None] for each in (STATES, ACTIONS))
    states[-1, 0] = 1
    assert len(read_log(buffer_of(states, actions, actions, 50))) == 400


def test_a_buffers_ids_are_those_of_its_spaces():
    log = read_log(buffer_of(STATES + 1, ACTIONS - 1, ACTIONS, 50, starts=(1, -1)))
    assert (log.state_labels, log.action_labels) == ((1, 2, 3), (-1, 0, 1))
    assert log.actions.tolist() == ACTIONS[:-1].T.ravel().tolist()
    with pytest.raises(ValueError, match="start at 0, but this one has actions from -1 to 1"):
        read_log(buffer_of(STATES, ACTIONS + 1, ACTIONS, 50, starts=(0, -1)))


@pytest.mark.slow
def test_a_baselines_buffer_is_read_in_the_environments_units():
    mdp, paid = MDP(np.full((2, 2, 2), 0.5), 0.9), np.array([100.0, 130, 90, 250])
    env = gym.make("RandomRewardMDP-v0", mdp=mdp, mean=paid, covariance=0)
    model = train_baseline("dqn", env, 640, learning_starts=1000)
    log = read_log(model.replay_buffer)
    assert log.rewards == pytest.approx(paid[log.pairs])
    model.learn(64)
    with pytest.warns(UserWarning, match="filled further"):
        read_log(model.replay_buffer)


def test_an_hdf5_file_may_begin_with_a_user_block(tmp_path):
    true, path = recorded("lake"), tmp_path / "log"
    with h5py.File(path, "w", userblock_size=2048) as file:
        file.update({key: true[key].to_numpy() for key in COLUMNS})
    assert_reads_as(path, true)
    path.write_bytes(b"MATLAB" + path.read_bytes()[6:])
    with pytest.raises(ValueError, match="axes reversed"):
        read_log(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize("form", ["pickle", "gzip", "zip", "npy", "npz"])
def test_a_pickle_is_named_and_never_opened(tmp_path, form):
    path = tmp_path / f"log.{form}"
    if form == "npy":
        np.save(path, {"observations": Trap()})
    elif form == "npz":
        np.savez(path, observations=[Trap()], actions=[0])
    elif form == "pickle":
        path.write_bytes(pickle.dumps(Trap()))
    else:
        pd.to_pickle(
            Trap(), path, {"method": form} | ({"archive_name": "data.pkl"} if form == "zip" else {})
        )
    with pytest.raises(ValueError, match=r"holds a Python pickle.* CSV"):
        read_log(path)


@pytest.mark.parametrize(("form", "module"), [("hdf5", "h5py"), ("parquet", "pyarrow.parquet")])
def test_a_damaged_file_and_a_missing_extra(tmp_path, monkeypatch, form, module):
    arrays = {key: recorded("lake")[key].to_numpy() for key in COLUMNS}
    path = stored(arrays, form, tmp_path / "log")
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match=r"cannot be read as (HDF5|Parquet)"):
        read_log(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"drccmdp-gym\[offline\]"):
        read_log(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"action": [0]}, r"all of one length.* action \(1,\)"),
        ({"state": [[0.5, 2], [1, 3]]}, r"state \(2, 2\)"),
        ({"reward": np.ma.array([0, 1], mask=[0, 1])}, "row 1 .*reward is empty"),
        ({"state": pd.Series([0, 1]), "action": pd.Series([0, 1], [1, 0])}, "different indices"),
        ({"next_state": 0}, "next_state.* an entry for each step"),
    ],
)
def test_arrays_that_do_not_fit(change, message):
    with pytest.raises(ValueError, match=message):
        read_log(dict.fromkeys(COLUMNS[:4], (0, 1)) | change)


def test_other_things_are_refused(tmp_path):
    with pytest.raises(ValueError, match="no Minari dataset"):
        read_log(tmp_path)
    with pytest.raises(ValueError, match="and got a list"):
        read_log([1, 2])
    with pytest.raises(ValueError, match="no column next state"):
        read_log(recorded("wear")[COLUMNS[:3]])
