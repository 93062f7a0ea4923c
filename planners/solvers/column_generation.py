"""Column generation (Dantzig and Wolfe, 1960), the one loop that solves every goal.

The master mixes the policies found so far, and its dual gives a reward for each pair. The best
response to that reward is both a bound and a new policy, or *column*. For one level and no floors
this is simplicial decomposition (von Hohenbalken, 1977). Only products with the transitions and the
levels' data are needed, so it scales to millions of states.

It tails off where the best policy mixes very many deterministic ones. Newton steps put that off,
and the whole program takes over once the gaps show that it would finish sooner.
"""

import logging
import math
import time
from contextlib import suppress

from planners.arrays import Array
from planners.core.clock import OutOfTimeError, seconds_left
from planners.solvers.best_response import BestResponse, best_response
from planners.solvers.conic_master import ConicMaster
from planners.solvers.goal import Dual, Goal
from planners.solvers.master import Master
from planners.solvers.mixture import Column, column_of
from planners.solvers.newton_step import newton_column
from planners.solvers.policy_iteration import MAX_ITERATIONS, StationaryResponse
from planners.solvers.problem import Problem
from planners.solvers.restricted_master import RestrictedMaster
from planners.solvers.whole_program import WholeProgram

logger = logging.getLogger(__name__)

_ROUNDS_BEFORE_NEWTON = 4
# The fewest rounds that show a rate of convergence, and the rounds with no gain that are a stall.
_ROUNDS_FOR_A_RATE, _ROUNDS_FOR_A_STALL = 3, 30
# On a small MDP, the whole program takes about as long as this many rounds.
_ROUNDS_A_SMALL_PROGRAM = 12
# A round takes as long as a whole program whose step has this many operations for each entry of
# the round's arrays. It takes several times that if the chain mixes too slowly to be swept.
_OPERATIONS_AN_ENTRY, _SLOW_MIXING = 110, 8
# An entry of the master's program counts for this many, since a solver goes over it many times.
_MASTER_ENTRY = 50
# A floor must hold for the exact occupancy, so its columns' error must be under its margin.
_FLOOR_ERROR = 1e-11


