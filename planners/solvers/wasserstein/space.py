"""Coordinates x for branching, in which ψ and the known part of the return are linear.

A coordinate may stand for several columns, which are then *merged*: each linear function gets the
largest of their slopes. That overestimates it, and is exact where the coordinate is zero.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from planners.arrays import Array, Indices, Mask
from planners.solvers.mixture import Column


@dataclass(frozen=True, eq=False)
class Space(ABC):
    #: ψ at x = 0, and how it changes along each column.
    origin: Array
    directions: Array
    #: The same for the known part.
    known: float
    known_slopes: Array
    #: The first column of each coordinate.
    starts: Indices
    #: Every policy has 0 ≤ x ≤ limits.
    limits: Array

    @property
    def merged(self) -> Mask:
        return np.diff(self.starts, append=self.directions.shape[1]) > 1

    @abstractmethod
    def halfspaces(self) -> tuple[Array, Array]:
        """Return those known so far. Every policy has ``constants + slopes @ x >= 0``."""

    @abstractmethod
    def is_feasible(self, x: Array, radii: Array) -> Mask:
        """Return which points, each the rough optimum of a box, are about feasible."""

    @abstractmethod
    def column_near(self, x: Array, floor: float) -> Column | None:
        """Return a policy at or near x, or perhaps None if it is under ``floor``."""

    def largest(self, slopes: Array) -> Array:
        """Reduce slopes along the columns to the largest along each coordinate."""
        return np.maximum.reduceat(slopes, self.starts, axis=-1)

    def slopes(self, vectors: Array) -> Array:
        """Return, for each row z, slopes with zᵀψ ≤ zᵀψ₀ + slopesᵀx."""
        return self.largest(vectors @ self.directions)

    def returns(self, vectors: Array) -> tuple[Array, Array]:
        """Return, for each row z, a constant and slopes above the whole return under z."""
        slopes = self.largest(vectors @ self.directions + self.known_slopes)
        return vectors @ self.origin + self.known, slopes

    def psi(self, x: Array) -> Array:
        """Return ψ at x, with the merged columns unused."""
        return self.origin + np.where(self.merged, 0, x) @ self.directions[:, self.starts].T
