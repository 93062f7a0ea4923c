"""Random constrained plans against programs in cvxpy that share no code with the planners.

The seeds cover every set and criterion, features, and limits that are slack, tight, zero and
infeasible.
"""

import numpy as np
import pytest

from planners import (
    MDP,
    BoundedCovariance,
    Constraint,
    Expectation,
    InfeasibleError,
    KnownMoments,
    NoGuaranteeError,
    SampleCVaR,
    Wasserstein,
    certify,
    plan,
)
from planners.solvers.column_generation import ColumnGeneration
from planners.solvers.whole_program import WholeProgram
from tests import oracles
from tests.instances import CRITERIA, Scenarios, mdp_with_criterion, random_return, seeds
from tests.planners.constrained_instances import (
    CONIC_KINDS,
    assert_kept,
    assert_optimal,
    limited,
    random_instance,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:planners")


def audit(mdp, ambiguity, constraints, rounding=0.0):
    best = oracles.whole_program(mdp, ambiguity, constraints=constraints)
    if best == -np.inf:
        with pytest.raises(InfeasibleError):
            plan(mdp, ambiguity, constraints=constraints)
        return None
    result = plan(mdp, ambiguity, constraints=constraints)
    assert_optimal(result, best)
    assert result.value == certify(mdp, result, ambiguity)
    assert_kept(mdp, result, constraints, rounding)
    return result


@pytest.mark.parametrize("seed", seeds(14, 35))
def test_any_concave_sets(seed):
    audit(*random_instance(seed, [*CONIC_KINDS, Scenarios, BoundedCovariance]))


@pytest.mark.parametrize("seed", seeds(7, 14))
def test_columns_alone(seed, monkeypatch):
    monkeypatch.setattr(WholeProgram, "operations", np.inf)
    audit(*random_instance(seed))


@pytest.mark.parametrize("solver", ["_by_central_path", "_by_clarabel"])
@pytest.mark.parametrize("seed", seeds(7, 14))
def test_each_solver_of_the_whole_program_alone(seed, solver, monkeypatch):
    def solutions(self, accuracy):
        return self._by_central_path(accuracy) if "path" in solver else [self._by_clarabel()]

    monkeypatch.setattr(ColumnGeneration, "_generate", lambda *_, **__: None)
    monkeypatch.setattr(WholeProgram, "solutions", solutions)
    audit(*random_instance(seed))


def sparse_instance(seed):
    """Moves are sparse enough for some pairs to be avoided for sure."""
    rng = np.random.default_rng(seed)
    discount, horizon, normalize = CRITERIA[seed % len(CRITERIA)]
    transitions = np.zeros((6, 3, 6))
    for state, action in np.ndindex(5, 3):
        is_acyclic = discount == 1 and horizon is None
        targets = rng.integers(state + 1 if is_acyclic else 0, 6, size=2)
        np.add.at(transitions[state, action], targets, rng.dirichlet([1, 1]))
    transitions[5, :, 5] = 1
    mdp = MDP(transitions, discount, 0, horizon=horizon, normalize=normalize)
    ambiguity, features, known = random_return(rng, mdp, CONIC_KINDS, rng.random() < 0.5)
    return rng, mdp.replaced(features=features, known_rewards=known), ambiguity


@pytest.mark.parametrize("seed", seeds(14, 35))
def test_a_budget_of_zero(seed):
    rng, mdp, ambiguity = sparse_instance(seed)
    is_costly = (rng.random(mdp.n_pairs) < 0.35) & (np.arange(mdp.n_pairs) < 15)
    samples = is_costly * rng.gamma(1, 1, (20, mdp.n_pairs))
    costs = [
        Expectation(samples[0]),
        KnownMoments(samples[0] * (rng.random(mdp.n_pairs) < 0.5), samples[1]),
        SampleCVaR(samples),
        Scenarios(samples[:4]),
    ][seed % 4]
    constraints = [Constraint(costs, at_most=0)]
    # The same limit as a linear one, which the oracle's solver keeps more accurately.
    linear = [Constraint(Expectation(1.0 * is_costly), at_most=0)]
    best = oracles.whole_program(mdp, ambiguity, constraints=linear)
    if best == -np.inf:
        with pytest.raises(InfeasibleError):
            plan(mdp, ambiguity, constraints=constraints)
        return
    result = plan(mdp, ambiguity, constraints=constraints)
    assert_optimal(result, best)
    assert result.constraints[0].level == 0
    assert not result.notes


@pytest.mark.parametrize("seed", seeds(7, 21))
def test_a_linear_limit_at_its_very_best(seed):
    rng, mdp, ambiguity = sparse_instance(seed)
    gains = Expectation(np.append(rng.integers(3, size=15), np.zeros(3)))  # So that actions tie.
    most = plan(mdp.replaced(features=None, known_rewards=None, feature_labels=None), gains).value
    assert audit(mdp, ambiguity, [Constraint(gains, at_least=most)], rounding=1e-11) is not None


@pytest.mark.parametrize("seed", seeds(7, 21))
def test_two_linear_limits_that_meet(seed):
    rng, mdp, ambiguity = sparse_instance(seed)
    cost = Expectation(np.append(rng.normal(size=15), np.zeros(3)))
    level = Constraint(cost, at_most=0).level(mdp, np.full(mdp.shape, 1 / 3))
    both = [Constraint(cost, at_most=level), Constraint(cost, at_least=level)]
    assert audit(mdp, ambiguity, both, rounding=2e-8) is not None


def wasserstein_instance(seed):
    """The objective, the constraint or both have a ball, with few enough samples to enumerate."""
    rng = np.random.default_rng(seed)
    mdp = mdp_with_criterion(rng, CRITERIA[seed % len(CRITERIA)], 3, 2)
    sets = []
    for is_ball in [(True, False), (False, True), (True, True)][seed % 3]:
        own, _, _ = random_return(rng, mdp, [SampleCVaR if is_ball else KnownMoments], False)
        radius = 0 if mdp.criterion.is_episodic else rng.choice([0, 0.02])
        sets.append(Wasserstein(own.samples[:5], radius) if is_ball else own)
    cost = Constraint(sets[1], epsilon=0.3, **{rng.choice(["at_most", "at_least"]): 0})
    level = cost.level(mdp, mdp.available / mdp.available.sum(axis=1, keepdims=True))
    return mdp, sets[0], [limited(cost, level + rng.normal(0, 0.2))]


@pytest.mark.parametrize("seed", seeds(3, 10))
def test_wasserstein_sets_against_all_their_pieces(seed):
    mdp, ambiguity, constraints = wasserstein_instance(seed)
    best = oracles.enumerated_program(mdp, ambiguity, 0.3, constraints)
    if best == -np.inf:
        with pytest.raises(InfeasibleError):
            plan(mdp, ambiguity, 0.3, constraints=constraints)
        return
    result = plan(mdp, ambiguity, 0.3, constraints=constraints)
    assert_kept(mdp, result, constraints)
    assert result.value == certify(mdp, result, ambiguity, 0.3)
    assert result.value - 1e-6 <= best <= result.upper_bound + 1e-6
    assert result.value == pytest.approx(best, abs=3e-5)


@pytest.mark.parametrize("role", ["objective", "floor"])
def test_nonnegative_wasserstein_gains_from_its_support(role):
    mdp, samples = MDP(np.ones((1, 2, 1)), 0.9), np.array([[3.0, 0], [4, 0.1], [0, 2], [0.1, 3]])
    shares = np.linspace(0, 1, 4001)
    grid = np.column_stack([shares, 1 - shares])
    promises = oracles.wasserstein_guarantees(grid, samples, 0.3, 0.5, "nonnegative")
    # Under full support, no policy would come near the best promise or keep the floor.
    assert oracles.wasserstein_guarantees(grid, samples, 0.3, 0.5).max() < 0.97 * promises.max()
    ball = Wasserstein(samples, 0.3, "nonnegative")
    if role == "objective":
        constraints = [Constraint(Expectation([1, 0]), at_most=0.4)]
        result, best = plan(mdp, ball, 0.5, constraints=constraints), promises[shares <= 0.4].max()
    else:
        limit = 0.98 * promises.max()
        constraints = [Constraint(ball, at_least=limit, epsilon=0.5)]
        result = plan(mdp, Expectation([1, 0]), constraints=constraints)
        best = shares[promises >= limit].max()
    assert_kept(mdp, result, constraints)
    assert result.value == pytest.approx(best, abs=5e-4)
    assert result.upper_bound >= best - 1e-9


def test_a_wasserstein_limit_with_no_proof_is_not_called_infeasible():
    rng = np.random.default_rng(0)
    mdp = MDP(rng.dirichlet(np.ones(30), (30, 4)), 0.9)
    ball = Wasserstein(rng.gamma(2, 1, (100, 120)), 0.01)
    too_high = Constraint(ball, at_least=1.02 * plan(mdp, ball, time_limit=0.5).value)
    with pytest.raises(NoGuaranteeError, match="There may be one") as error:
        plan(mdp, Expectation(rng.random(120)), constraints=[too_high], time_limit=1)
    assert not isinstance(error.value, InfeasibleError)
