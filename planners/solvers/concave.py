"""Maximise a concave level above floors, in the two phases of the simplex method.

Phase one finds a policy that keeps every floor with room to spare, or shows that there is none.
Phase two maximises the objective from there. With no floors, only phase two is left.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planners.arrays import Array
from planners.core.clock import no_time_limit
from planners.core.markov import DENSE_STATES
from planners.solvers.best_response import BestResponse, best_response
from planners.solvers.column_generation import ColumnGeneration, column_error
from planners.solvers.goal import Dual, Goal
from planners.solvers.levels import Level
from planners.solvers.mixture import Column, column_of, mixed_policy
from planners.solvers.problem import Problem, report_nothing

# Phase one stops at this slack, in a floor's unit.
_PLENTY = 1e-3
# Programs ask for this slack, so that their own error does not break a floor.
_MARGIN = 1e-9


class Solution(NamedTuple):
    """A mixture of columns, with a dual and the bound that it gives on the ``goal``.

    If phase one has failed, the goal is that phase's, and has no floors. A bound under zero then
    shows that no policy keeps these levels.
    """

    goal: Goal
    is_feasible: bool
    #: With floors, the first has the most room of those that were found.
    columns: list[Column]
    weights: Array
    occupancy: Array
    response: BestResponse
    bound: float
    dual: Dual
    method: str

    def policy(self) -> Array:
        # The mixture cannot tell good actions from bad in states that it hardly visits.
        return self._policy(self.weights, 1e-15 if self.goal.floors else 1e-7)

    def column(self) -> Column:
        """Return the mixture as one column."""
        has_steps = self.columns[0].policy is not None
        return Column(self.occupancy, self.policy() if has_steps else None)

    def safe_policy(self) -> Array:
        return self._policy(np.eye(1, len(self.weights))[0], 1e-15)

    def _policy(self, weights: Array, negligible: float) -> Array:
        mdp = self.goal.levels[0].problem.mdp
        with no_time_limit():  # Column generation has left time for this.
            return mixed_policy(mdp, self.columns, weights, self.response, negligible)


def maximise(
    problem: Problem, objective: Level, floors: Sequence[Level], previous: Solution | None = None
) -> Solution:
    """Return the best mixture found by the deadline.

    Args:
        problem: It gives the MDP, the tolerance and the reporter.
        objective: The level to maximise.
        floors: The levels of the problem's floors.
        previous: The solution for similar levels, whose columns are likely to help.
    """
    goal, bound = Goal([objective]), np.inf
    if previous is None:
        response = _first_response(problem, goal)
        columns, bound = [column_of(problem.mdp, response, column_error(problem))], response.bound
        problem.report(-np.inf, bound)
    else:
        columns, response = previous.columns, previous.response
    if floors:
        start = _phase_one(problem, floors, columns, response)
        if not start.is_feasible:
            return start
        goal, response = _with_floors(problem, objective, start), start.response
        columns = [start.column(), *columns]
    search = ColumnGeneration(problem, goal, columns[0], response, bound)
    search.run(columns[1:], previous is not None and previous.method != "columns")
    return _solution(search, is_feasible=True)


def _first_response(problem: Problem, goal: Goal) -> BestResponse:
    """It only gives a direction, so it need not be exact."""
    mdp, reward = problem.mdp, goal.reward(goal.first_dual())
    accuracy = problem.unit * (0.01 if mdp.n_states > DENSE_STATES else problem.tolerance / 50)
    return best_response(mdp, reward, accuracy, problem.start, max_iterations=2)


class _PhaseOne(ColumnGeneration):
    """Maximises the least slack, until it has half of the most that there can be."""

    def target_gap(self) -> float:
        return max(self.master.value, self.master.goal.unit * _roundings(self.problem).min() / 10)

    def first_accuracy(self) -> float:
        return 0.1  # An early point may well have room already.

    def is_settled(self, target_gap: float) -> bool:
        goal = self.master.goal
        has_plenty = self.master.value >= _PLENTY * goal.unit
        is_refuted = refutes(self.problem, self.bound / goal.unit)
        return has_plenty or is_refuted or super().is_settled(target_gap)


def refutes(problem: Problem, bound: float) -> bool:
    """Return whether a bound on the floors' least slack is under zero by more than rounding."""
    return bool(bound < -_roundings(problem).max() / 4)


def _roundings(problem: Problem) -> Array:
    return np.array([floor.rounding for floor in problem.floors])


def _slacks(floors: Sequence[Level], occupancy: Array) -> Array:
    return np.array([level.value(level.image(occupancy)) / level.unit for level in floors])


def _phase_one(
    problem: Problem, floors: Sequence[Level], columns: list[Column], response: BestResponse
) -> Solution:
    own = replace(floors[0].problem, floors=problem.floors, report=report_nothing)
    search = _PhaseOne(own, Goal(floors), columns[0], response, np.inf)
    if not search.is_settled(0):
        search.run(columns[1:])
    is_kept = _slacks(floors, search.master.mixture.occupancy) >= -_roundings(problem) / 2
    is_refuted = refutes(problem, search.bound / floors[0].unit)
    return _solution(search, is_feasible=bool(is_kept.all()) and not is_refuted)


def _with_floors(problem: Problem, objective: Level, start: Solution) -> Goal:
    """Return phase two's goal. Only a floor with no room may be broken, and only by rounding."""
    floors, roundings = start.goal.objectives, _roundings(problem)
    slacks = _slacks(floors, start.occupancy)
    has_room = slacks > roundings / 100
    aims = np.where(has_room, np.minimum(slacks / 1000, _MARGIN), -roundings / 2)
    return Goal([objective], floors, aims, np.where(has_room, 0, roundings))


def _solution(search: ColumnGeneration, is_feasible: bool) -> Solution:
    mixture = search.master.mixture
    return Solution(
        search.master.goal,
        is_feasible,
        mixture.columns,
        mixture.weights,
        mixture.occupancy,
        search.response,
        search.bound,
        search.dual,
        search.method,
    )
