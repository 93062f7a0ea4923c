"""Sets that a user writes outside the package, with as few members as will do."""

from dataclasses import dataclass

import numpy as np
import pytest

from drccmdp_gym import compare
from planners import (
    AmbiguitySet,
    ConeSet,
    KnownMoments,
    SampleCVaR,
    certify,
    plan,
    risk,
    worst_case,
)
from tests.instances import Scenarios, one_state, random_mdp, seeds


@dataclass(frozen=True, eq=False)
class Chebyshev(ConeSet):
    def kappa(self, epsilon):
        return epsilon**-0.5


@dataclass(frozen=True, eq=False)
class Independent(AmbiguitySet):
    """``KnownMoments`` with variances, and with no gradient."""

    mean: np.ndarray
    variances: np.ndarray

    @property
    def centres(self):
        return self.mean

    def guarantee(self, psi, epsilon):
        return psi @ self.mean - np.sqrt((1 / epsilon - 1) * psi**2 @ self.variances)


class Plannable(Independent):
    is_concave = True

    def gradient(self, psi, epsilon):
        deviation = np.sqrt(psi**2 @ self.variances) or 1
        return self.mean - np.sqrt(1 / epsilon - 1) * self.variances * psi / deviation


ARMS = np.array([5.0, 5]), np.array([1.0, 4])


def test_a_cone_set_needs_only_kappa():
    ambiguity = Chebyshev(*ARMS)
    assert plan(one_state(2), ambiguity, 0.25).value == pytest.approx(5 - 2 * 0.8**0.5)
    assert risk(one_state(2), [[1, 0]], ambiguity, 3) == pytest.approx(0.25)
    with pytest.raises(ValueError, match=r"Chebyshev has no worst case.*worst_distribution"):
        worst_case(one_state(2), [[1, 0]], ambiguity)


def test_a_guarantee_is_enough_to_certify():
    assert certify(one_state(2), [[1, 0]], Independent(*ARMS)) == pytest.approx(2)
    assert risk(one_state(2), [[1, 0]], Independent(*ARMS), 2) == pytest.approx(0.1)
    assert risk(one_state(2), [[1, 0]], Independent(*ARMS), 6) == 1
    with pytest.raises(ValueError, match=r"no solver handles Independent.*is_concave"):
        plan(one_state(2), Independent(*ARMS))


@pytest.mark.parametrize("seed", seeds(4, 8))
def test_a_gradient_is_enough_to_plan(seed):
    rng = np.random.default_rng(seed)
    mdp = random_mdp(rng, 4, 3, awkward=True)
    if seed % 2:
        mdp = mdp.replaced(features=rng.normal(size=(12, 4)), known_rewards=rng.random(12))
    mean, variances = rng.normal(size=mdp.n_features), rng.random(mdp.n_features)
    rows = 1e4 * (seed % 3 == 0) + rng.normal(size=(6, mdp.n_features))
    for own, built_in in (
        (Plannable(mean, variances), KnownMoments(mean, variances)),
        (Scenarios(rows), SampleCVaR(rows)),  # A tail of 0.6 samples is the worst one.
    ):
        result, best = plan(mdp, own), plan(mdp, built_in)
        assert result.status == "optimal"
        assert result.value == certify(mdp, result, own)
        assert result.value == pytest.approx(best.value, rel=1e-5, abs=1e-5)
        assert result.upper_bound >= best.value - 1e-9


def test_no_time_still_gives_a_true_bound():
    result = plan(one_state(2), Plannable(*ARMS), time_limit=0)
    assert result.value <= 5 - 3 * 0.8**0.5 <= result.upper_bound < np.inf


def test_a_false_claim_of_concavity_is_refused():
    class Median(Scenarios):
        def guarantee(self, psi, epsilon):
            return np.median(self.rows @ psi)

        def gradient(self, psi, epsilon):
            return self.rows[np.argsort(self.rows @ psi)[len(self.rows) // 2]]

    rows = np.random.default_rng(0).normal(size=(9, 5))
    with pytest.raises(ValueError, match="Median declares is_concave"):
        plan(one_state(5), Median(rows))


@pytest.mark.parametrize(
    ("mdp", "mean", "options", "message"),
    [
        (one_state(3), [5, 5], {}, r"shape \(2,\)"),
        (one_state(2), [[5, 5]], {}, "must be flat"),
        (one_state(2), [5, np.nan], {}, "NaN or infinite"),
        (one_state(2), [5, 5], {"method": "reference"}, "no program for Plannable"),
    ],
)
def test_a_set_that_does_not_fit_is_refused(mdp, mean, options, message):
    with pytest.raises(ValueError, match=message):
        plan(mdp, Plannable(np.array(mean), ARMS[1]), **options)


def test_compare_takes_an_own_set_through_a_function():
    def maximin(mdp, samples, epsilon, rng):
        return plan(mdp, Scenarios(samples), epsilon)

    samples = np.tile([[4.0, 6], [6, 4]], (20, 1))
    table = compare(one_state(2), {"maximin": maximin}, samples=samples)
    assert table.promise[0] == pytest.approx(5)
