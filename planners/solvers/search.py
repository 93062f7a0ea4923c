"""The default solver: a level for each set, their best approximation, and a bound on the truth."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from planners.ambiguity.base import AmbiguitySet
from planners.ambiguity.cone import ConeSet
from planners.ambiguity.cvar import SampleCVaR
from planners.ambiguity.elliptical import Expectation
from planners.ambiguity.moments import MomentSet
from planners.ambiguity.wasserstein import Wasserstein
from planners.core.clock import seconds_left, share_of_time
from planners.core.features import FeatureMap
from planners.errors import NoGuaranteeError
from planners.solvers.approximation import best_approximation
from planners.solvers.concave import Solution, refutes
from planners.solvers.conic_level import cone_level, cvar_level
from planners.solvers.gradient_level import GradientLevel
from planners.solvers.levels import Level
from planners.solvers.nonnegative_moments import FullSupportLevel
from planners.solvers.presolve import NO_CLOSER, OUT_OF_TIME, solve_with_presolve
from planners.solvers.problem import (
    Keeping,
    Problem,
    ProvenInfeasibleError,
    SolverResult,
    report_nothing,
)
from planners.solvers.wasserstein import solver as wasserstein
from planners.solvers.wasserstein.pieces import Piece

#: (family, support) -> what makes a problem's first level.
_LEVELS: dict[tuple[type, str], Callable[[Problem], Level]] = {
    (ConeSet, "full"): cone_level,
    (MomentSet, "nonnegative"): FullSupportLevel,
    (SampleCVaR, "full"): cvar_level,
    (Wasserstein, "full"): Piece,
    (Wasserstein, "nonnegative"): Piece,
}
# The restarts in a row that may gain nothing, where a promise has local optima.
_PATIENCE = 10


def level_maker(ambiguity: AmbiguitySet) -> Callable[[Problem], Level]:
    """Return what makes the level of the set's family, or else that of any concave promise."""
    support = getattr(ambiguity, "support", "full")
    for family in type(ambiguity).__mro__:
        if maker := _LEVELS.get((family, support)):
            return maker
    if not ambiguity.is_concave or type(ambiguity).gradient is AmbiguitySet.gradient:
        raise ValueError(
            f"no solver handles {type(ambiguity).__name__} with {support} support. If its promise "
            "is the least return over a set of reward vectors, give it is_concave = True and a "
            "method gradient(psi, epsilon) that returns the worst of them. certify works without"
        )
    return GradientLevel


def solve(problem: Problem) -> SolverResult:
    """Solve a presolved problem.

    Raises:
        ProvenInfeasibleError: If it is proven that no policy keeps the floors.
        NoGuaranteeError: If none was found that does.
    """
    if isinstance(problem.ambiguity, Wasserstein) and not problem.floors:
        return wasserstein.solve(problem)  # It adds a global search to what follows.
    problems = [problem, *(floor.problem for floor in problem.floors)]
    levels = [level_maker(each.ambiguity)(each) for each in problems]
    with share_of_time(_search_share(levels)):
        found = best_approximation(problem, levels, patience=_PATIENCE * problem.wants_proof)
        reason = "" if seconds_left() else OUT_OF_TIME
    if not found.is_feasible:
        raise _failure(problem, found, is_out_of_time=bool(reason))
    bound = _true_bound(found, problem.wants_proof)
    keeping = _keeping(problem, found) if problem.floors else None
    return SolverResult(found.policy(), bound, found.method, reason, keeping)


def _search_share(levels: list[Level]) -> float:
    """Return the share of the time for finding a policy. The rest is for ``_true_bound``."""
    if all(level.is_exact for level in levels):
        return 1.0
    return 0.6 if any(isinstance(level, Piece) for level in levels) else 0.85


def _true_bound(found: Solution, may_search: bool = True) -> float:
    """Return the Lagrangian bound of a solution's dual, for the promises themselves.

    The Lagrangian is Σ λⱼgⱼ(ρ), and r = Σ λⱼwⱼ is the dual's reward. A concave gⱼ is at most wⱼᵀρ.
    With n others, the Lagrangian is then at most the sum over them of λⱼ times

        gⱼ(ρ) + (r / nλⱼ − wⱼ)ᵀρ.

    That is gⱼ with other known rewards and no floors, so a solver can bound it. Without
    ``may_search``, its trivial bound has to do.
    """
    if all(level.is_exact for level in found.goal.levels):
        return found.bound
    first = found.goal.levels[0].problem
    total, nonconcave = np.zeros(first.mdp.n_pairs), []
    for level, price, attack in zip(found.goal.levels, *found.dual, strict=True):
        # A price that is only noise would cost a search. Zero is as valid a price.
        if price * level.unit > 1e-7 * found.goal.unit:
            reward = level.majorant(attack)
            if reward is None:
                reward = level.reward(attack)
                nonconcave.append((level.problem, price, reward))
            total += price * reward
    if not nonconcave:
        plain = first.mdp.changed(feature_map=FeatureMap())
        return _upper_bound(Problem(plain, Expectation(total), 0.5, first.tolerance / 10))
    bound = 0.0
    for number, (own, price, reward) in enumerate(nonconcave):
        known = own.mdp.known_rewards + total / (len(nonconcave) * price) - reward
        mdp = own.mdp.changed(feature_map=FeatureMap(own.mdp.features, known))
        alone = replace(own, mdp=mdp, floors=(), report=report_nothing)
        with share_of_time(1 / (len(nonconcave) - number)):
            bound += price * (_upper_bound(alone) if may_search else alone.trivial_bound())
    return bound


def _upper_bound(problem: Problem) -> float:
    return solve_with_presolve(solve, problem).upper_bound


def _keeping(problem: Problem, found: Solution) -> Keeping:
    units = np.array([floor.problem.unit for floor in problem.floors])
    slacks = np.array([floor.slack(found.occupancy) for floor in problem.floors])
    # By complementary slackness, the smaller of a floor's slack and its price is zero.
    prices = found.dual.prices[1:]
    prices = np.where(prices * units / problem.unit > slacks / units, prices, 0)
    return Keeping(found.safe_policy(), prices, found.goal.allowances * units)


def _failure(problem: Problem, found: Solution, is_out_of_time: bool) -> Exception:
    """Return the error for a search in which no policy kept the floors."""
    goal = found.goal
    if not goal.floors and found.bound < 0:  # Phase one has ruled out the approximations.
        for may_search in (False, True):
            with share_of_time(0.5):  # The best limit is still to be found.
                bound = _true_bound(found, may_search)
            if refutes(problem, bound / goal.unit):
                shares = found.dual.prices * [level.unit for level in goal.levels]
                return ProvenInfeasibleError(shares)
    return none_found(is_out_of_time)


def none_found(is_out_of_time: bool) -> NoGuaranteeError:
    return NoGuaranteeError(
        "the search for a policy that keeps the constraints stopped because "
        f"{OUT_OF_TIME if is_out_of_time else NO_CLOSER}. There may be one. Loosen the limits, or "
        "raise time_limit"
    )
