"""Choosing a set's size from samples."""

import re

import numpy as np
import pytest
from scipy import stats

from planners import NoGuaranteeError, PhiDivergence, calibrate, plan
from tests.instances import one_state


@pytest.mark.slow
def test_calibration_keeps_its_confidence_where_the_plug_in_does_not():
    mdp, held, plug_in_held, promises = one_state(6), [], [], []
    for seed in range(36):
        samples = np.random.default_rng(seed).normal(size=(60, 6))
        found = calibrate(mdp, samples, epsilon=0.2, confidence=0.8, seed=seed)
        plug_in = plan(mdp, PhiDivergence.from_samples(samples, "kl", 0), 0.2)
        for result, record in ((found.plan, held), (plug_in, plug_in_held)):
            record.append(stats.norm.cdf(result.value / np.linalg.norm(result.occupancy)) <= 0.2)
        promises.append(found.plan.value)
    assert stats.binomtest(sum(held), 36, 0.8, alternative="less").pvalue > 0.05
    assert np.mean(plug_in_held) < 0.65
    assert np.mean(promises) > -2 / np.sqrt(6)  # What the true moments promise.


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("kl", {}),
        ("chi2", {}),
        ("variation", {}),
        ("hellinger", {}),
        pytest.param("wasserstein", {}, marks=pytest.mark.slow),
        ("bounded-moments", {"parameter": "mean_bound", "centered": True, "scale": 0.1}),
    ],
)
def test_the_returned_set_gives_the_validated_plan(name, options):
    samples = np.random.default_rng(0).normal(size=(80, 2))
    found = calibrate(one_state(2), samples, name, 0.2, **options)
    assert getattr(found.ambiguity, found.parameter) == found.size
    assert plan(one_state(2), found.ambiguity, 0.2).value == pytest.approx(found.plan.value)
    assert stats.binom.cdf(found.n_failures, found.n_validation, 0.2) <= 0.1
    assert -2 < found.plan.value < -0.4


def test_calibration_says_when_it_cannot():
    samples = np.random.default_rng(0).normal(size=(30, 2))
    with pytest.raises(NoGuaranteeError, match=r"too few samples.*at least 47"):
        calibrate(one_state(2), samples, epsilon=0.05)
    with pytest.raises(ValueError, match="no size to calibrate"):
        calibrate(one_state(2), samples, "gaussian")


def test_a_large_offset_does_not_hide_failures():
    samples = np.random.default_rng(0).normal(size=(400, 1))
    plain, offset = (calibrate(one_state(), samples + shift) for shift in (0, 1e11))
    assert (offset.n_failures, offset.size) == (plain.n_failures, plain.size)


def test_the_sizes_stop_before_seeking_risk():
    samples = np.random.default_rng(0).normal(size=(400, 1))
    assert calibrate(one_state(), samples, "kl", 0.7).ambiguity.kappa(0.7) >= 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bounded-covariance", {}),
        ("bounded-covariance", {"shrinkage": "variances"}),
        ("bounded-covariance", {"shrinkage": "none"}),
        ("bounded-moments", {}),
        ("bounded-moments", {"parameter": "mean_bound"}),
        ("kl", {}),
        ("chi2", {}),
        ("variation", {}),
        ("hellinger", {}),
        ("wasserstein", {}),
    ],
)
@pytest.mark.slow
def test_calibration_works_at_the_size_that_it_states(name, options):
    with pytest.raises(NoGuaranteeError, match="too few") as refusal:
        calibrate(one_state(4), np.eye(4), name, **options)
    stated, n_refused = int(re.search(r"at least (\d+)", str(refusal.value))[1]), 0
    for seed in range(4 if name == "wasserstein" else 15):
        try:
            calibrate(
                one_state(4), np.random.default_rng(seed).normal(size=(stated, 4)), name, **options
            )
        except NoGuaranteeError:
            n_refused += 1
    assert n_refused <= 1
