"""Column generation's master problem: the best mixture of the policies found so far."""

from abc import ABC, abstractmethod

import numpy as np

from planners.arrays import Array
from planners.solvers.goal import Dual, Goal
from planners.solvers.mixture import Column, Mixture

# A floor that is broken by so little, in its unit, is kept up to rounding.
_ROUNDING = 1e-13


class Master(ABC):
    """A mixture that keeps the goal's floors.

    The first column must keep them. It always stays, and a mixture that breaks a floor slightly
    is repaired by moving towards it.

    Attributes:
        value: The goal's objective at the mixture.
        dual: The prices and attacks under which no mixture of the columns does better.
        n_entries: The size of the last program that it gave to a solver.
    """

    n_entries = 0

    def __init__(self, goal: Goal, first: Column) -> None:
        self.goal = goal
        images = [level.image(first.occupancy) for level in goal.levels]
        ends = np.cumsum([len(image) for image in images])
        #: Where each level's image lies in a column's.
        self.parts = list(map(slice, [0, *ends[:-1]], ends))
        self.mixture = Mixture(
            goal.levels[0].problem.mdp,
            self._image,
            first,
            np.concatenate(images),
            n_pinned=int(bool(goal.floors)),
            n_needed=self.n_columns_needed(),
        )
        self.value, slacks = self._assess(self.mixture.image)
        self._first_slacks = np.maximum(slacks, 0)
        self.dual: Dual = goal.first_dual()

    @abstractmethod
    def improve(self, columns: list[Column], target_gap: float) -> None:
        """Add columns, and move to the best mixture of them all, to well within ``target_gap``."""

    def offer(self, column: Column, allowed_loss: float = 0.0) -> None:
        """Move to this one column, unless that loses more than ``allowed_loss``."""
        self.mixture.add([column])
        size = len(self.mixture.weights)
        weights, value = self.repaired(np.eye(1, size, size - 1)[0])
        if value >= self.value - allowed_loss:
            self.mixture.reweight(weights)
            self.value = value

    def images(self) -> list[Array]:
        """Return the mixture's image for each level."""
        return [self.mixture.image[part] for part in self.parts]

    def curvatures(self) -> Array | None:
        """Return the diagonal of minus the Lagrangian's Hessian, if any level gives its own."""
        terms = [
            price * own
            for level, price, image in zip(
                self.goal.levels, self.dual.prices, self.images(), strict=True
            )
            if (own := level.curvatures(self.mixture.occupancy, image)) is not None
        ]
        return np.sum(terms, axis=0) if terms else None

    def n_columns_needed(self) -> int:
        """Return how many columns to keep, however much memory they take."""
        return 3

    def _image(self, occupancy: Array) -> Array:
        return np.concatenate([level.image(occupancy) for level in self.goal.levels])

    def _assess(self, image: Array) -> tuple[float, Array]:
        """Return the objective, and how far each floor is from being broken, in its unit."""
        goal, n_objectives = self.goal, len(self.goal.objectives)
        pairs = zip(goal.levels, self.parts, strict=True)
        values = np.array([level.value(image[part]) / level.unit for level, part in pairs])
        value = goal.unit * float(values[:n_objectives].min())
        return value, values[n_objectives:] + goal.allowances

    def repaired(self, weights: Array) -> tuple[Array, float]:
        """Return the weights, moved towards the first column until they keep every floor.

        Also returns the objective there.
        """
        weights = weights / weights.sum()
        value, slacks = self._assess(weights @ self.mixture.images)
        broken = slacks < -_ROUNDING
        if not broken.any():
            return weights, value
        # Each level is concave, so it is at least the same mixture of the two ends' levels.
        shares = -slacks[broken] / (self._first_slacks[broken] - slacks[broken])
        share = min(2 * float(shares.max()), 1)
        weights = (1 - share) * weights + share * np.eye(1, len(weights))[0]
        return weights, self._assess(weights @ self.mixture.images)[0]
