"""Limits on further returns, such as costs, that a plan must keep."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
from numpy.typing import ArrayLike

from planners.ambiguity.base import AmbiguitySet
from planners.ambiguity.cone import ConeSet
from planners.ambiguity.elliptical import Expectation
from planners.ambiguity.wasserstein import Wasserstein
from planners.arguments import (
    DEFAULT_TOLERANCE,
    check_empty_rows,
    checked_mdp,
    checked_set,
    fitted_together,
    table_or_plan,
)
from planners.arrays import MatrixLike
from planners.core.clock import no_time_limit
from planners.core.mdp import MDP
from planners.errors import InfeasibleError, NoGuaranteeError
from planners.results import ConstraintResult, Plan
from planners.solvers.conic_level import convex_kappa
from planners.solvers.presolve import CertifiedResult
from planners.solvers.problem import Floor, Problem, ProvenInfeasibleError
from planners.solvers.search import level_maker
from planners.solvers.solve import solve
from planners.validation import checks

# The best limit is loosened by this share of the tolerance, so that a plan can keep it exactly.
_ROOM = 0.3
_DIGITS_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Constraint:
    """A limit on a return of its own, such as a cost, that holds with probability 1 − ε in a set.

    That return is summed as the MDP's is, and has its own uncertain vector.

    Args:
        ambiguity: What is known about that vector: any set that ``plan`` takes. ``Expectation``
            gives a limit on the mean.
        at_most: An upper limit. Infinity is no limit.
        at_least: A lower limit. Give one of the two.
        epsilon: The probability with which the limit may be broken.
        features: (S, A, k), or (S·A, k) dense or sparse, as for ``MDP``. The MDP's own are not
            used: by default each pair is its own feature.
        known_rewards: (S, A) or (S·A,): the part of each pair's payment that is certain.
        name: For output and errors. By default its place in the list, as in "constraint 1".

    Raises:
        ValueError: If there is not exactly one limit, or ``ambiguity`` is not a set.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> cost = Constraint(KnownMoments([1, 0], [1, 0]), at_most=2, name="cost")
        >>> plan(mdp, Expectation([5, 3]), constraints=[cost]).policy.round(2)
        array([[0.5, 0.5]])
    """

    ambiguity: AmbiguitySet
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    epsilon: float = 0.1
    features: MatrixLike | None = None
    known_rewards: ArrayLike | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        checked_set(self.ambiguity)
        if (self.at_most is None) == (self.at_least is None):
            raise ValueError(
                "a constraint needs either at_most or at_least. For both, use two constraints"
            )
        ends = "[)" if self.at_most is None else "(]"  # An infinite limit is no limit.
        limit = checks.number(self.side, getattr(self, self.side), ends=ends)
        vars(self).update({self.side: limit, "epsilon": checks.risk_level(self.epsilon)})

    @property
    def side(self) -> str:
        """Which limit was given: ``"at_most"`` or ``"at_least"``."""
        return "at_least" if self.at_most is None else "at_most"

    def level(self, mdp: MDP, policy: ArrayLike | Plan) -> float:
        """Compute the limit that a policy keeps with probability 1 − ε throughout the set.

        Args:
            mdp: The model.
            policy: (S, A) action probabilities, (T, S, A) under a horizon, or a plan.

        Returns:
            The lowest such upper limit for ``at_most``, or the highest lower one for ``at_least``.

        Raises:
            ValueError: If the policy, the set or the features do not fit the MDP.

        Example:
            >>> cost = Constraint(KnownMoments([1, 0], [1, 0]), at_most=2)
            >>> round(cost.level(MDP(np.ones((1, 2, 1)), 0.9), [[1, 0]]), 2)
            4.0
        """
        problem = _as_floor(self, checked_mdp(mdp)).problem
        occupancy = problem.mdp.occupancy(table_or_plan(policy)).ravel()
        check_empty_rows(problem.mdp, policy, problem.ambiguity)
        return _signed(self, problem.guarantee(occupancy))


def solve_with_constraints(
    problem: Problem, constraints: Sequence[Constraint]
) -> tuple[CertifiedResult, tuple[ConstraintResult, ...]]:
    """Return the best policy found that keeps the constraints, and how it keeps each."""
    named = [
        replace(each, name=f"constraint {number}" if each.name is None else str(each.name))
        for number, each in enumerate(constraints, 1)
    ]
    floors = []
    for constraint in named:
        try:
            floor = _as_floor(constraint, problem.mdp)
            _check_solvable(floor.problem, problem.mdp)
        except ValueError as error:
            raise type(error)(f"{constraint.name}: {error}") from None
        # A floor's own problem is solved for bounds and for its best limit.
        own = replace(
            floor.problem, tolerance=problem.tolerance, stops_when_idle=problem.stops_when_idle
        )
        floors.append(floor._replace(problem=own))
    return _solve(problem, named, floors)


def rounding_notes(results: Sequence[ConstraintResult]) -> list[str]:
    """Return a sentence for each limit that a plan keeps only up to rounding."""
    return [
        f"The limit of {kept.name} leaves no room, so it is kept only up to rounding: the level is "
        f"beyond it by {abs(kept.level - kept.limit):.1g}."
        for kept in results
        if (kept.level > kept.limit if kept.side == "at_most" else kept.level < kept.limit)
    ]


def checked_constraints(constraints: object) -> Sequence[Constraint]:
    """Return the constraints as a list, or raise with the likely mistake."""
    if constraints is None:
        return []
    listed: list = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for each in listed:
        if not isinstance(each, Constraint):
            raise ValueError(
                "constraints must be a list such as [Constraint(ambiguity, at_most=budget)], and "
                f"has a {type(each).__name__}"
            )
    return listed


def _check_solvable(own: Problem, mdp: MDP) -> None:
    """Raise if no solver takes a constraint's problem, whether or not the constraint binds."""
    if not np.array_equal(own.mdp.available, mdp.available):
        raise ValueError("its set has −inf. To ban an action, give the MDP available=")
    level_maker(own.ambiguity)
    if isinstance(own.ambiguity, ConeSet):
        convex_kappa(own)


