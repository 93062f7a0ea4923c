"""Presolve: run a solver on numbers of a size that it can handle, and judge it on the real ones.

A warm start shows what good policies collect. That centre is taken off all rewards, and dominated
actions are eliminated. Very low samples that remain are raised to a cutoff. That can only lift a
promise, so the solver's bound stays valid. It is also tight, unless the solver's policy leans on
a raised sample. In that case the cutoff is lowered and the solver runs again, as it does if less
turns out to be at stake than it was told.

A constraint may need an action that the objective dominates, so with constraints the rewards are
only centred. Each constraint's are centred on its limit, which makes that zero.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planners.ambiguity.sampled import SampleSet
from planners.arrays import Array, one_hot
from planners.core.clock import (
    OutOfTimeError,
    no_time_limit,
    require_time,
    seconds_left,
    share_of_time,
    time_limit,
)
from planners.core.mdp import MDP
from planners.errors import NoGuaranteeError
from planners.solvers.action_elimination import eliminate_actions
from planners.solvers.backward_induction import backward_induction
from planners.solvers.occupancies import policy_from
from planners.solvers.policy_iteration import policy_iteration
from planners.solvers.problem import Floor, Keeping, Problem, Reporter, SolverResult

logger = logging.getLogger(__name__)

Solver = Callable[[Problem], SolverResult]

# The cutoff's depth in each attempt, in units of the most that a detour could gain.
_CUTOFF_DEPTHS = (2.0, 2e3, 2e6, 2e9, math.inf)
# Sizes that lie this many times apart are worth acting on.
_FAR = 30
# Rewards that lie this many times apart are on different scales.
_OTHER_SCALE = 1e3
_WARM_START_ROUNDS = 4
# The policies that are evaluated after the solver returns, for which time is kept back.
_LAST_EVALUATIONS = 5
# In a constraint's unit: what is rounding, and what is rounding for each unit of its limit.
_ROUNDING, _LIMIT_ROUNDING = 1e-9, 1e-13
OUT_OF_TIME = "it reached the time limit"
NO_CLOSER = "the solver could not narrow the gap any further"


class CertifiedResult(NamedTuple):
    """A policy, with its flat occupancy and its promise as ``certify`` computes them."""

    policy: Array
    occupancy: Array
    value: float
    upper_bound: float
    #: The widest gap that counts as optimal.
    allowed_gap: float
    method: str
    #: Why the search stopped, unless it is optimal.
    reason: str
    keeping: Keeping | None = None

    @property
    def is_optimal(self) -> bool:
        return self.upper_bound - self.value <= self.allowed_gap


class WarmStart(NamedTuple):
    policy: Array
    occupancy: Array
    #: (S, A), under the rewards' lower bounds.
    advantages: Array
    #: What evaluating one policy takes.
    seconds: float
    #: A policy to return if time runs out, with its exact occupancy if that is known.
    fallback: tuple[Array, Array | None]


class _Reduction(NamedTuple):
    """A presolved problem, whose returns are ``offset`` lower than the real ones."""

    problem: Problem
    offset: float
    has_cutoff: bool


def solve_with_presolve(solve: Solver, given: Problem) -> CertifiedResult:
    """Return the best policy that ``solve`` finds by the deadline, with its value recomputed.

    Raises:
        OutOfTimeError: If the problem has floors or has dropped some, and time ran out too soon.
    """
    problem = replace(given.over_pairs(), floors=tuple(map(_centred, given.floors)))
    box = problem.features.box(*problem.ambiguity.box(problem.epsilon))
    # With floors a policy is worth nothing by itself, so none is evaluated past the deadline.
    must_finish = not (problem.floors or problem.dropped_floors)
    start, best = warm_start(problem, box[0], must_finish), _Best(given, problem)
    reserve = min(_LAST_EVALUATIONS * start.seconds, seconds_left() / 2)
    try:
        with time_limit(seconds_left() - reserve):
            _solve_until_settled(solve, problem, box, start, best)
    except NoGuaranteeError:
        if not best.has_policy:  # Otherwise only a second pass has failed.
            raise
    except OutOfTimeError:
        best.reason = OUT_OF_TIME
        if problem.floors:
            if not best.has_policy:
                raise
            return best.result()
        policy, occupancy = start.fallback
        with no_time_limit() if must_finish else nullcontext():
            occupancy = problem.mdp.occupancy(policy).ravel() if occupancy is None else occupancy
        best.offer(policy, occupancy)
    return best.result()


def _solve_until_settled(
    solve: Solver, problem: Problem, box: tuple[Array, Array], start: WarmStart, best: "_Best"
) -> None:
    """Offer ``best`` the solver's policies, presolving again while that may be what is amiss."""
    occupancy, tolerance = start.occupancy, problem.tolerance
    for depth in _CUTOFF_DEPTHS:
        reduction = _reduce(problem, occupancy, box, depth)
        unit, report = reduction.problem.unit, best.reporter(reduction.offset)
        found = solve(replace(reduction.problem, tolerance=tolerance, report=report))
        best.bound = min(best.bound, found.upper_bound + reduction.offset)
        best.method = found.method
        best.reason = (found.reason or NO_CLOSER) if seconds_left() else OUT_OF_TIME
        for candidate in _candidates(problem, found.policy, start, unit):
            if best.offer(candidate, keeping=found.keeping).is_optimal:
                return

        occupancy = best.result().occupancy
        needed = problem.tolerance * best.gap_scale / problem.scale(occupancy)
        was_too_loose = needed < 0.9 * tolerance
        was_too_coarse = problem.scale(occupancy) < unit / _FAR
        # A cutoff matters only if it made the solver's policy look better than it is.
        has_given_up = bool(found.reason) or not problem.wants_proof
        has_misled = reduction.has_cutoff and not (
            has_given_up and _is_faithful(reduction, problem, found.policy)
        )
        if not (seconds_left() and (was_too_loose or was_too_coarse or has_misled)):
            return
        logger.info("solving again, on the scale of the best policy so far")
        tolerance = min(tolerance, needed)
        if was_too_coarse:  # Its rounding, too, was on the wrong scale.
            best.bound = problem.trivial_bound()


