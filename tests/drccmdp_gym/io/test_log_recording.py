"""Each fault of recording gives the clean log back, at once or by the argument that is advised."""

import warnings
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from benchmarks import recording
from drccmdp_gym import read_log
from planners import Log, plan_from_log
from tests.drccmdp_gym.io.logs import (
    COLUMNS,
    LIMIT,
    assert_reads_as,
    before_limit,
    make,
    recorded,
    rows_of,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_tasks = pytest.mark.parametrize("task", ["wear", "lake"])


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def with_done(table, name="done"):
    return table[COLUMNS[:4]].assign(**{name: table.terminated | table.truncated})


@cache
def from_vector_env(task, mode):
    """What a plain loop records, as (steps, environments); and the true steps."""
    envs = gym.vector.SyncVectorEnv([lambda: make(task)] * 3, autoreset_mode=mode)
    states, _ = envs.reset(seed=0)
    steps, true, is_reset, counts = [], [], np.zeros(3, bool), np.zeros((3, 2), int)
    for actions in np.random.default_rng(0).integers(envs.single_action_space.n, size=(793, 3)):
        after, rewards, terminated, truncated, info = envs.step(actions)
        steps.append((states, actions, rewards, after, terminated, truncated))
        ends = terminated | truncated
        for env in np.flatnonzero(~is_reset):
            row = [column[env] for column in steps[-1]]
            row[3] = info["final_obs"][env] if ends[env] and mode == "SameStep" else after[env]
            true.append((*row, 3 * counts[env, 0] + env, counts[env, 1]))
            counts[env] = (counts[env, 0] + 1, 0) if ends[env] else counts[env] + (0, 1)
        states, is_reset = after, ends & (mode == "NextStep")
    arrays = dict(zip(COLUMNS, map(np.array, zip(*steps, strict=True)), strict=True))
    return arrays, pd.DataFrame(true, columns=[*COLUMNS, "episode", "step"])


@both_tasks
@pytest.mark.parametrize("layout", ["arrays", "transposed", "rows", "env column"])
@pytest.mark.parametrize(
    ("mode", "name", "warning"),
    [("NextStep", "next-step", "resets"), ("SameStep", "same-step", "next episode's first")],
)
def test_vector_environments(task, layout, mode, name, warning):
    source, true = from_vector_env(task, mode)
    if layout == "transposed":
        source = {key: each.T for key, each in source.items()}
    elif layout != "arrays":
        source = pd.DataFrame({key: each.ravel() for key, each in source.items()})
    if layout == "env column":
        source = source.assign(env_id=source.index % 3)
    true = before_limit(true) if mode == "SameStep" else true
    assert_reads_as(source, true, warning)
    assert_reads_as(source, true, autoreset=name)
    with warnings.catch_warnings():  # The resets are first steps that pay nothing.
        warnings.filterwarnings("ignore", ".*depend on the step.* at step 1 ")
        assert len(read_log(source, autoreset="disabled")) == 3 * 793


def test_resets_that_stay_at_the_start_are_not_called_padding():
    source, true = from_vector_env("cliff", "NextStep")
    assert (true.truncated & (true.next_state == true.state[0])).sum() > 10
    assert_reads_as(source, true, "resets", has_episodes=False)
    assert_reads_as(source, true, has_episodes=False, autoreset="next-step")


@pytest.mark.parametrize(("mode", "name"), [("NextStep", "next-step"), ("SameStep", "same-step")])
def test_shuffled_rows_of_a_vector_environment_need_the_argument(mode, name):
    arrays, true = from_vector_env("wear", mode)
    table = shuffled(pd.DataFrame({key: each.ravel() for key, each in arrays.items()}))
    with pytest.warns(UserWarning, match=f"pass autoreset='{name}'"):
        assert len(read_log(table)) == len(table)
    true = before_limit(true) if mode == "SameStep" else true
    assert_reads_as(table, true, has_episodes=False, autoreset=name)


@both_tasks
def test_resets_and_a_time_limit_in_one_column(task):
    arrays, true = from_vector_env(task, "NextStep")
    arrays = {key: arrays[key] for key in COLUMNS[:4]} | {
        "dones": arrays["terminated"] | arrays["truncated"]
    }
    with pytest.warns(UserWarning, match=f"max_episode_steps={LIMIT} "):
        read_log(arrays, autoreset="next-step")
    assert_reads_as(arrays, true, autoreset="next-step", max_episode_steps=LIMIT)


@both_tasks
@pytest.mark.parametrize("name", ["done", "terminal", "terminals"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_time_limit_stored_as_a_termination(task, name, is_shuffled):
    true = recorded(task)
    table = shuffled(with_done(true, name)) if is_shuffled else with_done(true, name)
    with pytest.warns(UserWarning, match="--max-episode-steps"):
        read_log(table)
    assert_reads_as(table, true, has_episodes=not is_shuffled, max_episode_steps=LIMIT)


@both_tasks
def test_a_time_limit_in_both_flags(task):
    true = recorded(task)
    table = with_done(true, "terminals").assign(timeouts=true.truncated)
    assert_reads_as(table, true, "They are read as truncated")


@both_tasks
def test_a_time_limit_with_no_flag_and_no_next_states(task):
    true = recorded(task)
    table = true[["state", "action", "reward", "terminated"]]
    with pytest.warns(UserWarning, match=f"max_episode_steps={LIMIT} "):
        read_log(table)
    assert_reads_as(table, before_limit(true), max_episode_steps=LIMIT)


def padded(table, **values):
    """Each episode filled up to the time limit with rows that stay in its final state."""
    last = table[table.terminated]
    added = last.loc[last.index.repeat(LIMIT - 1 - last.step)]
    added = added.assign(state=added.next_state, reward=0.0).assign(**values)
    table = pd.concat([table, added]).sort_index(kind="stable").reset_index(drop=True)
    return table.assign(step=table.index % LIMIT)


@both_tasks
def test_done_and_terminal_in_either_sense(task):
    true = recorded(task)
    assert_reads_as(with_done(true).assign(terminal=true.terminated), true)
    scope = with_done(true).assign(terminal=true.truncated)
    assert_reads_as(scope, true, "It is read as the time limit")
    scope = with_done(padded(true)).assign(terminal=padded(true).step == LIMIT - 1)
    assert_reads_as(scope, true, "It is read as the time limit", padding="drop")


def test_done_beside_a_terminal_that_is_never_true():
    true = recorded("lake").groupby("episode").filter(lambda rows: len(rows) < LIMIT)
    table = with_done(true).assign(terminal=False)
    with pytest.warns(UserWarning, match="--column terminal=truncated"):
        read_log(table)
    assert_reads_as(table, true, columns={"terminal": "truncated"})


@pytest.mark.parametrize(
    ("values", "has_ids"),
    [
        ({}, True),
        ({}, False),
        ({"reward": 1.0}, True),
        ({"reward": 1.0}, False),
        ({"terminated": False}, False),
        ({"state": 0, "action": 0, "next_state": 0, "terminated": False}, True),
        ({"state": -1, "action": -1, "next_state": -1, "terminated": False}, True),
    ],
)
def test_rows_after_the_end(values, has_ids):
    true = recorded("lake")
    table = padded(true, **values)
    log = assert_reads_as(table if has_ids else table[COLUMNS], true, "padding")
    assert log.state_labels[0] == log.action_labels[0] == 0


def test_padding_in_a_state_that_also_goes_on_needs_the_argument():
    rng = np.random.default_rng(0)
    true = recorded("lake").assign(state=0, next_state=0, truncated=False)
    true = true.assign(reward=rng.normal(size=len(true)), terminated=rng.random(len(true)) < 0.3)
    after = true[true.terminated].assign(reward=0.0)
    table = pd.concat([true, after, after]).sort_index(kind="stable")[COLUMNS]
    with pytest.warns(UserWarning, match="pass padding='drop'"):
        read_log(table)
    assert_reads_as(table, true, has_episodes=False, padding="drop")


@both_tasks
def test_unfilled_rows(task):
    true = recorded(task)
    arrays = {key: np.pad(true[key].to_numpy(), (0, 500)) for key in COLUMNS}
    assert_reads_as(arrays, true, "500 rows at the end are all zeros")
    assert_reads_as(arrays, true, padding="drop")
    assert len(read_log(arrays, padding="keep")) == len(true) + 500


def test_episodes_that_run_side_by_side_stay_whole():
    true = recording.record(recording.tasks()["decay to 0"], 1500, 0.5, np.random.default_rng(1))
    log = read_log(true.sort_values("step", kind="stable").drop(columns="step"))
    assert np.bincount(log.episodes).tolist() == [40] * 37 + [20]


def test_ids_that_are_used_again():
    first, second = recorded("lake"), recorded("lake", 1)
    true = pd.concat([first, second.assign(episode=second.episode + 200)])
    assert_reads_as(pd.concat([first, second]), true)
    unflagged = pd.concat([recorded("wear"), recorded("wear", 1)])[[*COLUMNS[:4], "episode"]]
    with pytest.warns(UserWarning, match="read as new episodes"):
        assert len(read_log(unflagged).first_rows) == 400
    with pytest.warns(UserWarning, match="padding='keep'"):
        read_log(true.assign(episode=true.episode // 50).drop(columns="step"))
    assert_reads_as(true.assign(episode=true.episode // 50), true, padding="keep")


@both_tasks
@pytest.mark.parametrize("layout", ["same ids", "new ids", "no ids", "shuffled"])
@pytest.mark.parametrize("n_times", [2, 3])
def test_the_same_episodes_again(task, layout, n_times):
    true = recorded(task)
    shift = 200 if layout == "new ids" else 0
    table = pd.concat([true.assign(episode=true.episode + shift * n) for n in range(n_times)])
    table = {"no ids": table[COLUMNS], "shuffled": shuffled(table[COLUMNS])}.get(layout, table)
    assert_reads_as(table, true, "are copies", has_episodes=layout != "shuffled")
    assert len(read_log(table, duplicates="keep")) == n_times * len(true)


@pytest.mark.parametrize("n_copied", [1, 6])
def test_copies_of_a_few_long_episodes(n_copied):
    task = recording.tasks()["one long run"]._replace(limit=200)
    true = recording.record(task, 1200, 0, np.random.default_rng(0))
    assert_reads_as(pd.concat([true, true[true.episode < n_copied]]), true, "are copies")


def test_copies_of_some_episodes():
    true = recorded("wear")
    assert_reads_as(pd.concat([true, true[true.episode < 120]]), true, "are copies")
    assert_reads_as(pd.concat([true, true[true.episode < 3]]), true, duplicates="drop")
    lake = pd.concat([recorded("lake", seed) for seed in (0, 1, 2, 0, 1)])
    with pytest.warns(UserWarning, match="remove any copies at their source"):
        assert len(read_log(lake)) == len(lake)
    with pytest.raises(ValueError, match="cannot tell which"):
        read_log(lake, duplicates="drop")


@pytest.mark.parametrize("kept", [COLUMNS[:4], [*COLUMNS[:3], "episode"]])
def test_final_states_with_no_flag(kept):
    true = recorded("lake").groupby("episode").filter(lambda rows: rows.terminated.any())
    with pytest.warns(UserWarning, match="pass final_states='terminated'"):
        read_log(true[kept])
    assert assert_reads_as(true[kept], true, final_states="terminated").has_termination_column
    assert not read_log(true[kept], final_states="truncated").has_termination_column


@pytest.mark.parametrize("name", ["masks", "not_done", "notdones", "nonterminal"])
@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_flags_that_are_1_while_an_episode_goes_on(name, container):
    true = recorded("lake")
    source = container(dict(true.drop(columns="terminated")) | {name: 1.0 - true.terminated})
    assert assert_reads_as(source, true, f"{name} is read as 0").has_termination_column
    assert_reads_as(source, true, columns={name: "not_done"})
    assert_reads_as(container(dict(source) | {"terminated": true.terminated}), true)


@pytest.mark.parametrize(("name", "meaning"), [("mask", "count"), ("is_pad", "padding")])
def test_a_column_that_marks_padding(name, meaning):
    true = recorded("lake")
    table = padded(true.assign(is_real=True), is_real=False)
    table = table.assign(**{name: table.pop("is_real") == (meaning == "count")})
    with pytest.warns(UserWarning, match=f"--column {name}={meaning}"):
        read_log(table, padding="keep")
    assert_reads_as(table, true, columns={name: meaning})


def test_a_discount_that_is_0_at_the_end():
    true = recorded("lake")
    table = true.drop(columns="terminated").assign(discount=0.99 * ~true.terminated)
    with pytest.warns(UserWarning, match="--column discount=not_done"):
        read_log(table, final_states="terminated")
    assert_reads_as(table, true, columns={"discount": "not_done"})


def test_counts():
    true = recorded("lake")
    table = true[COLUMNS[:5]].value_counts().reset_index(name="n")
    with pytest.warns(UserWarning, match="--column n=count"):
        read_log(table)
    assert assert_reads_as(table, true, has_episodes=False, columns={"n": "count"}).episodes is None
    assert len(read_log(table, columns={"n": "ignored"})) == len(table)
    with pytest.raises(ValueError, match="must be a whole number"):
        read_log(table.assign(n=0.5), columns={"n": "count"})


@pytest.mark.parametrize(
    "form", ["[{}]", "[{}.]", "({},)", "array([{}])", "tensor({})", "({}, {{'prob': 1}})"]
)
def test_one_state_written_in_two_ways(form):
    true = recorded("lake")
    states = true.state.astype(object).mask(true.step == 0, true.state.map(form.format))
    assert_reads_as(true.assign(state=states), true, "are read as one state")


def test_cells_that_hold_lists():
    true = recorded("lake")
    assert_reads_as(true.assign(next_state=[[x] if x % 2 else x for x in true.next_state]), true)
    assert_reads_as(true.assign(state=list(np.eye(16)[true.state])), true)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"autoreset": "next-step"}, "the log shows none"),
        ({"autoreset": "nextstep"}, "did you mean 'next-step'"),
        ({"max_episode_steps": 5}, "an episode has 12 steps"),
        ({"columns": {"stat": "ignored"}}, "did you mean 'state'"),
        ({"columns": {"state": "place"}}, "unknown meaning"),
        ({"n_envs": 0}, "n_envs"),
    ],
)
def test_arguments_that_do_not_fit(options, message):
    with pytest.raises(ValueError, match=message):
        read_log(recorded("lake")[COLUMNS], **options)


def test_rows_with_no_next_states_must_be_in_order():
    arrays, true = from_vector_env("wear", "SameStep")
    table = pd.DataFrame({key: arrays[key].ravel() for key in COLUMNS if key != "next_state"})
    for rows in (table, shuffled(table)):
        with pytest.warns(UserWarning) as caught:  # noqa: PT030 (it may bring others too)
            read_log(rows)
        assert "--n-envs" in str(caught[0].message)
    assert_reads_as(table, before_limit(true)[:-3], n_envs=3)


def test_a_log_from_arrays_is_checked_when_it_is_used():
    arrays, _ = from_vector_env("wear", "SameStep")
    columns = [arrays[key][:, 0] for key in COLUMNS[:4]]
    log = Log(*columns, episodes=np.arange(793) // LIMIT)
    with pytest.warns(UserWarning, match="next episode's first.*read_log"):
        plan_from_log(log, 0.9, initial=0)


def test_a_run_that_is_cut_into_episodes_without_resets_is_clean():
    task = recording.tasks()["one long run"]
    table = recording.record(task, 3000, 0, np.random.default_rng(0))[COLUMNS]
    cut = table.assign(truncated=table.index % 10 == 9)
    assert rows_of(read_log(cut)) == rows_of(read_log(table))


@pytest.mark.parametrize("name", recording.tasks())
def test_clean_logs_get_no_warning(name):
    rng = np.random.default_rng(0)
    table = recording.record(recording.tasks()[name], 2000, 0.5, rng)
    said = {kind: recording.complaint(form(table, rng)) for kind, form in recording.CLEAN.items()}
    assert not any(said.values()), said
