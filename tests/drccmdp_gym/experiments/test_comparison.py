"""Jobs, and held-out samples."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from drccmdp_gym import compare, run_study
from tests.instances import one_state

DATA = Path(__file__).parents[3] / "examples/data"


@pytest.mark.slow
def test_the_number_of_jobs_changes_no_figure(machine, capsys):
    options = {"timesteps": 2500, "n_draws": 200, "progress": True}
    one, two = (compare(machine, ["ppo", "kl", "dqn"], jobs=n, **options) for n in (1, 2))
    assert two.method.tolist() == ["kl", "ppo", "dqn"]
    pd.testing.assert_frame_equal(
        *(x.drop(columns="seconds") for x in (one, two)), check_exact=True
    )
    assert capsys.readouterr().err.count("training dqn: 50%") == 2


def test_no_method_is_scored_on_a_sample_that_it_saw():
    seen, samples = [], np.arange(50.0)[:, None]

    def spy(mdp, samples, epsilon, rng):
        seen.extend(samples[:, 0])
        return [[1]], 20

    row = compare(one_state(), [spy], samples=samples, n_samples=10).iloc[0]
    others = np.setdiff1d(samples, seen)
    assert (len(seen), len(others), row["mean"]) == (10, 40, pytest.approx(others.mean()))
    exact = stats.binomtest(int(np.sum(others >= 20)), 40).proportion_ci()
    assert row.interval == pytest.approx((exact.low, exact.high))
    with pytest.raises(ValueError, match="leaves fewer than 2"):
        compare(one_state(), [spy], samples=samples, n_samples=49)
    with pytest.raises(ValueError, match="an MDP needs samples"):
        compare(gym.make("MachineReplacement-v0"), samples=samples)


@pytest.mark.slow
def test_own_files_in_the_command_and_in_a_study_agree(cli, tmp_path):
    files = {"mdp": "van.csv", "features": "van_features.csv", "samples": "van_prices.csv"}
    study = {key: str(DATA / name) for key, name in files.items()}
    study |= {"discount": 0.95, "initial": "flat"}
    flags = [text for key, value in study.items() for text in (f"--{key}", value)]
    out = cli("compare", *flags, "--methods", "kl")[1]
    assert "fitted to 30 of your samples" in " ".join(out.split())
    [row] = json.loads(cli("compare", *flags, "--methods", "kl", "--json")[1])["rows"]
    result = run_study(study | {"methods": ["kl"], "seeds": 2}, tmp_path).results.iloc[0]
    assert [result.promise, result.satisfaction_low] == pytest.approx(
        [row["promise"], row["interval"][0]]
    )
    assert "held-out" in (tmp_path / "summary.md").read_text()
    with pytest.raises(ValueError, match="tests does not go with mdp"):
        run_study(study | {"methods": ["kl"], "tests": {"wide": {"scale": 2}}}, tmp_path)


def test_the_table_is_saved_as_parquet_and_keeps_its_arrays(tmp_path):
    env = gym.make("MachineReplacement-v0", horizon=3)
    table = compare(env, {"kl": "kl", "keep": [0] * 10}, n_draws=9, evaluation="exact")
    table.assign(run=1).to_parquet(tmp_path / "table.parquet")
    saved = pd.read_parquet(tmp_path / "table.parquet")
    assert saved.promise.tolist() == table.promise.tolist()
    assert saved.rate_at.tolist() == [None, table.rate_at[1]]
    for lists, policy in zip(saved.policy, table.policy, strict=True):
        assert isinstance(policy, np.ndarray)
        np.testing.assert_array_equal(
            list(map(np.stack, lists)), np.broadcast_to(policy, (3, 10, 2))
        )
    assert compare(env, ["kl"], n_draws=9).to_parquet()
    assert b"ComparisonTable" not in pickle.dumps(table)