def _is_faithful(reduction: _Reduction, problem: Problem, policy: Array) -> bool:
    """Return whether presolve left this policy's promise as it was."""
    occupancy = problem.mdp.occupancy(policy).ravel()
    presolved = reduction.problem.guarantee(occupancy) + reduction.offset
    return abs(presolved - problem.guarantee(occupancy)) <= problem.target_gap(occupancy)


class _Best:
    """The best policy and the lowest bound so far."""

    def __init__(self, given: Problem, problem: Problem) -> None:
        """Promises are those of the problem as it was ``given``, to the last bit."""
        self._given, self._problem = given, problem
        self._best: tuple[Array, Array, float] | None = None
        self._keeping: Keeping | None = None
        self.method, self.reason = "policy-iteration", OUT_OF_TIME
        self.bound = problem.trivial_bound()

    @property
    def has_policy(self) -> bool:
        return self._best is not None

    def reporter(self, offset: float) -> Reporter:
        """Return a reporter that keeps each bound, in case the solver never returns."""

        def report(value: float, bound: float) -> None:
            self.bound = min(self.bound, bound + offset)
            self._problem.report(value + offset, self.bound)

        return report

    def offer(
        self, policy: Array, occupancy: Array | None = None, keeping: Keeping | None = None
    ) -> CertifiedResult:
        """Keep ``policy`` if it is the best so far, and return the best."""
        if occupancy is None:
            occupancy = self._problem.mdp.occupancy(policy).ravel()
        value = self._given.guarantee(occupancy)
        if self._best is None or value > self._best[2]:
            self._best, self._keeping = (policy, occupancy, value), keeping
            self._spread = self._problem.scale(occupancy)
            self.gap_scale = self._given.gap_scale(occupancy, value)
        return self.result()

    def result(self) -> CertifiedResult:
        assert self._best is not None
        value = self._best[2]
        if self._keeping is not None and self._keeping.allowances.any():
            bound = max(self.bound, value)  # Breaking a floor by rounding may beat the bound.
        else:
            bound = _checked_bound(self.bound, value, self._spread, self.method)
        # A gap that is finer than the last digit of the value or the rewards proves nothing.
        rounding = math.ulp(value) + math.ulp(self._spread)
        allowed_gap = self._problem.tolerance * self.gap_scale - rounding
        return CertifiedResult(
            *self._best, bound, allowed_gap, self.method, self.reason, self._keeping
        )


