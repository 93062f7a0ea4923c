import json
import re

import numpy as np
import pytest
from scipy import stats

from drccmdp_gym import load_study, run_study
from drccmdp_gym.experiments import learners
from drccmdp_gym.experiments.task import Task

SMALLEST = """env = "SkewedMachineReplacement-v0"
methods = ["gaussian", "known-moments"]
epsilons = [0.05]
n_samples = [30]
seeds = 4
"""
BASE = {"env": "SkewedMachineReplacement-v0", "n_samples": [50], "seeds": 2, "n_draws": 2000}


@pytest.fixture
def ran(monkeypatch):
    """The cells that get run in this process."""
    cells = []
    run = Task.run
    monkeypatch.setattr(Task, "run", lambda cell, *rest: cells.append(cell) or run(cell, *rest))
    return cells


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    study = BASE | {
        "methods": ["gaussian", "kl", "a2c"],
        "epsilons": [0.1, 0.2],
        "seeds": 4,
        "options": {
            "kl": {"radius": [0.1, "calibrated"]},
            "a2c": {"timesteps": 1000, "ent_coef": 0.1},
        },
        "tests": {
            "worse": {"shift": -5},
            "normal": {"family": "gaussian"},
            "attack": {"worst_case": "kl"},
        },
    }
    return study, run_study(study, tmp_path_factory.mktemp("study"))


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_the_smallest_study_saved_on_windows(cli, tmp_path):
    (file := tmp_path / "s.toml").write_bytes(SMALLEST.replace("\n", "\r\n").encode("utf-16"))
    status, out, err = cli("study", file, "--out", tmp_path / "out", "--json")
    assert status == 0
    assert "8/8" in err
    assert [row["method"] for row in json.loads(out)["summary"]] == ["gaussian", "known-moments"]
    assert "only 4 seeds" in json.loads(out)["notes"][0]
    result = load_study(tmp_path / "out")
    assert len(result.results) == 8
    assert (result.manifest["version"], result.manifest["study"]["seeds"]) == (1, 4)
    assert result.manifest["versions"]["numpy"] == np.__version__


@pytest.mark.slow
def test_rows_and_summaries(full):
    results, summary = full[1].results, full[1].summary
    assert len(results) == 4 * 2 * 4 * 4
    means = results.pivot(
        index=["method", "setting", "epsilon", "seed"], columns="test", values="mean"
    )
    np.testing.assert_allclose(means["worse"], means["nominal"] - 5)
    chosen = "method == 'gaussian' and epsilon == 0.1 and test == 'nominal'"
    seeds, row = results.query(chosen), summary.query(chosen).iloc[0]
    assert row.reliability == np.mean(seeds.satisfaction >= 0.9)
    assert row.promise_mean_low < row.promise_mean == pytest.approx(seeds.promise.mean())
    assert row.promise_iqm == pytest.approx(np.sort(seeds.promise)[1:3].mean())
    interval = stats.ttest_1samp(seeds.promise, 0).confidence_interval()
    assert (row.promise_mean_low, row.promise_mean_high) == pytest.approx(tuple(interval))
    assert summary.satisfaction_iqm_high.max() == 1


