"""Complementary pairs: a primal and a dual point inside a cone, whose product is to go to zero.

A pair's Newton equation is written ``dual step = target − scaling(primal step)``. For the orthant
the scaling multiplies by dual / primal. For the second-order cone it is W⁻², where W is the scaling
of Nesterov and Todd (1997).
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from planners.arrays import Array


class Step(NamedTuple):
    primal: Array
    dual: Array


class Pair(ABC):
    #: How many products it counts for, when the gap is shared out among all pairs.
    degree: int

    def __init__(self, primal: Array, dual: Array) -> None:
        self.primal, self.dual = primal, dual

    @abstractmethod
    def corrected_target(self, affine: Step, product: float) -> Array:
        """Return Mehrotra's target, which aims at ``product`` and allows for the affine step."""

    @abstractmethod
    def shrinkage(self, point: Array, change: Array) -> float:
        """Return 1 over the longest step that stays in the cone, or at most 0 if all do."""


class Orthant(Pair):
    def __init__(self, primal: Array, dual: Array) -> None:
        super().__init__(primal, dual)
        self.degree = len(primal)

    def corrected_target(self, affine: Step, product: float) -> Array:
        return (product - affine.primal * affine.dual) / self.primal - self.dual

    def shrinkage(self, point: Array, change: Array) -> float:
        return -float((change / point).min())


class SecondOrderCone(Pair):
    """The vectors whose first entry is at least the length of the rest."""

    degree = 1

    def __init__(self, primal: Array, dual: Array) -> None:
        super().__init__(primal, dual)
        primal_size, dual_size = math.sqrt(_determinant(primal)), math.sqrt(_determinant(dual))
        primal, dual = primal / primal_size, dual / dual_size
        #: W is η times the hyperbolic rotation that takes (1, 0) to this point.
        self.axis = (primal + _reflected(dual)) / math.sqrt(2 + 2 * primal @ dual)
        self.eta = math.sqrt(primal_size / dual_size)

    def corrected_target(self, affine: Step, product: float) -> Array:
        first, second = self._unscale(affine.primal), self._scale(affine.dual)
        excess = first[0] * second + second[0] * first
        excess[0] = first @ second - product
        return -self.dual - self._unscale(_jordan_divide(excess, self._scale(self.dual)))

    def shrinkage(self, point: Array, change: Array) -> float:
        size = math.sqrt(_determinant(point))
        seen = _rotated(_reflected(point / size), change)
        return float(math.sqrt(seen[1:] @ seen[1:]) - seen[0]) / size

    def _scale(self, vector: Array) -> Array:
        return self.eta * _rotated(self.axis, vector)

    def _unscale(self, vector: Array) -> Array:
        return _rotated(_reflected(self.axis), vector) / self.eta


def _determinant(vector: Array) -> float:
    length = math.sqrt(vector[1:] @ vector[1:])
    return float((vector[0] - length) * (vector[0] + length))


def _reflected(vector: Array) -> Array:
    reflected = -vector
    reflected[0] = vector[0]
    return reflected


def _rotated(axis: Array, vector: Array) -> Array:
    """Apply the hyperbolic rotation that takes (1, 0) to ``axis``."""
    inner = axis[1:] @ vector[1:]
    rotated = vector + (vector[0] + inner / (1 + axis[0])) * axis
    rotated[0] = axis[0] * vector[0] + inner
    return rotated


def _jordan_divide(vector: Array, by: Array) -> Array:
    """Invert the cone's Jordan product."""
    head = (by[0] * vector[0] - by[1:] @ vector[1:]) / _determinant(by)
    quotient = (vector - head * by) / by[0]
    quotient[0] = head
    return quotient
