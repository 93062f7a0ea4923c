"""The nonlinear terms of a level, as the interior-point method sees them.

Each term has variables of its own, which form one complementary pair. They are tied to the
occupancy by the term's *image* of it, such as the samples' returns. Given a step in that image and
one in its level's multiplier, the term's Newton equations fix its own step. So its variables
never enter the large linear system, which needs only the term's Hessian.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from planners.arrays import Array
from planners.core.covariance import FactorCovariance
from planners.core.features import FeatureMap
from planners.solvers.interior_point.cones import Orthant, Pair, SecondOrderCone, Step
from planners.solvers.interior_point.factorisations import Compression


class Hessian(NamedTuple):
    """diag(``diagonal``) + ``plus`` @ ``plus``.T − ``minus`` @ ``minus``.T, over the pairs."""

    diagonal: Array
    plus: Array
    minus: Array


class Term(ABC):
    """``value`` and ``reward`` are linear, so they apply to a step as they do to a point."""

    @abstractmethod
    def start(self, occupancy: Array, multiplier: float, product: float) -> Pair:
        """Return a first pair, whose entries have products of at least about ``product``."""

    @abstractmethod
    def value(self, occupancy: Array, primal: Array) -> float:
        """Return what the term adds to its level."""

    @abstractmethod
    def attack(self, dual: Array) -> Array:
        """Return the term's part of an attack, times the level's multiplier."""

    @abstractmethod
    def reward(self, dual: Array) -> Array:
        """Return what that part adds to each pair's reward."""

    @abstractmethod
    def hessian(self, pair: Pair) -> Hessian:
        """Return by how much the reward falls for a step in the occupancy."""

    @abstractmethod
    def image(self, occupancy: Array) -> Array:
        """Return what the term's variables must match."""

    @abstractmethod
    def mismatch(self, occupancy: Array, primal: Array) -> Array:
        """Return what the term's variables lack of that image."""

    def image_step(self, pair: Pair, occupancy: Array, amounts: Array) -> Array:
        """Return the image of a step in the occupancy.

        ``amounts`` are minus the step's products with the Hessian's ``plus``, as the linear system
        has found them.
        """
        return self.image(occupancy)

    @abstractmethod
    def step(self, pair: Pair, image: Array, multiplier: float, target: Array) -> Step:
        """Return the pair's step, for these steps in the image and the multiplier."""


class NormTerm(Term):
    """−t, where (t, Lᵀρ) is in the second-order cone. The dual is the multiplier, and then u."""

    def __init__(self, covariance: FactorCovariance) -> None:
        self._covariance = covariance
        factors = covariance.factors
        self._factors = factors if isinstance(factors, np.ndarray) else factors.toarray()

    def start(self, occupancy: Array, multiplier: float, product: float) -> Pair:
        latent = self._covariance.to_latent(occupancy)
        height = 2 * np.linalg.norm(latent) + product / multiplier
        return SecondOrderCone(np.append(height, latent), np.append(multiplier, 0 * latent))

    def value(self, occupancy: Array, primal: Array) -> float:
        return -float(primal[0])

    def attack(self, dual: Array) -> Array:
        return dual[1:]

    def reward(self, dual: Array) -> Array:
        return self._covariance.from_latent(dual[1:])

    def hessian(self, pair: Pair) -> Hessian:
        assert isinstance(pair, SecondOrderCone)
        along = math.sqrt(_flatness(pair)) * self._covariance.from_latent(pair.axis[1:])
        diagonal = self._covariance.diagonal / pair.eta**2
        return Hessian(diagonal, self._factors / pair.eta, along[:, None] / pair.eta)

    def image(self, occupancy: Array) -> Array:
        return self._covariance.to_latent(occupancy)

    def mismatch(self, occupancy: Array, primal: Array) -> Array:
        return np.zeros(len(primal) - 1)  # Each step copies the image.

    def step(self, pair: Pair, image: Array, multiplier: float, target: Array) -> Step:
        assert isinstance(pair, SecondOrderCone)
        flatness, head, tail, latent = _flatness(pair), pair.axis[0], pair.axis[1:], image
        along, missing = flatness * (tail @ latent), target[0] - multiplier
        primal, dual = np.empty(len(target)), np.empty(len(target))
        primal[0], primal[1:] = flatness * pair.eta**2 * missing / 2 + head * along, latent
        turn = flatness * head * missing + along / pair.eta**2
        dual[0], dual[1:] = multiplier, target[1:] + turn * tail - latent / pair.eta**2
        return Step(primal, dual)