@pytest.mark.slow
def test_the_report_is_self_contained(full):
    folder = full[1].directory
    page = (folder / "report.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 5
    assert "The certifying set is known-moments." in page
    assert (
        sorted(path.suffix for path in (folder / "figures").iterdir())
        == [".pdf"] * 5 + [".png"] * 5
    )
    for name in ("summary.md", "summary.tex"):
        assert (folder / name).read_text().count("kl (radius=calibrated)") == 8


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_jobs_do_not_change_a_byte(full, tmp_path):
    run_study(full[0], tmp_path, jobs=2)
    for name in ("results.csv", "summary.csv"):
        assert (tmp_path / name).read_bytes() == (full[1].directory / name).read_bytes()


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
@pytest.mark.filterwarnings("ignore:never_repair keeps state")
def test_the_protocol_is_fair(tmp_path, monkeypatch):
    seen, trained_on, train = [], [], learners.train_baseline

    def spy(name, env, **options):
        trained_on.append(env.unwrapped.rewards.points)
        return train(name, env, **options)

    def never_repair(mdp, samples, epsilon, rng):
        seen.append(samples)
        return np.tile([1, 0], (4, 1))

    monkeypatch.setattr(learners, "train_baseline", spy)
    study = BASE | {
        "methods": ["a2c", never_repair, "expectation"],
        "epsilons": [0.1, 0.2],
        "seeds": 1,
    }
    results = (
        run_study(study | {"timesteps": 500}, tmp_path)
        .results.query("epsilon == 0.1")
        .set_index("method")
    )
    assert len(trained_on) == 1
    np.testing.assert_array_equal(trained_on[0], seen[0])
    returns = np.sort(seen[0][:, ::2].mean(axis=1))
    assert results.promise["never_repair"] == pytest.approx(returns[5])
    assert results.promise["expectation"] >= returns.mean() - 1e-9


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_without_samples_planners_get_the_true_moments(tmp_path):
    study = {"env": "MachineReplacement-v0", "methods": ["known-moments"], "seeds": 2}
    results = run_study(study, tmp_path).results
    assert results.promise.tolist() == pytest.approx([16.417325] * 2)
    assert results.n_samples.isna().all()


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_only_unchanged_cells_are_reused(tmp_path, ran):
    study = BASE | {"methods": ["gaussian", "kl"]}
    first = run_study(study, tmp_path).results
    next((tmp_path / "cells").glob("*.json")).write_text("{")
    assert run_study(study, tmp_path).results.equals(first)
    assert len(ran) == 4 + 1
    changed = run_study(study | {"options": {"kl": {"radius": 0.2}}}, tmp_path).results
    assert [cell.method.name for cell in ran[5:]] == ["kl", "kl"]
    assert (changed.promise < first.promise).tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epsilon": [0.1]}, "did you mean 'epsilons'"),
        ({"methods": ["gausian"]}, "did you mean 'gaussian'"),
        ({"methods": []}, "needs env and methods"),
        ({"methods": ["no_such_module:f"]}, "could not load"),
        ({"epsilons": [0.1, 0.1]}, "none twice"),
        ({"epsilons": [1.5]}, "epsilon"),
        ({"seeds": "four"}, "seeds"),
        ({"env_options": {"discont": 0.5}}, "did you mean 'discount'"),
        ({"options": {"kl": {"radios": 1}}}, "did you mean 'radius'"),
        ({"options": {"kl": {"radius": -1}}}, "radius"),
        ({"options": {"lk": {}}}, "method in options"),
        (
            {"methods": ["ppo"], "options": {"ppo": {"learning_rat": 1}}},
            "did you mean 'learning_rate'",
        ),
        ({"n_samples": None, "options": {"kl": {"radius": "calibrated"}}}, "needs n_samples"),
        ({"tests": {"t": {"shfit": 1}}}, "did you mean 'shift'"),
    ],
)
def test_mistakes_are_caught_before_anything_runs(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        run_study(BASE | {"methods": ["kl"]} | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_other_peoples_files_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="not from a study"):
        run_study(BASE | {"methods": ["kl"]}, tmp_path)


@pytest.mark.usefixtures("no_report")
def test_a_shift_does_not_reach_the_terminal_state(tmp_path):
    def always_right(mdp, samples, epsilon, rng):
        return np.eye(4)[[2] * mdp.n_states]

    lake = {"desc": ["SFG"], "is_slippery": False, "discount": 0.5, "covariance": 0}
    study = {"env": "FrozenLake-v1", "env_options": lake, "methods": [always_right], "seeds": 1}
    results = run_study(study | {"tests": {"dearer": {"shift": -1}}}, tmp_path).results
    # Two steps reach the goal, with the weights 1/2 and 1/4. Only the second pays.
    assert results["mean"].tolist() == pytest.approx([0.25, 0.25 - 0.75])


@pytest.mark.usefixtures("no_report")
def test_a_plug_in_that_returns_nothing_is_told_so(tmp_path):
    result = run_study(BASE | {"methods": [lambda *_: None], "seeds": 1}, tmp_path)
    assert "it is None" in result.failures[0]


@pytest.mark.usefixtures("no_report")
def test_an_environment_object_is_taken_as_its_id_is(tmp_path, skewed, ran):
    study = BASE | {"methods": ["kl", [0, 0, 1, 1]], "n_draws": 99, "seeds": 1}
    by_id = run_study(study, tmp_path / "id").results
    for _ in range(2):
        assert run_study(study | {"env": skewed}, tmp_path / "object").results.equals(by_id)
    assert len(ran) == 2 + 2
    with pytest.raises(ValueError, match="made already; give it horizon there"):
        run_study(study | {"env": skewed, "horizon": 3}, tmp_path)
