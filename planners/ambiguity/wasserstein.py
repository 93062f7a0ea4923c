"""Balls around the empirical distribution, in the order-1 Euclidean Wasserstein distance."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy

from planners.ambiguity import transport
from planners.ambiguity.base import SUPPORTS, RiskCurve
from planners.ambiguity.sampled import SampleSet
from planners.arrays import Array, Indices, Mask, Matrix
from planners.core.clock import OutOfTimeError
from planners.core.distributions import Atoms, Distribution
from planners.core.features import FeatureMap
from planners.core.mdp import MDP
from planners.validation import checks
from planners.validation.reward_space import RewardSpace


@dataclass(frozen=True, eq=False)
class Wasserstein(SampleSet):
    """Every distribution that moves the samples by a mean Euclidean distance of at most ``radius``.

    Args:
        samples: (H, k) observed reward vectors; without features, (H, S, A) too.
        radius: In the reward vector's units. Radius 0 promises the sample quantile.
        support: ``"full"``, or ``"nonnegative"`` if no entry can be below zero.

    Raises:
        ValueError: If the samples are empty or not numbers, or another argument is invalid.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> round(plan(mdp, Wasserstein([[4, 6], [6, 4]], radius=0.01)).value, 2)
        4.93
    """

    radius: float
    support: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("support", self.support, SUPPORTS)
        self.set_fields(radius=checks.number("radius", self.radius, 0, ends="[)"))

    @cached_property
    def faulty(self) -> Mask:
        negative = self.support == "nonnegative" and self.samples.min(axis=0) < 0
        return negative | ~np.isfinite(self.samples).all(axis=0)

    def fault(self, entry: int) -> str:
        column = self.samples[:, entry]
        if not np.isfinite(column).all():
            return super().fault(entry)
        return (
            f"is negative ({column.min():.6g}) in row {column.argmin()}, but nonnegative support "
            "needs nonnegative samples; use support='full'"
        )

    @property
    def budget(self) -> float:
        """θH: the total distance over which samples may be moved."""
        return self.radius * len(self.samples)

    @property
    def is_clipped(self) -> bool:
        """Whether moved samples must stay nonnegative."""
        return self.support == "nonnegative" and self.radius > 0

    def tail_weights(self, epsilon: float) -> Array:
        """Return the weights of the lowest samples that the adversary must bring down."""
        mass = transport.tail_mass(len(self.samples), epsilon)
        # With nothing to move, exactly εH failures are allowed, so one more sample has to fail.
        return transport.tail_weights(mass if self.radius > 0 else math.floor(mass) + 1)

    @cached_property
    def deviations(self) -> Array:
        return super().deviations + self.radius

    def longest_move(self, epsilon: float) -> float:
        """Return the furthest that the budget can take one sample."""
        return self.budget / self.tail_weights(epsilon)[-1]

    def fitted(self, mdp: MDP) -> Self:
        return super().fitted(mdp).for_features(mdp.feature_map)

    def for_features(self, features: FeatureMap) -> Self:
        """Return the set with the support that matters for features of this sign."""
        if not self.is_clipped or features.is_nonnegative:
            return self
        if features.matrix.max() > 0:
            raise ValueError(
                "Wasserstein with support='nonnegative' does not take features of both signs. Use "
                "support='full', whose promise holds for nonnegative weights too"
            )
        return self.changed(support="full")  # Every weight is a cost, so none is moved down.

    def fitted_to_any_features(self, space: RewardSpace) -> Self:
        if self.is_clipped:
            raise ValueError(
                "Wasserstein with support='nonnegative' needs a table, to know the features' "
                "signs. Use support='full', whose promise holds for nonnegative weights too"
            )
        return super().fitted_to_any_features(space)

    def box(self, epsilon: float) -> tuple[Array, Array]:
        (lower, upper), reach = super().box(epsilon), self.longest_move(epsilon)
        return np.maximum(lower - reach, 0 if self.is_clipped else -np.inf), upper + reach

    def free_shift(self, epsilon: float) -> Array:
        if self.support == "full":
            return self.centres
        # Zero must stay out of the adversary's reach, or else stay where it is.
        return np.maximum(self.samples.min(axis=0) - 2 * self.longest_move(epsilon), 0)

    def rough_guarantee(self, psi: Array, epsilon: float) -> float:
        weights, returns = self.tail_weights(epsilon), self.samples @ psi
        budget = self.budget * float(np.linalg.norm(psi))
        level = float(transport.water_level(returns, weights, budget))
        return max(level, 0.0) if self.is_clipped else level

    def guarantee(self, psi: Array, epsilon: float) -> float:
        level = self.rough_guarantee(psi, epsilon)
        if not self.is_clipped or not psi.any():
            return level
        weights, returns = self.tail_weights(epsilon), self.samples @ psi
        surplus = partial(self._surplus, psi, returns, weights)
        # The cost is zero from the kth return upwards, and the margin absorbs its rounding.
        highest = float(np.partition(returns, len(weights) - 1)[len(weights) - 1]) * (1 + 1e-9)
        try:
            if surplus(level) <= 1e-12 * self.budget:
                return level
            root = scipy.optimize.brentq(surplus, level, highest, xtol=2e-15 * highest)
        except OutOfTimeError:
            return level
        # Twice the root's tolerance, to be on its safe side.
        return max(level, root - 4e-15 * highest)

    def risk_curve(self, rows: Matrix) -> RiskCurve:
        returns = np.sort(rows @ self.samples.T, axis=1)
        budgets = self.budget * np.sqrt((rows * rows).sum(axis=1))
        rounding = 1e-15 * np.abs(returns[:, returns.shape[1] // 2, None])

        def curve(threshold: Array | float) -> Array:
            margins = returns - np.reshape(threshold, (-1, 1))
            below = np.mean(margins < -rounding, axis=1)
            if not self.radius:
                return below
            return np.where(budgets > 0, transport.movable_share(margins, budgets), below)

        return curve

    def risk(self, psi: Array, threshold: float) -> float:
        if not self.is_clipped or not psi.any():
            return super().risk(psi, threshold)
        if threshold <= 0:
            return 0.0
        moves = transport.clipped_moves(self.samples, psi, psi, threshold)
        costs = np.sort(np.linalg.norm(moves, axis=1))
        return float(transport.movable_share(costs[None], np.array([self.budget]))[0])

    def falls_short(self, psi: Array, epsilon: float, level: float) -> bool:
        """Return whether the clipped promise is at most ``level``, with no root to find."""
        if not self.is_clipped or level < 0:
            return False
        returns = self.samples @ psi
        return self._surplus(psi, returns, self.tail_weights(epsilon), level) <= 0

    def attack(self, psi: Array, epsilon: float) -> tuple[Indices, Array]:
        """Return the samples that the adversary picks, cheapest first, and each one's move."""
        level = self.guarantee(psi, epsilon)
        count = len(self.tail_weights(epsilon))
        return self._cheapest_moves(psi, self.samples @ psi, count, level)

    def gradient(self, psi: Array, epsilon: float) -> Array:
        """Return the mean of the moved samples, each weighted by its marginal transport cost."""
        chosen, moves = self.attack(psi, epsilon)
        weights = self.tail_weights(epsilon)
        weights[:-1] *= moves[:-1].any(axis=1)
        if self.is_clipped and moves.any():
            # A move is min(ξ, λψ), and its length grows with the threshold at the rate λ / length.
            lengths, counted = np.linalg.norm(moves, axis=1), psi > 0
            rates = np.max(moves[:, counted] / psi[counted], axis=1)
            weights *= np.divide(rates, lengths, out=np.zeros(len(rates)), where=lengths > 0)
        return weights @ (self.samples[chosen] - moves) / weights.sum()

    def worst_distribution(self, psi: Array, epsilon: float) -> Distribution:
        masses = np.ones(len(self.samples))
        if self.radius == 0:
            return Atoms(self.samples, masses / len(masses))
        chosen, moves = self.attack(psi, epsilon)
        weights = self.tail_weights(epsilon)
        masses[chosen] -= weights
        points = np.vstack([self.samples, self.samples[chosen] - moves])
        masses = np.append(masses, weights)
        return Atoms(points[masses > 0], masses[masses > 0] / len(self.samples))

    def _surplus(self, psi: Array, returns: Array, weights: Array, level: float) -> float:
        """Return what breaking ``level`` costs beyond the budget."""
        _, moves = self._cheapest_moves(psi, returns, len(weights), level)
        return float(weights @ np.linalg.norm(moves, axis=1)) - self.budget

    def _cheapest_moves(
        self, psi: Array, returns: Array, count: int, level: float
    ) -> tuple[Indices, Array]:
        norm = np.linalg.norm(psi) or 1.0
        straight = np.maximum(returns - level, 0) / norm
        chosen = transport.lowest(returns, count)
        moves = np.outer(straight[chosen], psi / norm)
        if not self.is_clipped or np.all(moves <= self.samples[chosen]):
            return chosen, moves
        moves = transport.clipped_moves(self.samples[chosen], psi, psi, level)
        # Clipping only lengthens a move, so samples that start further away cannot be cheaper.
        rivals = np.flatnonzero(straight < np.linalg.norm(moves, axis=1).max())
        rivals = np.setdiff1d(rivals, chosen, assume_unique=True)
        more = transport.clipped_moves(self.samples[rivals], psi, psi, level)
        chosen, moves = np.append(chosen, rivals), np.vstack([moves, more])
        cheapest = transport.lowest(np.linalg.norm(moves, axis=1), count)
        return chosen[cheapest], moves[cheapest]
