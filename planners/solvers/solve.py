"""From a problem as the user gave it to a result whose every figure has been recomputed.

With floors, the problem is first solved without them, since that is cheap and may keep them all.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from planners.arrays import Array, sums_by
from planners.core.clock import OutOfTimeError, no_time_limit, seconds_left, share_of_time
from planners.errors import NoGuaranteeError
from planners.solvers import search
from planners.solvers.mixture import blended_policy
from planners.solvers.presolve import CertifiedResult, Solver, solve_with_presolve
from planners.solvers.problem import Keeping, Problem, ProvenInfeasibleError, report_nothing
from planners.solvers.reductions import normalized
from planners.solvers.tight_limits import without_tight_floors

# The share of the time for finding out whether the floors bind at all.
_FREE_SHARE = 0.4
# The shares of the safe policy that are mixed in, in turn, until each recomputed level holds.
_SAFE_SHARES = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
# A floor that ``tight_limits`` has removed may be broken by these shares of its rewards' spread and
# of its limit, which evaluating the policy may lose to rounding.
_ROUNDING, _LIMIT_ROUNDING = 1e-9, 1e-14
# The share of the way to the unconstrained plan at which a limit with no room is priced.
_LOOSENING = 1e-4


def solve(problem: Problem, solver: Solver = search.solve) -> CertifiedResult:
    """Return the best policy found by the deadline. With floors, the result has their prices.

    Only a problem without floors can have another ``solver`` than the default.

    Raises:
        ProvenInfeasibleError: If it is proven that no policy keeps the floors.
        NoGuaranteeError: If none was found that does.
    """
    if not problem.floors:
        with no_time_limit():  # Without the normalised problem, there is nothing to return.
            normal = _Normalised(problem)
        return normal.recomputed(solve_with_presolve(solver, normal.problem))
    try:
        return _Normalised(problem).solve_with_floors()
    except OutOfTimeError:
        raise search.none_found(is_out_of_time=True) from None


class _Normalised:
    """Solves a problem with normalised returns, and recomputes each result in the given ones."""

    def __init__(self, given: Problem) -> None:
        self._given = given
        self.problem, self._factor = normalized(given)

    def solve_with_floors(self) -> CertifiedResult:
        floors = self.problem.floors
        free = replace(self.problem, floors=(), report=report_nothing)
        with share_of_time(_FREE_SHARE):
            trial = replace(free, wants_proof=False, dropped_floors=floors)
            quick = solve_with_presolve(search.solve, trial)
        if (kept := self._if_floors_hold(quick)) is None:
            return self._with_binding_floors(quick)
        if kept.is_optimal or not free.wants_proof:
            return kept
        thorough = solve_with_presolve(search.solve, free)
        kept = _with_bound(kept, self._factor * thorough.upper_bound)
        with suppress(NoGuaranteeError, OutOfTimeError):
            rival = self._if_floors_hold(thorough) or self._with_binding_floors(thorough)
            kept = _better(rival, kept)
        return kept

    def recomputed(self, found: CertifiedResult, is_exact: bool = True) -> CertifiedResult:
        """Return a result in the given units, as ``certify`` computes them.

        ``is_exact`` says that its occupancy is its policy's in the normalised problem's own MDP.
        """
        if is_exact and self.problem is self._given:
            return found
        if is_exact and not self._given.mdp.criterion.is_episodic:
            occupancy = self._factor * found.occupancy
        else:
            with no_time_limit():
                occupancy = self._given.mdp.occupancy(found.policy).ravel()
        value = self._given.guarantee(occupancy)
        return found._replace(
            occupancy=occupancy,
            value=value,
            upper_bound=max(self._factor * found.upper_bound, value),
            allowed_gap=self._factor * found.allowed_gap,
        )

    def _if_floors_hold(self, free: CertifiedResult) -> CertifiedResult | None:
        """Return a result that was found without the floors, unless it breaks one."""
        if self.problem is not self._given and not _keeps_floors(self.problem, free):
            return None  # This saves evaluating the policy again.
        result, zeros = self.recomputed(free), np.zeros(len(self.problem.floors))
        is_kept = _keeps_floors(self._given, result)
        return result._replace(keeping=Keeping(result.policy, zeros, zeros)) if is_kept else None

    def _with_binding_floors(self, free: CertifiedResult) -> CertifiedResult:
        """Solve the problem, given that its best policy without the floors breaks one."""
        found, has_room = self._solve(self.problem)
        assert found.keeping is not None
        if not has_room:
            prices = self._prices_with_room(found, free)
            found = found._replace(keeping=found.keeping._replace(prices=prices))
        return self._kept_exactly(_with_bound(found, free.upper_bound))

    def _solve(self, problem: Problem) -> tuple[CertifiedResult, bool]:
        """Return a result for normalised floors, and whether they all leave room."""
        n_floors = len(problem.floors)
        if not seconds_left():
            raise OutOfTimeError
        reduced, places = without_tight_floors(problem)
        try:
            found = solve_with_presolve(search.solve, reduced)
        except ProvenInfeasibleError as proof:
            raise ProvenInfeasibleError(sums_by(places, proof.shares, n_floors)) from None
        keeping = Keeping(found.policy, np.zeros(n_floors), np.zeros(n_floors))
        for number in set(range(n_floors)) - set(places):
            own, limit, _ = problem.floors[number]
            spread = found.occupancy @ np.abs(own.centres - limit)
            keeping.allowances[number] = _ROUNDING * spread + _LIMIT_ROUNDING * abs(limit)
        if found.keeping is not None:
            keeping.prices[places] = found.keeping.prices
            keeping.allowances[places] = found.keeping.allowances
            keeping = keeping._replace(safe_policy=found.keeping.safe_policy)
        has_room = reduced.mdp is problem.mdp and not keeping.allowances[places].any()
        return found._replace(keeping=keeping), has_room

    def _prices_with_room(self, found: CertifiedResult, free: CertifiedResult) -> Array:
        """Return the prices at slightly looser limits, since one with no room has no price."""
        shortfalls = np.array([-floor.slack(free.occupancy) for floor in self.problem.floors])
        gain = free.upper_bound - found.value
        if gain <= 2 * found.allowed_gap:
            return 0 * shortfalls
        steps = _LOOSENING * np.abs(shortfalls)
        pairs = zip(self.problem.floors, steps, strict=True)
        floors = tuple(floor._replace(limit=floor.limit - step) for floor, step in pairs)
        looser = replace(self.problem, floors=floors, report=report_nothing, wants_proof=False)
        with suppress(NoGuaranteeError, OutOfTimeError):
            keeping = self._solve(looser)[0].keeping
            assert keeping is not None
            return keeping.prices
        # With no time for that, the mean gain on the way to the unconstrained plan will do.
        return np.divide(gain, shortfalls, out=0 * shortfalls, where=shortfalls > 0)

    def _kept_exactly(self, found: CertifiedResult) -> CertifiedResult:
        """Return the result in the given units, with a little of the safe policy if it needs it."""
        assert found.keeping is not None
        safe_policy, _, allowances = found.keeping
        result, shares = self.recomputed(found, is_exact=False), iter(_SAFE_SHARES)
        while not _keeps_floors(self._given, result, self._factor * allowances):
            if (share := next(shares, None)) is None:
                raise search.none_found(is_out_of_time=False)
            with no_time_limit():
                policy = blended_policy(self.problem.mdp, found.policy, safe_policy, share)
            result = self.recomputed(found._replace(policy=policy), is_exact=False)
        return result


def _keeps_floors(problem: Problem, found: CertifiedResult, allowances: Array | float = 0) -> bool:
    slacks = np.array([floor.slack(found.occupancy) for floor in problem.floors])
    return bool(np.all(slacks >= -allowances))


def _better(first: CertifiedResult, second: CertifiedResult) -> CertifiedResult:
    best = max(first, second, key=lambda found: found.value)
    return _with_bound(best, min(first.upper_bound, second.upper_bound))


def _with_bound(found: CertifiedResult, bound: float) -> CertifiedResult:
    """Return the result with another proven bound, if that is lower."""
    return found._replace(upper_bound=max(min(found.upper_bound, bound), found.value))
