import numpy as np
import pandas as pd
import pytest
from scipy import stats

from drccmdp_gym import run_study
from drccmdp_gym.experiments.learners import Baseline
from drccmdp_gym.experiments.methods import Fit, Proposal, in_env
from drccmdp_gym.reports import study as report
from drccmdp_gym.reports.findings import verdict_over_seeds
from drccmdp_gym.reports.study_figures import Figures


@pytest.fixture
def drawn(monkeypatch):
    """The figures of each study that is run."""
    drawn = []

    def keep(study, cells, results, summary, *_):
        drawn.append(Figures(study, cells, summary))
        return {}

    monkeypatch.setattr(report, "report_files", keep)
    return drawn


def test_the_returns_figure_marks_the_true_quantile(drawn, tmp_path):
    study = {"env": "MachineReplacement-v0", "methods": ["gaussian"], "epsilons": [0.01]}
    # A Gaussian plan's promise is the true quantile. The 1.5% one lies 0.1 higher.
    promise = run_study(study | {"seeds": 2}, tmp_path).results.promise[0]
    [mark] = drawn[0].returns().axes[0].lines
    assert mark.get_xdata()[0] == pytest.approx(promise, abs=0.02)


@pytest.mark.slow
def test_the_figure_is_on_the_side_of_the_verdict(drawn, tmp_path):
    def bold_at_times(mdp, samples, epsilon, rng):
        return np.zeros(10, int), 100 if rng.random() > 0.7 else 0

    methods = [bold_at_times, "gaussian", "known-moments"]
    study = {"env": "MachineReplacement-v0", "methods": methods, "seeds": 10, "n_draws": 500}
    results = run_study(study | {"epsilons": [0.4]}, tmp_path).results
    by_method = [results[results.method == name] for name in results.method.unique()]
    # Its mean share is on the right side, though it clearly fails on some seeds.
    assert by_method[0].satisfaction.mean() > 0.6
    assert list(map(verdict_over_seeds, by_method)) == ["failed", "unclear", "held"]
    [(points, _, [bars])] = drawn[0].satisfaction().axes[0].containers
    shares = dict(zip(points.get_ydata(), points.get_xdata(), strict=True))
    highs = {place: high for _, (high, place) in bars.get_segments()}
    assert highs[0] < 0.6
    assert shares[1] < 0.6 <= highs[1]
    assert shares[2] >= 0.6


def test_a_learning_curves_band_is_the_interval_of_its_mean(drawn, tmp_path, monkeypatch):
    def fit(self, env, data, epsilons, report):
        return Fit([Proposal(in_env([0] * 10, env))], curve=[(0, 0.0), (64, float(data.seed))])

    monkeypatch.setattr(Baseline, "fit", fit)
    study = {"env": "MachineReplacement-v0", "methods": ["a2c"], "seeds": 3, "n_draws": 9}
    run_study(study, tmp_path)
    heights = drawn[0].learning().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    interval = stats.ttest_1samp([0, 1, 2], 0).confidence_interval()
    assert (heights.min(), heights.max()) == pytest.approx(tuple(interval))


@pytest.mark.parametrize(
    ("n_held", "n_close", "n_failed", "verdict"),
    [
        (9, 0, 1, "held"),
        (27, 0, 3, "held"),
        (8, 1, 1, "unclear"),
        (8, 0, 2, "failed"),
        (3, 0, 1, "failed"),
        (0, 1, 0, "unclear"),
    ],
)
def test_a_verdict_needs_nine_seeds_in_ten(n_held, n_close, n_failed, verdict):
    shares = np.repeat([0.9, 0.895, 0.5], [n_held, n_close, n_failed])
    rows = pd.DataFrame({"satisfaction": shares, "epsilon": 0.1})
    rows = rows.assign(satisfaction_low=shares - 0.01, satisfaction_high=shares + 0.01)
    assert verdict_over_seeds(rows) == verdict