class ColumnGeneration:
    """A search on one goal.

    Attributes:
        master: It holds the best mixture so far.
        response: The last best response.
        bound: The lowest proven bound on the goal.
        dual: The dual that gave this bound.
        method: The name of the algorithm that had the last word.
    """

    def __init__(
        self, problem: Problem, goal: Goal, first: Column, response: BestResponse, bound: float
    ) -> None:
        """Start from a column that keeps the floors, and the ``bound`` of the goal's first dual."""
        self.problem, self._goal = problem, goal
        kind = RestrictedMaster if RestrictedMaster.takes(goal) else ConicMaster
        self.master: Master = kind(goal, first)
        self.response, self.bound, self.dual = response, bound, self.master.dual
        self.method = "columns"
        self._whole = WholeProgram(goal)
        #: What turning the mixture into a policy will take.
        self._seconds_to_finish = 0.0
        self._mixes_slowly = False

    def run(self, columns: list[Column], prefers_whole_program: bool = False) -> None:
        """Search until the gap is closed, no method can narrow it, or time is up."""
        with suppress(OutOfTimeError):
            if not (prefers_whole_program or self._columns_are_futile()):
                self.master.improve(columns, self.target_gap())
                self._generate(may_hand_over=True)
                if self._is_finished() or self._breaks_a_dropped_floor():
                    return
                if self._whole.operations == math.inf:
                    return
                logger.info("the whole program takes over from column generation")
            if not self._solve_whole_program():
                self.master.improve([], self.target_gap())
                self._generate(may_hand_over=False)

    def target_gap(self) -> float:
        """Return the gap between the value and the bound at which the search stops."""
        return self.problem.target_gap(self.master.mixture.occupancy)

    def first_accuracy(self) -> float:
        """Return the error, in the goal's unit, at which a whole program's point is first tried."""
        return self.target_gap() / self._goal.unit / 3

    def is_settled(self, target_gap: float) -> bool:
        """Return whether the search has found out what it was run for."""
        return self.bound - self.master.value <= target_gap

    def _is_finished(self, target_gap: float | None = None) -> bool:
        target_gap = self.target_gap() if target_gap is None else target_gap
        return self.is_settled(target_gap) or seconds_left() <= self._seconds_to_finish

    def _breaks_a_dropped_floor(self) -> bool:
        occupancy = self.master.mixture.occupancy
        return any(floor.slack(occupancy) < 0 for floor in self.problem.dropped_floors)

    def _generate(self, may_hand_over: bool) -> None:
        """Add columns until the search is finished or stalls, or the whole program is quicker."""
        problem, master, mdp = self.problem, self.master, self.problem.mdp
        # Averaging the floors' prices holds back Newton steps, which a horizon does not have.
        may_average = mdp.horizon is not None or not problem.floors
        gaps: list[float] = []
        n_iterations = 2  # Early responses only give directions, so they need not be exact.
        began, oscillates, near = time.perf_counter(), False, master.mixture.occupancy
        while True:
            target = self.target_gap()
            reward = self._goal.reward(master.dual)
            # If the duals oscillate, each is averaged with the best so far (Wentges, 1997).
            query = master.dual.averaged(self.dual) if oscillates else master.dual
            asked = self._goal.reward(query) if oscillates else reward
            gap = min(self.bound - master.value, self._goal.unit)
            has_gained = self._respond(query, asked, target, gap, n_iterations)
            n_iterations = min(2 * n_iterations, MAX_ITERATIONS)
            oscillates |= may_average and not has_gained and bool(gaps)
            gaps.append(self.bound - master.value)
            if self._is_finished(target):
                return
            if len(gaps) > _ROUNDS_FOR_A_STALL and gaps[-1] >= gaps[-_ROUNDS_FOR_A_STALL]:
                return
            if len(gaps) % _ROUNDS_FOR_A_RATE == 0 and self._breaks_a_dropped_floor():
                return
            seconds_a_round = (time.perf_counter() - began) / len(gaps)
            if may_hand_over and self._should_hand_over(gaps, target, seconds_a_round):
                return

            started = time.perf_counter()
            columns = [column_of(mdp, self.response, column_error(problem), near)]
            near = columns[0].occupancy
            if isinstance(self.response, StationaryResponse):
                self._mixes_slowly |= self.response.chain.is_factorised
                if len(gaps) > _ROUNDS_BEFORE_NEWTON and (own := master.curvatures()) is not None:
                    step = newton_column(problem, master.mixture, reward, own, self.response)
                    columns.append(step)
            else:
                # Each column that is used must be evaluated once more, step by step.
                n_used = (master.mixture.weights > 0).sum()
                self._seconds_to_finish = n_used * (time.perf_counter() - started)
            master.improve(columns, target)

    def _respond(
        self, dual: Dual, reward: Array, target: float, gap: float, n_iterations: int
    ) -> bool:
        """Find the best response to a dual's reward, and return whether it lowered the bound.

        Its error is a small share of the ``target``, or of the ``gap`` while that is wide.
        """
        mdp, last = self.problem.mdp, self.response
        is_swept = isinstance(last, StationaryResponse) and last.chain.is_swept
        accuracy = max(target / 10, gap / 1000) if is_swept else target / 10
        self.response = best_response(mdp, reward, accuracy, last, n_iterations, gap / 30)
        has_gained = self.response.bound < self.bound
        if has_gained:
            self.bound, self.dual = self.response.bound, dual
        self.problem.report(self.master.value, self.bound)
        return has_gained

    def _should_hand_over(self, gaps: list[float], target: float, seconds_a_round: float) -> bool:
        """Return whether the rounds that seem to be left would outlast the whole program.

        That is decided by counts and not by a clock, so that a plan is reproducible.
        """
        if len(gaps) < _ROUNDS_FOR_A_RATE:
            return False
        speed = _SLOW_MIXING if self._mixes_slowly else 1
        n_rounds = self._rounds_of_algebra() / speed
        if n_rounds * seconds_a_round > seconds_left():
            return False
        # Under a horizon, the whole program also loops over the steps many times.
        n_steps = self.problem.mdp.horizon or 1
        n_rounds += _ROUNDS_A_SMALL_PROGRAM / speed + n_steps / (2 * len(self._goal.levels))
        # Early gaps say little of the later rate, so a share of those rounds is always spent.
        if len(gaps) <= n_rounds / 4:
            return False
        return len(gaps) > 2 * n_rounds or _rounds_left(gaps, target) > n_rounds

    def _rounds_of_algebra(self) -> float:
        """Return about how many rounds take as long as the whole program's linear algebra."""
        mdp = self.problem.mdp
        entries = mdp.transitions.nnz + (3 + len(self._goal.levels)) * mdp.n_pairs
        entries = (mdp.horizon or 1) * entries + _MASTER_ENTRY * self.master.n_entries
        return self._whole.operations / (_OPERATIONS_AN_ENTRY * entries)

    def _columns_are_futile(self) -> bool:
        """Return whether the master alone would cost about as much as the whole program."""
        if not any(level.is_always_large for level in self._goal.levels):
            return False
        # Only a horizon makes the whole program much larger than such a level.
        most_rounds = math.inf if self.problem.mdp.horizon is None else _ROUNDS_A_SMALL_PROGRAM
        return self._rounds_of_algebra() < most_rounds

    def _solve_whole_program(self) -> bool:
        """Take the whole program's policy and bound, and return whether they finish the search."""
        self.method = "interior-point"
        with self._whole.threads():
            for found in self._whole.solutions(self.first_accuracy()):
                target = self.target_gap()
                if found.dual is not None:
                    reward = self._goal.reward(found.dual)
                    self._respond(found.dual, reward, target, 0, MAX_ITERATIONS)
                raw, *cleaned = self._whole.columns(found, self.response.actions)
                self.master.offer(raw)
                for column in cleaned:
                    self.master.offer(column, allowed_loss=target / 10)
                # The target is half the tolerance, so this is still inside it.
                if self._is_finished(1.5 * self.target_gap()):
                    return True
        return False


def column_error(problem: Problem) -> float:
    """Return the most by which a column's occupancy may be off in all."""
    return _FLOOR_ERROR if problem.floors else problem.tolerance / 100


def _rounds_left(gaps: list[float], target: float) -> float:
    """Extrapolate the gap's recent geometric decline to ``target``."""
    recent = min(max(len(gaps) // 3, 3), len(gaps) - 1)
    rate = math.log(gaps[-1 - recent] / gaps[-1]) / recent
    return math.log(gaps[-1] / max(target, 1e-300)) / max(rate, 1e-3)