def _checked_bound(bound: float, value: float, spread: float, method: str) -> float:
    """Return the bound, raised to ``value`` if only rounding puts it below."""
    if not bound >= value - 1e-5 * spread - 1e-13 * abs(value):
        raise RuntimeError(
            f"{method} gave the bound {bound}, below its own policy's promise {value}. This is "
            "a bug; please report it with the instance"
        )
    return max(float(bound), value)


def warm_start(problem: Problem, reward_lower: Array, must_finish: bool) -> WarmStart:
    """Return a decent policy for the rewards' lower bounds, in a quarter of the time at most.

    With ``must_finish``, one policy is evaluated however long that takes.
    """
    mdp = problem.mdp
    table = np.where(mdp.available, reward_lower.reshape(mdp.shape), -np.inf)
    began, allowed = time.perf_counter(), seconds_left()
    greedy = np.where(mdp.allowed, table, -np.inf).argmax(axis=-1)
    policy = one_hot(greedy.ravel(), mdp.n_actions).reshape(mdp.allowed.shape)
    with no_time_limit() if must_finish else nullcontext():
        occupancy, is_exact = _rough_occupancy(mdp, policy)
        # A rough occupancy takes about a quarter of an exact one's sweeps.
        seconds = (time.perf_counter() - began) * (1 if is_exact else 4)
        if (
            must_finish and not is_exact and allowed < 20 * seconds
        ):  # It may be all that is returned.
            occupancy, is_exact = mdp.occupancy(policy).ravel(), True
    fallback = policy, occupancy if is_exact else None
    start = WarmStart(policy, occupancy, table - table.max(axis=1)[:, None], seconds, fallback)
    if np.ptp(reward_lower) <= _OTHER_SCALE * float(problem.deviations.min()):
        return start  # All rewards are on one scale, whichever of them are collected.
    if mdp.horizon is not None:
        return _by_backward_induction(mdp, reward_lower, start)
    with share_of_time(0.25):
        return _improved(problem, reward_lower, start)


def _improved(problem: Problem, reward_lower: Array, start: WarmStart) -> WarmStart:
    """Take a few steps of policy iteration, each time around what the last policy earns."""
    mdp, actions = problem.mdp, start.policy.argmax(axis=1)
    for _ in range(_WARM_START_ROUNDS):
        if seconds_left() < 3 * start.seconds:
            break
        centre, unit = problem.spread(start.occupancy)
        try:
            response = policy_iteration(mdp, reward_lower - centre, unit / 100, actions, 3)
            start = start._replace(advantages=response.advantages)
            if np.array_equal(actions, response.actions):
                break
            actions, policy = response.actions, response.policy()
            occupancy, is_exact = _rough_occupancy(mdp, policy)
        except OutOfTimeError:
            break
        fallback = (policy, occupancy) if is_exact else start.fallback
        start = start._replace(policy=policy, occupancy=occupancy, fallback=fallback)
        if problem.scale(occupancy) > unit / 2 and response.advantages.max() < unit:
            break
    return start


def _by_backward_induction(mdp: MDP, reward_lower: Array, start: WarmStart) -> WarmStart:
    """Take the scale from the best policy for the lower bounds, if there is time to find it."""
    if seconds_left() < 8 * start.seconds:
        return start
    return start._replace(occupancy=backward_induction(mdp, reward_lower).occupancy(mdp))