def _flatness(pair: SecondOrderCone) -> float:
    return 2 / (2 * float(pair.axis[0]) ** 2 - 1)


class TailTerm(Term):
    """e − Σ sᵢ / m, where each sample's return is e + pᵢ − sᵢ, with p, s ≥ 0.

    The primal is (p, s). The dual is (q, λ/m − q), where λ is the multiplier and q sums to λ.
    """

    def __init__(self, samples: Array, features: FeatureMap, mass: float) -> None:
        self._samples, self._features, self._mass = samples, features, mass
        self._size, self._mean = len(samples), features.uncertain(samples.mean(axis=0))
        #: From the columns of the last Hessian back to the samples.
        self._compression: Compression | None = None

    def start(self, occupancy: Array, multiplier: float, product: float) -> Pair:
        returns = self.image(occupancy)
        above = returns - np.sort(returns)[int(self._mass)]
        margin = float(returns.std()) + product * self._mass / multiplier
        primal = np.append(np.maximum(above, 0), np.maximum(-above, 0)) + margin
        shares = np.full(self._size, multiplier / self._size)
        return Orthant(primal, np.append(shares, multiplier / self._mass - shares))

    def value(self, occupancy: Array, primal: Array) -> float:
        excess, shortfall = primal[: self._size].sum(), primal[self._size :].sum()
        edge = self._mean @ occupancy + (shortfall - excess) / self._size
        return float(edge - shortfall / self._mass)

    def attack(self, dual: Array) -> Array:
        return dual[: self._size]

    def reward(self, dual: Array) -> Array:
        return self._features.uncertain(dual[: self._size] @ self._samples)

    def image(self, occupancy: Array) -> Array:
        return self._samples @ self._features.feature_expectations(occupancy)

    def mismatch(self, occupancy: Array, primal: Array) -> Array:
        edges = self.image(occupancy) - primal[: self._size] + primal[self._size :]
        return edges - edges.mean()

    def hessian(self, pair: Pair) -> Hessian:
        weights = _weights(pair)
        root = np.sqrt(weights)[:, None] * (self._samples - weights @ self._samples / weights.sum())
        if self._features.matrix is not None:  # A few features give the Hessian a low rank.
            self._compression = Compression(root)
            root = self._compression.rows
        plus = self._features.uncertain(root).T
        return Hessian(np.zeros(len(plus)), plus, plus[:, :0])

    def image_step(self, pair: Pair, occupancy: Array, amounts: Array) -> Array:
        # Near the tail's edge a huge weight would multiply the rounding in a sample's return.
        # The amounts give that return as the dual equations need it, and leave a tiny mismatch.
        weights, returns = _weights(pair), self.image(occupancy)
        if self._compression is not None:
            amounts = self._compression.expanded(amounts)
        implied = weights @ returns / weights.sum() - amounts / np.sqrt(weights)
        return np.where(weights > 1, implied, returns)

    def step(self, pair: Pair, image: Array, multiplier: float, target: Array) -> Step:
        ratios, targets = (pair.primal / pair.dual).reshape(2, -1), target.reshape(2, -1)
        weights, returns = 1 / (ratios[0] + ratios[1]), image
        pull = ratios[0] * targets[0] - ratios[1] * (targets[1] - multiplier / self._mass) - returns
        edge = (multiplier - weights @ pull) / weights.sum()
        shares = weights * (pull + edge)
        dual = np.append(shares, multiplier / self._mass - shares)
        excess, shortfall = ratios * (targets - dual.reshape(2, -1))
        # Of p and s, the larger follows from the smaller, whose own equation has less rounding.
        is_above = ratios[0] > ratios[1]
        excess = np.where(is_above, shortfall + returns - edge, excess)
        shortfall = np.where(is_above, shortfall, excess - returns + edge)
        return Step(np.append(excess, shortfall), dual)


def _weights(pair: Pair) -> Array:
    """Return by how much each sample's q falls as its return rises."""
    return 1 / (pair.primal / pair.dual).reshape(2, -1).sum(axis=0)
