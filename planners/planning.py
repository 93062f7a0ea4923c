"""The entry points: ``plan``, ``certify``, ``worst_case`` and ``risk``."""

import importlib
import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from planners.ambiguity.base import AmbiguitySet
from planners.ambiguity.cone import ConeSet
from planners.ambiguity.cvar import SampleCVaR
from planners.ambiguity.moments import MomentSet
from planners.ambiguity.wasserstein import Wasserstein
from planners.arguments import (
    DEFAULT_TOLERANCE,
    check_empty_rows,
    epsilon_for,
    fitted_together,
    seconds_for,
    table_or_plan,
)
from planners.arrays import Array
from planners.constraints import (
    Constraint,
    checked_constraints,
    rounding_notes,
    solve_with_constraints,
)
from planners.core import clock
from planners.core.distributions import Distribution
from planners.core.mdp import MDP
from planners.results import Plan
from planners.solvers import search as solvers
from planners.solvers.presolve import Solver
from planners.solvers.problem import Problem, Reporter
from planners.solvers.reductions import solve_unrolled
from planners.solvers.solve import solve
from planners.validation import checks

logger = logging.getLogger(__name__)

METHODS = ("auto", "reference")
# (family, support) -> the module of the paper's own program, which is imported when needed.
_REFERENCES: dict[tuple[type, str], str] = {
    (ConeSet, "full"): "socp",
    (MomentSet, "nonnegative"): "copositive",
    (Wasserstein, "full"): "big_m",
    (Wasserstein, "nonnegative"): "biconvex",
}
# A long step may overrun the time limit by this share of it, or by this many seconds.
_GRACE_SHARE, _GRACE_SECONDS = 0.08, 0.2


def plan(
    mdp: MDP,
    ambiguity: AmbiguitySet,
    epsilon: float = 0.1,
    *,
    constraints: Sequence[Constraint] = (),
    method: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    progress: bool = False,
) -> Plan:
    """Find the policy with the highest return that holds with probability 1 − ε in the whole set.

    Args:
        mdp: The model.
        ambiguity: What is known about the rewards.
        epsilon: The probability with which the promise may fail.
        constraints: Limits that the policy must keep.
        method: ``"auto"`` for the fastest route, ``"reference"`` for the paper's own program.
        tolerance: The gap that counts as optimal, relative to the spread of the rewards that the
            policy collects.
        time_limit: Seconds after which the best policy so far is returned, with its bound.
            By default 60, and a Wasserstein search then also stops once it has ceased to gain.
        progress: Show the promise and the bound on standard error as they close in. The logger
            ``"planners"`` gets the same at level INFO.

    Returns:
        The policy with its promise, and a proven bound on every policy's. The policy is (S, A),
        or (T, S, A) under a horizon.

    Raises:
        InfeasibleError: If it is proven that no policy keeps the constraints.
        NoGuaranteeError: If the set is too large for any finite promise, or time ran out before a
            policy kept the constraints.
        ValueError: If the set does not fit the MDP or has no solver, or a number is out of range.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> plan(mdp, KnownMoments(mean=[5, 5], covariance=[1, 4]), epsilon=0.1).policy.round(2)
        array([[0.8, 0.2]])
    """
    return search(mdp, ambiguity, epsilon, method, tolerance, time_limit, progress, constraints)


def search(
    mdp: MDP,
    ambiguity: AmbiguitySet,
    epsilon: float,
    method: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    progress: bool = False,
    constraints: Sequence[Constraint] = (),
    wants_proof: bool = True,
) -> Plan:
    """Do what ``plan`` does. Without ``wants_proof``, no time goes into lowering the bound."""
    started, seconds = time.perf_counter(), seconds_for(time_limit)
    method = checks.choice("method", method, METHODS)
    constraints = checked_constraints(constraints)
    if constraints and method != "auto":
        raise ValueError("the paper has no program with constraints. Use the default method='auto'")
    grace = max(_GRACE_SHARE * seconds, _GRACE_SECONDS) if method == "auto" else math.inf
    with clock.time_limit(seconds, grace), _reporter(progress) as report:
        mdp, ambiguity = fitted_together(mdp, ambiguity)
        epsilon = checks.risk_level(epsilon)
        problem = Problem(
            mdp,
            ambiguity,
            epsilon,
            checks.number("tolerance", tolerance, 0),
            report,
            stops_when_idle=time_limit is None,
            wants_proof=wants_proof,
        )
        solver = _solver(problem, method)
        if constraints:
            found, kept = solve_with_constraints(problem, constraints)
        else:
            found, kept = solve(problem, solver), ()
        report(found.value, found.upper_bound)
    policy = found.policy
    if mdp.horizon is not None and policy.ndim == 2:
        policy = np.tile(policy, (mdp.horizon, 1, 1))
    notes = () if found.is_optimal else (f"The search stopped because {found.reason}.",)
    return Plan(
        policy=policy,
        occupancy=found.occupancy.reshape(mdp.shape),
        value=found.value,
        upper_bound=found.upper_bound,
        status="optimal" if found.is_optimal else "feasible",
        method=found.method,
        seconds=time.perf_counter() - started,
        epsilon=epsilon,
        notes=(*notes, *rounding_notes(kept)),
        labels=mdp.named_axes,
        criterion=mdp.criterion,
        constraints=kept,
    )