def _rough_occupancy(mdp: MDP, policy: Array) -> tuple[Array, bool]:
    """Return an occupancy that is good enough to show the scale, and whether it is exact."""
    if mdp.horizon is not None:
        return mdp.occupancy(policy).ravel(), True
    chain = mdp.chain(policy)
    return (chain.occupancy(mdp.initial, 1e-3)[:, None] * policy).ravel(), not chain.is_swept


def _reduce(
    problem: Problem, occupancy: Array, box: tuple[Array, Array], depth: float
) -> _Reduction:
    """Presolve around what ``occupancy`` collects. ``box`` bounds each pair's reward."""
    mdp, ambiguity = problem.mdp, problem.ambiguity
    centre, unit = problem.spread(occupancy)
    lower, upper, counted = box[0] - centre, box[1] - centre, mdp.available.ravel()
    collected = float(lower.min(where=occupancy > 1e-14, initial=0))
    # Near the end of a horizon, an action that loses in the long run may be the best.
    may_eliminate = mdp.horizon is None and not problem.floors
    if may_eliminate and max(-upper[counted].min(), lower[counted].max()) > _FAR * unit:
        kept, visited = eliminate_actions(mdp, lower, upper, collected)
        counted = (kept & visited[:, None]).ravel()
        if not np.array_equal(kept, mdp.available):
            mdp = mdp.changed(kept=kept)
    tops = problem.centres + problem.deviations - centre
    gain = (tops.max(where=counted, initial=0) + unit) * mdp.criterion.effective_horizon
    drop = max(depth * float(gain), -collected)
    has_cutoff = isinstance(ambiguity, SampleSet) and mdp.features is None and not problem.floors
    has_cutoff = has_cutoff and -lower[counted].min() > _FAR * drop
    if has_cutoff:
        ambiguity = ambiguity.floored(centre - drop - mdp.known_rewards)
    ambiguity, features = ambiguity.recentred(mdp.feature_map, centre, ~counted, problem.epsilon)
    start = np.where(mdp.available, occupancy.reshape(mdp.shape), -1).argmax(axis=1)
    mdp = mdp.changed(feature_map=features)
    reduced = replace(problem, mdp=mdp, ambiguity=ambiguity, unit=unit, start=start)
    return _Reduction(reduced, centre, has_cutoff)


def _centred(floor: Floor) -> Floor:
    """Return a floor with its limit taken off its rewards, in a unit of its own."""
    require_time()
    problem, mdp = floor.problem.over_pairs(), floor.problem.mdp
    lower, _ = problem.features.box(*problem.ambiguity.box(problem.epsilon))
    safest = warm_start(problem, lower, must_finish=False).occupancy
    # A tiny budget makes a tiny unit. If the limit is just what the safest policy pays, only the
    # other rewards show the scale.
    unit, spread = problem.distance_to(safest, floor.limit), problem.scale(safest)
    if unit <= 10 * _LIMIT_ROUNDING * max(spread, abs(floor.limit)):
        unit = spread
    ambiguity, features = problem.ambiguity.recentred(
        problem.features, floor.limit, ~mdp.available.ravel(), problem.epsilon
    )
    problem = replace(
        problem, mdp=mdp.changed(feature_map=features), ambiguity=ambiguity, unit=unit
    )
    return Floor(problem, 0.0, _ROUNDING + _LIMIT_ROUNDING * abs(floor.limit) / unit)


def _candidates(problem: Problem, policy: Array, start: WarmStart, unit: float) -> Iterator[Array]:
    """Yield the solver's policy, then that without traces of ruinous actions, then the start."""
    yield policy
    if problem.floors:
        return
    mdp = problem.mdp
    ruinous = start.advantages < -_OTHER_SCALE * unit
    if mdp.horizon is None and policy[ruinous].any():
        yield policy_from(mdp, np.where(ruinous, 0, policy), start.policy)
    yield start.policy