def _solve(
    problem: Problem, constraints: list[Constraint], floors: list[Floor]
) -> tuple[CertifiedResult, tuple[ConstraintResult, ...]]:
    finite = [number for number, floor in enumerate(floors) if floor.limit > -math.inf]
    try:
        found = solve(replace(problem, floors=tuple(floors[number] for number in finite)))
    except ProvenInfeasibleError as proof:
        raise _infeasible(constraints, floors, finite[proof.shares.argmax()]) from None
    prices = np.zeros(len(floors))
    if found.keeping is not None:
        prices[finite] = found.keeping.prices
    with no_time_limit():  # A level must be the one that ``Constraint.level`` gives.
        levels = [floor.problem.guarantee(found.occupancy) for floor in floors]
    results = [
        ConstraintResult(
            name=str(constraint.name),
            side=constraint.side,
            limit=_signed(constraint, floor.limit),
            level=_signed(constraint, level),
            shadow_price=float(price),
            epsilon=None if isinstance(constraint.ambiguity, Expectation) else constraint.epsilon,
        )
        for constraint, floor, level, price in zip(constraints, floors, levels, prices, strict=True)
    ]
    return found, tuple(results)


def _infeasible(constraints: list[Constraint], floors: list[Floor], index: int) -> InfeasibleError:
    """Return the error that blames one constraint, with its best limit beside the others."""
    blamed, floor = constraints[index], floors[index]
    side = blamed.side.replace("_", " ")
    claim = f"no policy keeps {blamed.name} {side} {_signed(blamed, floor.limit):.10g}"
    try:
        best, others = _solve(
            floor.problem,
            constraints[:index] + constraints[index + 1 :],
            floors[:index] + floors[index + 1 :],
        )
    except InfeasibleError as error:  # The others cannot be kept even without it.
        return error
    except NoGuaranteeError as error:
        message = f"{claim} together with the others. Its best limit is unknown: {error}"
        return InfeasibleError(message, str(blamed.name), None)
    if conflicts := [other.name for other in others if other.shadow_price]:
        claim += f" together with {' and '.join(conflicts)}"
    room = _ROOM * best.allowed_gap if best.value else 0.0  # A limit of zero is kept exactly.
    kept = _signed(blamed, best.value - max(float(room), 0))
    rounding = ROUND_FLOOR if blamed.at_most is None else ROUND_CEILING
    shown = float(Context(_DIGITS_SHOWN, rounding).create_decimal(repr(kept)))
    advice = f"The best limit that can be kept is {shown:g}"
    if not best.is_optimal:
        advice = f"A limit of {shown:g} can be kept, and no better one was found"
    return InfeasibleError(f"{claim}. {advice}", str(blamed.name), kept)


def _as_floor(constraint: Constraint, mdp: MDP) -> Floor:
    """Return the constraint as a lower limit: on a cost, that is one on its negative."""
    own = mdp.with_features(constraint.features, constraint.known_rewards)
    own, ambiguity = fitted_together(own, constraint.ambiguity)
    if constraint.at_most is not None:
        own = own.changed(feature_map=own.feature_map.scaled(np.full(mdp.n_pairs, -1.0)))
        if isinstance(constraint.ambiguity, Wasserstein):  # Its support goes by the features' sign.
            assert isinstance(ambiguity, Wasserstein)
            ball = ambiguity.changed(support=constraint.ambiguity.support)
            ambiguity = ball.for_features(own.feature_map)
    limit = _signed(constraint, getattr(constraint, constraint.side))
    return Floor(Problem(own, ambiguity, constraint.epsilon, DEFAULT_TOLERANCE), limit)


def _signed(constraint: Constraint, value: float) -> float:
    """Turn a value of the constraint's own return into one of the floor's, or back."""
    return value if constraint.at_most is None else 0.0 - value