def certify(
    mdp: MDP, policy: ArrayLike | Plan, ambiguity: AmbiguitySet, epsilon: float | None = None
) -> float:
    """Compute what a given policy can promise with probability 1 − ε throughout the set.

    Args:
        mdp: The model.
        policy: (S, A) action probabilities, (T, S, A) under a horizon, or a plan.
        ambiguity: What is known about the rewards.
        epsilon: The probability with which the promise may fail. By default 0.1.

    Returns:
        The promise, as a return under the MDP's criterion.

    Raises:
        NoGuaranteeError: If the set is too large for any finite promise.
        ValueError: If the policy or the set does not fit the MDP.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> round(certify(mdp, [[1, 0]], KnownMoments([5, 5], [1, 4]), epsilon=0.1), 2)
        2.0
    """
    mdp, fitted = fitted_together(mdp, ambiguity)
    psi, known = _return_terms(mdp, policy, fitted)
    return fitted.guarantee(psi, epsilon_for(policy, epsilon)) + known


def worst_case(
    mdp: MDP, policy: ArrayLike | Plan, ambiguity: AmbiguitySet, epsilon: float | None = None
) -> Distribution:
    """Build a member of the set that breaks any threshold above the promise with probability ε.

    Args:
        mdp: The model.
        policy: (S, A) action probabilities, (T, S, A) under a horizon, or a plan.
        ambiguity: What is known about the rewards.
        epsilon: The probability with which the promise may fail. By default 0.1.

    Returns:
        A distribution of the (k,) reward vector. It has ``mean``, ``covariance`` and
        ``sample(n, rng)``, and can be an environment's ``rewards``.

    Raises:
        NoGuaranteeError: If the set is too large for any finite promise.
        ValueError: If the policy or the set does not fit the MDP, or no such member is found.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> attack = worst_case(mdp, [[1, 0]], KnownMoments([5, 5], [1, 4]), epsilon=0.1)
        >>> attack.sample(1000, 0)[:, 0].min().round(2).item()
        2.0
    """
    mdp, fitted = fitted_together(mdp, ambiguity)
    return fitted.worst_distribution(
        _return_terms(mdp, policy, fitted)[0], epsilon_for(policy, epsilon)
    )


def risk(mdp: MDP, policy: ArrayLike | Plan, ambiguity: AmbiguitySet, threshold: float) -> float:
    """Compute the highest chance, in the set, that the expected return is under ``threshold``.

    It inverts ``certify``: it is the least ε at which ``threshold`` is promised.

    Args:
        mdp: The model.
        policy: (S, A) action probabilities, (T, S, A) under a horizon, or a plan.
        ambiguity: Any set but ``SampleCVaR``, which is not a set of distributions.
        threshold: A return, under the MDP's criterion.

    Returns:
        A probability.

    Raises:
        ValueError: If the policy or the set does not fit the MDP, or the set is ``SampleCVaR``.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> round(risk(mdp, [[1, 0]], KnownMoments([5, 5], [1, 4]), threshold=2), 2)
        0.1
    """
    mdp, fitted = fitted_together(mdp, ambiguity)
    psi, known = _return_terms(mdp, policy, fitted)
    threshold = checks.number("threshold", threshold)
    # Taking off the known part rounds, and a certain return must still keep its own promise.
    rounding = 2 * math.ulp(threshold) if known else 0.0
    return fitted.risk(psi, threshold - known - rounding)


def _return_terms(
    mdp: MDP, policy: ArrayLike | Plan, ambiguity: AmbiguitySet
) -> tuple[Array, float]:
    """Return the policy's ψ, and the known part of its return."""
    occupancy, features = mdp.occupancy(table_or_plan(policy)).ravel(), mdp.feature_map
    check_empty_rows(mdp, policy, ambiguity)
    return features.feature_expectations(occupancy), float(features.known_part(occupancy))


def _solver(problem: Problem, method: str) -> Solver:
    """Return the solver that ``method`` names, or raise if there is none for the set."""
    ambiguity = problem.ambiguity
    solvers.level_maker(ambiguity)
    if method == "auto" or isinstance(ambiguity, SampleCVaR):
        return solvers.solve
    for family in type(ambiguity).__mro__:
        if name := _REFERENCES.get((family, getattr(ambiguity, "support", "full"))):
            solver = importlib.import_module(f"planners.solvers.reference.{name}").solve
            return solver if problem.mdp.horizon is None else partial(solve_unrolled, solver)
    raise ValueError(
        f"the paper has no program for {type(ambiguity).__name__}. Use the default method='auto'"
    )


@contextmanager
def _reporter(progress: bool) -> Iterator[Reporter]:
    """Yield a function that logs each new promise and bound, and shows them if ``progress``."""
    with ExitStack() as stack:
        line, last = None, ""
        if progress:
            from tqdm import tqdm

            line = stack.enter_context(tqdm(bar_format="planning [{elapsed}] {desc}"))

        def report(value: float, bound: float) -> None:
            nonlocal last
            text = f"promise {value:.8g}, bound {bound:.8g}, gap {max(bound - value, 0):.2g}"
            if text != last:
                logger.info(text)
            last = text
            if line is not None:
                line.set_description_str(text, refresh=False)
                line.update()

        yield report
