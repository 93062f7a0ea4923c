"""Random constrained problems, and what every plan for one must satisfy."""

from dataclasses import replace

import numpy as np
import pytest

from planners import Constraint, Expectation, Gaussian, KnownMoments, SampleCVaR
from tests.instances import CRITERIA, mdp_with_criterion, random_return

CONIC_KINDS = [KnownMoments, Gaussian, SampleCVaR, Expectation]


def limited(constraint, limit):
    return replace(constraint, **{constraint.side: limit})


def random_instance(seed, kinds=CONIC_KINDS):
    """Limits lie near a random policy's levels, so some bind, some are slack, and some conflict."""
    rng = np.random.default_rng(seed)
    mdp = mdp_with_criterion(rng, CRITERIA[seed % len(CRITERIA)])
    ambiguity, features, known = random_return(rng, mdp, kinds, rng.random() < 0.5)
    mdp = mdp.replaced(features=features, known_rewards=known)
    policy = rng.random(mdp.shape) * mdp.available
    policy /= policy.sum(axis=1, keepdims=True)
    constraints = []
    for _ in range(rng.integers(1, 4)):
        own, features, known = random_return(rng, mdp, kinds, rng.random() < 0.5)
        side = {["at_most", "at_least"][rng.integers(2)]: 0}
        epsilon = rng.uniform(0.05, 0.3)
        each = Constraint(own, epsilon=epsilon, features=features, known_rewards=known, **side)
        constraints.append(limited(each, each.level(mdp, policy) + rng.normal(0, 0.4)))
    return mdp, ambiguity, constraints


def assert_kept(mdp, result, constraints, rounding=0.0):
    """A level may be beyond its limit by ``rounding``, but only if the plan says so."""
    for constraint, kept in zip(constraints, result.constraints, strict=True):
        assert kept.level == constraint.level(mdp, result)
        assert kept.limit == getattr(constraint, constraint.side)
        excess = kept.level - kept.limit if kept.side == "at_most" else kept.limit - kept.level
        assert excess <= rounding
        assert (excess > 0) == any(f"{kept.name} leaves no room" in note for note in result.notes)


def assert_optimal(result, best):
    assert result.status == "optimal"
    assert result.value == pytest.approx(best, abs=3e-5)
    assert result.upper_bound >= best - 1e-6
