"""Our interior-point method, against the paper's program in Clarabel."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks import sweep, whole_program
from benchmarks.cone import factor_instance
from planners import FactorCovariance, KnownMoments, plan
from planners.solvers.column_generation import ColumnGeneration
from planners.solvers.whole_program import WholeProgram
from tests.instances import random_mdp, seeds


@pytest.fixture
def _without_clarabel(monkeypatch):
    monkeypatch.setattr(
        WholeProgram, "_by_clarabel", lambda _: pytest.fail("it fell back on Clarabel")
    )


@pytest.mark.usefixtures("_without_clarabel")
@pytest.mark.parametrize("seed", seeds(8, 40))
def test_it_closes_the_gap_by_itself(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    mdp = random_mdp(rng, rng.integers(2, 9), rng.integers(2, 5), awkward=True)
    factors = rng.normal(size=(mdp.n_pairs, rng.integers(1, 6)))
    # With few variances of their own, the best mixture is often riskless.
    variances = rng.random(mdp.n_pairs) * (rng.random(mdp.n_pairs) < rng.choice([0, 0.5, 1]))
    moments = KnownMoments(rng.normal(size=mdp.n_pairs), FactorCovariance(factors, variances))
    best = plan(mdp, moments, method="reference").value
    monkeypatch.setattr(ColumnGeneration, "_generate", lambda *_, **__: None)
    result = plan(mdp, moments, tolerance=1e-5)
    assert (result.value, result.status) == (pytest.approx(best, abs=1e-4), "optimal")
    assert result.upper_bound >= best - 1e-9


@pytest.mark.usefixtures("_without_clarabel")
@pytest.mark.parametrize("kind", ["variances", "factors", "cvar"])
@pytest.mark.parametrize("criterion", [0.99, 6, "ends"])
def test_several_constraints(criterion, kind):
    mdp, rewards, limits = sweep.instance(sweep.Case(criterion, 12, kind, 3, 3))
    result = plan(mdp, rewards, constraints=limits)
    assert (result.status, result.method) == ("optimal", "interior-point")
    assert result.value == pytest.approx(whole_program.solve(mdp, rewards, limits)[1], abs=3e-5)


@pytest.mark.usefixtures("_without_clarabel")
@pytest.mark.parametrize(("n_states", "n_successors"), [(30, 2), (250, 1), (250, 5)])
def test_strong_factors_of_mixed_sign(n_states, n_successors):
    mdp, build = factor_instance(n_states, 0.85, n_successors, 20, 0.67, True)
    result = plan(mdp, build())
    assert (result.status, result.method) == ("optimal", "interior-point")
    assert result.value == pytest.approx(plan(mdp, build(), method="reference").value, abs=1e-5)


def test_many_sparse_factors():
    mdp, build = factor_instance(60, 0.999, 1, 1, 0.1, True)
    rng = np.random.default_rng(0)
    factors = sparse.random_array(
        (240, 120), density=0.02, rng=rng, data_sampler=rng.standard_normal
    )
    moments = KnownMoments(build().mean, FactorCovariance(factors))
    result = plan(mdp, moments)
    assert (result.status, result.method) == ("optimal", "interior-point")
    assert result.value == pytest.approx(plan(mdp, moments, method="reference").value, abs=1e-5)
