"""Logs from environments and files, in commands, comparisons and studies."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from drccmdp_gym import (
    PolicyAgent,
    RandomRewards,
    collect_log,
    compare,
    evaluate,
    load_plan,
    mdp_from_env,
    read_features,
    read_log,
    read_mdp,
    run_study,
    save_plan,
)
from planners import Expectation, KnownMoments, certify, certify_from_log, plan, plan_from_log

DATA = Path(__file__).parents[2] / "examples/data"
COLUMNS = ("states", "actions", "rewards", "next_states", "terminated", "episodes")


@pytest.fixture(scope="module")
def lake():
    """A log with both terminations and truncations, and its table."""
    log = collect_log(gym.make("FrozenLake-v1", max_episode_steps=12), 6000, seed=1)
    table = pd.DataFrame({name.removesuffix("s"): getattr(log, name) for name in COLUMNS})
    return log, table.assign(truncated=(np.diff(log.episodes, append=-1) != 0) & ~log.terminated)


def assert_same(log, other):
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(log, name), getattr(other, name), name)


def test_a_collected_log_is_what_a_loop_sees(machine):
    paid = gym.wrappers.TransformReward(machine, lambda reward: reward + 1000)
    log = collect_log(paid, 250, lambda age: int(age > 3))
    assert np.bincount(log.episodes).tolist() == [100, 100, 50]
    assert np.array_equal(log.actions, log.states > 3)
    assert log.rewards.min() > 990
    assert not log.terminated.any()
    assert_same(log, collect_log(paid, 250, lambda age: int(age > 3)))
    with pytest.raises(ValueError, match="Discrete observations"):
        collect_log(gym.make("CartPole-v1"), 10)


def test_a_plan_from_an_outside_environment_can_be_checked_in_its_mdp():
    env = gym.make("FrozenLake-v1")
    mdp, mean = mdp_from_env(env, 0.95)
    best = plan(mdp, Expectation(mean))
    log = collect_log(env, 40_000, 0.6 * best.policy[:16] + 0.1)
    result = plan_from_log(log, 0.95)
    assert best.value / 2 < result.value <= certify(mdp, result, Expectation(mean))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("write", ["csv", "frame", "npz", "no ids", "done", "shuffled", "xlsx"])
def test_every_form_reads_as_the_same_log(lake, tmp_path, write):
    log, table = lake
    path = tmp_path / "log"
    if write == "npz":
        arrays = {
            "observations": np.eye(16)[log.states],
            "actions": log.actions[:, None].astype(np.float32),
            "rewards": log.rewards,
            "next_observations": log.next_states,
            "terminals": log.terminated,
            "timeouts": table.truncated,
            "infos": np.zeros((3, 3)),
        }
        np.savez_compressed(path := tmp_path / "log.npz", **arrays)
    elif write == "xlsx":
        table.to_excel(path := tmp_path / "log.xlsx", startrow=2)
    elif write == "no ids":
        table.drop(columns="episode").to_csv(path, sep=";")
    elif write == "done":
        done = np.where(table.terminated | table.truncated, "Yes", "no")
        renamed = table.rename(columns={"state": "Observation", "next_state": "Next Obs"})
        renamed.drop(columns="terminated").assign(done=done).to_csv(path, index=False)
    elif write == "shuffled":
        steps = table.assign(step=table.groupby("episode").cumcount())
        path = steps.sort_values(["step", "episode"], ascending=[False, True])
    elif write == "csv":
        table.to_csv(path)
    found = read_log(table if write == "frame" else path, n_states=16)
    if write == "shuffled":
        assert np.array_equal(found.visits, log.visits)
        assert not found.states[found.first_rows].any()
    else:
        assert_same(found, log)


@pytest.mark.parametrize(
    ("states", "action", "labels"),
    [
        ([0, 1, 3], 0, (0, 1, 2, 3)),
        ([1, 2, 3], 0, (0, 1, 2, 3)),
        ([1, 2, 3], 1, (1, 2, 3)),
        ([10, 20, 30], 0, (10, 20, 30)),
        (["b", "a", "c"], "go", ("b", "a", "c")),
    ],
)
def test_skipped_numbers_are_unseen_states(states, action, labels):
    log = read_log(pd.DataFrame({"s": states, "a": action, "r": 1, "next_s": states}))
    assert tuple(log.state_labels) == labels
    assert [labels[state] for state in log.states] == states
    assert log.episodes is None


def test_done_at_a_time_limit_is_not_taken_in_silence(machine):
    log = collect_log(machine, 500)
    table = pd.DataFrame({name: getattr(log, name) for name in COLUMNS[:4]})
    with pytest.warns(UserWarning, match="exactly 100 steps"):
        read_log(table.assign(done=np.arange(500) % 100 == 99))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,go,x,b,false", "line 3: reward is 'x'"),
        ("a,go,1,b,maybe", "line 3: terminated is 'maybe'"),
        ("a,go,1,,false", "line 3: next_state is empty"),
        ("a,go,1,b,false,1,2", "line 3: there are more than"),
    ],
)
def test_a_broken_row_gets_its_line_and_cause(tmp_path, row, message):
    text = "state,action,reward,next_state,terminated\nb,go,1,,TRUE\n"
    (path := tmp_path / "log.csv").write_text(text)
    assert read_log(path).terminated.all()
    path.write_text(text + row)
    with pytest.raises(ValueError, match=message):
        read_log(path)


def test_the_command_shows_coverage_and_its_plan_loads(cli, tmp_path):
    arguments = "plan", "--log", DATA / "pump_log.csv", "--discount", 0.9
    status, out, _ = cli(*arguments, "--out", tmp_path / "plan.json")
    assert status == 0
    assert all(x in " ".join(out.split()) for x in ("measured, not proven", "100 times or more"))
    stored = load_plan(tmp_path / "plan.json")
    direct = plan_from_log(read_log(DATA / "pump_log.csv"), 0.9)
    assert (stored.value, stored.upper_bound, stored.notes) == (direct.value, np.inf, direct.notes)
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 2
    more = "--samples", DATA / "pump_rewards.csv", "--initial", "broken", "--json"
    printed = json.loads(cli(*arguments, *more)[1])
    assert printed["value"] < stored.value
    assert (printed["upper_bound"], np.sum(printed["visits"])) == (None, 800)


def test_planners_on_logs_in_comparisons_and_studies(machine, tmp_path):
    known, logged = (
        compare(machine, ["known-moments"], timesteps=5000, n_draws=100, from_log=flag).iloc[0]
        for flag in (False, True)
    )
    assert logged.promise < logged.certified_guarantee <= known.promise
    assert logged.status == "estimated"
    study = {"env": "MachineReplacement-v0", "methods": ["known-moments"], "seeds": 1}
    study |= {"from_log": True, "timesteps": [500, 5000], "n_draws": 100}
    results = run_study(study, tmp_path).results
    assert results.setting.tolist() == ["timesteps=500", "timesteps=5000"]
    assert results.promise[1] == pytest.approx(logged.promise)
    assert "measured, not proven" in (tmp_path / "summary.md").read_text()


@pytest.mark.filterwarnings("ignore:Up to")
@pytest.mark.parametrize("name", ["FrozenLake-v1", "BusEngineReplacement-v0"])
def test_terminal_states_and_features_reach_the_log(name):
    env = RandomRewards(gym.make(name), 0.9) if "Lake" in name else gym.make(name, discount=0.9)
    mdp, rewards = env.get_wrapper_attr("mdp"), env.get_wrapper_attr("rewards")
    row = compare(env, ["known-moments"], timesteps=3000, n_draws=100, from_log=True).iloc[0]
    assert row.promise <= certify(mdp, row.policy, KnownMoments(rewards.mean, rewards.covariance))


def corridor(n_episodes=100):
    rows = [
        (t, 0, float(t >= 10), t + 1, t == 19, e, t) for e in range(n_episodes) for t in range(20)
    ]
    return pd.DataFrame(rows, columns=["s", "a", "r", "next_s", "terminated", "episode", "step"])


def test_missing_rows_do_not_move_the_start_in_silence():
    table = corridor().sample(frac=0.9, random_state=0).sort_index()
    log = read_log(table.drop(columns=["episode", "step"]))
    assert len(log.first_rows) <= 100
    with pytest.warns(UserWarning, match="may not be their starts"):
        plan_from_log(log, 0.9)
    with pytest.warns(UserWarning, match="its step 5"):
        read_log(corridor().query("step >= 5"))


def test_a_column_of_endings_is_read_or_named():
    for header in ("is_terminated", "Done Flag", "absorbing"):
        assert read_log(corridor().rename(columns={"terminated": header})).terminated.sum() == 100
    with pytest.warns(UserWarning, match="the column fin is not read"):
        read_log(corridor().rename(columns={"terminated": "fin"}))


def test_plans_go_by_their_names_between_a_log_and_an_mdp(tmp_path):
    mdp, mean = read_mdp(DATA / "pump.csv", 0.9)
    own, ordered = (read_log(DATA / "pump_log.csv", like=like) for like in (None, mdp))
    assert own.state_labels != ordered.state_labels == mdp.state_labels
    best = plan(mdp, Expectation(mean))
    found = [certify_from_log(log, 0.9, best, initial="good") for log in (own, ordered)]
    assert found[0] == pytest.approx(found[1], abs=0.2)
    save_plan(plan_from_log(own, 0.9), tmp_path / "plan.json")
    stored = load_plan(tmp_path / "plan.json")
    assert certify(mdp, stored, Expectation(mean)) == pytest.approx(best.value)
    env = gym.make("RandomRewardMDP-v0", mdp=mdp, mean=mean, covariance=0)
    assert evaluate(stored, env, method="exact", n_draws=2).mean == pytest.approx(best.value)
    with pytest.raises(ValueError, match="another order"):
        evaluate(PolicyAgent(stored), env)
    with pytest.warns(UserWarning, match="the set has no labels"):
        plan_from_log(own, 0.9, Expectation(mean))


def test_a_start_is_a_label():
    states = np.repeat([1, 2, 3], 3000)
    log = read_log(pd.DataFrame({"s": states, "a": 1, "r": states, "next_s": states}))
    for initial in (2, {2: 1.0}):
        assert plan_from_log(log, 0.5, initial=initial).value == pytest.approx(2, abs=0.01)


def test_a_logs_known_rewards_come_with_its_features():
    log = read_log(pd.DataFrame({"s": [0] * 9, "a": 0, "r": 7, "next_s": 0}))
    table = pd.DataFrame({"state": [0], "action": 0, "fuel": -1})
    with pytest.warns(UserWarning, match="known_reward"):
        read_features(table, log)
    featured = read_features(table.assign(known_reward=10), log)
    assert plan_from_log(featured, 0.9, Expectation([3]), initial=0).value == pytest.approx(7)


def test_names_that_look_alike_are_pointed_out():
    with pytest.warns(UserWarning, match="'worn' and 'WORN' count as two different states"):
        read_log(pd.DataFrame({"s": ["worn"], "a": 0, "r": 1, "next_s": "WORN"}))


@pytest.mark.filterwarnings("ignore:Up to")
def test_a_promise_about_the_mean_is_not_tested_as_a_rate(machine):
    result = plan_from_log(collect_log(machine, 2000), 0.85)
    found = evaluate(result, machine, method="exact")
    assert np.isnan(found.satisfaction)
    assert found.mean >= result.value
