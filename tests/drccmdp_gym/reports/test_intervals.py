import numpy as np
import pytest
from scipy import stats

from drccmdp_gym.reports.intervals import interquartile_mean, mean


@pytest.mark.parametrize("estimator", [mean, interquartile_mean])
@pytest.mark.parametrize("n_seeds", [2, 3, 5, 10])
def test_intervals_cover_a_gaussians_centre(estimator, n_seeds):
    studies = np.random.default_rng(0).normal(7, 3, (4000, n_seeds))
    covered = [each.low <= 7 <= each.high for each in map(estimator, studies)]
    assert 0.93 <= np.mean(covered) <= 0.965


def test_the_interquartile_mean_has_yuens_standard_error():
    values = np.random.default_rng(0).exponential(size=10)
    found = interquartile_mean(values)
    assert found.value == pytest.approx(stats.trim_mean(values, 0.25))
    # Against a constant, SciPy's two-sample test has the one sample's error alone.
    yuen = stats.ttest_ind(values, np.arange(10) * 1e-12, equal_var=False, trim=0.25)
    assert (found.low, found.high) == pytest.approx(tuple(yuen.confidence_interval()))


@pytest.mark.parametrize("estimator", [mean, interquartile_mean])
def test_one_seed_has_no_interval_and_a_missing_value_no_mean(estimator):
    np.testing.assert_equal(estimator(np.array([3.0])), (3, np.nan, np.nan))
    assert np.isnan(estimator(np.array([]))).all()
    assert np.isnan(estimator(np.array([1, 2, 3, np.nan]))).all()
