"""The best policy so far, which the searches for a Wasserstein plan share."""

import numpy as np

from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array
from planners.solvers.approximation import best_approximation
from planners.solvers.best_response import BestResponse, best_response
from planners.solvers.concave import Solution
from planners.solvers.mixture import Column
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.pieces import Piece, piece_near


class Incumbent:
    """A column, with its ψ, its known part and its exact promise."""

    def __init__(
        self, problem: Problem[Wasserstein], column: Column, solution: Solution | None = None
    ) -> None:
        """``solution`` is the last concave problem's, whose columns the next one starts from."""
        self._problem, self.solution = problem, solution
        self._take(column, problem.guarantee(column.occupancy))

    @classmethod
    def graduated(cls, problem: Problem[Wasserstein], first_stage: int = 0) -> "Incumbent":
        """Start from the graduated method's policy."""
        found = best_approximation(problem, [Piece(problem, stage=first_stage)])
        return cls(problem, found.column(), found)

    def offer(self, column: Column) -> bool:
        """Keep ``column`` if it is better, and return whether by a useful amount."""
        value = self._value_if_better(column.occupancy)
        is_useful = value > self.value + self.target_gap / 10
        if value > self.value:
            self._take(column, value)
        return is_useful

    def climb(self, piece: Piece | None = None) -> None:
        """Take the best of the pieces that follow ``piece``, by default the incumbent's own."""
        piece, previous = piece or piece_near(self._problem, self.occupancy), self.solution
        if previous is not None:
            previous = previous._replace(columns=[self.column, *previous.columns])
        self.solution = found = best_approximation(self._problem, [piece], previous)
        if self._value_if_better(found.occupancy) > self.value:
            self.offer(found.column())

    def _value_if_better(self, occupancy: Array) -> float:
        """Return the promise, or minus infinity if that is quick to rule out."""
        ball, epsilon = self._problem.ambiguity, self._problem.epsilon
        psi = self._problem.features.feature_expectations(occupancy)
        known = float(self._problem.features.known_part(occupancy))
        if ball.falls_short(psi, epsilon, self.value - known):
            return -np.inf
        return ball.guarantee(psi, epsilon) + known

    def _take(self, column: Column, value: float) -> None:
        self.column, self.occupancy, self.value = column, column.occupancy, value
        self.psi = self._problem.features.feature_expectations(self.occupancy)
        self.known = float(self._problem.features.known_part(self.occupancy))
        self.target_gap = self._problem.target_gap(self.occupancy)


def respond(
    problem: Problem[Wasserstein], reward: Array, start: BestResponse | None = None
) -> BestResponse:
    """Return the best response to a reward for each pair."""
    accuracy = problem.tolerance * problem.unit / 20
    return best_response(problem.mdp, reward, accuracy, start or problem.start)
