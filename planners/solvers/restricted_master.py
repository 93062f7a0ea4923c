"""The master problem for one cone and no floors: maximise μᵀρ − κσ(ρ) over mixtures ρ.

Each face of the simplex has a closed form, so this is many times faster than a conic solver.
"""

import math

import numpy as np

from planners.arrays import Array
from planners.solvers.conic_level import ConicLevel
from planners.solvers.goal import Dual, Goal
from planners.solvers.master import Master
from planners.solvers.mixture import Column


class RestrictedMaster(Master):
    """κσ is smoothed to √(κ²σ² + δ²), so that a riskless optimum has a gradient too."""

    @staticmethod
    def takes(goal: Goal) -> bool:
        level = goal.levels[0]
        return len(goal.levels) == 1 and isinstance(level, ConicLevel) and level.tail is None

    def improve(self, columns: list[Column], target_gap: float) -> None:
        mixture = self.mixture
        mixture.add(columns)
        smoothing = max(target_gap / 8, 1e-150)  # It costs at most itself.
        if len(mixture.weights) > 1:
            mixture.reweight(self._best_weights(smoothing))
        mean, latent = mixture.image[0], mixture.image[1:]
        risk = math.sqrt(latent @ latent)
        self.value = float(mean - risk)
        # This attack lies in the unit ball whatever the rounding in the weights.
        self.dual = Dual(np.ones(1), [latent / -math.hypot(risk, smoothing)])

    def _best_weights(self, smoothing: float) -> Array:
        mixture, latent = self.mixture, self.mixture.image[1:]
        risk = math.hypot(math.sqrt(latent @ latent), smoothing)
        # Differences from the current point keep their precision as the columns converge.
        steps = mixture.images - mixture.image
        unit = max(float(np.abs(steps[:, 1:]).max(initial=0)), risk)
        steps /= unit
        gains, moves = steps[:, 0], steps[:, 1:]
        return _best_weights(
            gains,
            moves @ latent / unit,
            moves @ moves.T,
            (risk / unit) ** 2,
            (smoothing / unit) ** 2,
            mixture.weights,
        )


def _best_weights(
    gains: Array, cross: Array, gram: Array, variance: float, floor: float, weights: Array
) -> Array:
    """Maximise gᵀw − σ(w) over the simplex, where σ² = variance + 2 crossᵀw + wᵀ gram w ≥ floor.

    An active-set method. On a face the optimum is w₀ + σ w₁, where w₀ has the least variance α and
    w₁ solves the same system for the gains. There σ² = α + βσ², which gives σ in closed form.
    """
    size = len(gains)
    system = np.ones((size + 1, size + 1))
    system[:size, :size] = gram + np.diag(1e-12 * gram.diagonal() + 1e-28)
    system[size, size] = 0
    sides = np.zeros((size + 1, 2))
    sides[:size, 0], sides[:size, 1], sides[size, 0] = -cross, gains, 1
    active = np.ones(size + 1, dtype=bool)

    def deviation(point: Array) -> float:
        return math.sqrt(max(variance + float(point @ (2 * cross + gram @ point)), floor))

    for _ in range(3 * size):
        solution = np.zeros((size + 1, 2))
        try:
            solution[active] = np.linalg.solve(system[active][:, active], sides[active])
        except np.linalg.LinAlgError:
            break
        safest, tilt = solution[:size].T
        beta = tilt @ gains
        bounded = beta < 1
        step = (
            safest + deviation(safest) / math.sqrt(1 - beta) * tilt - weights if bounded else tilt
        )
        falling = np.flatnonzero(step < 0)
        room = weights[falling] / -step[falling]
        if falling.size and (not bounded or room.min() < 1):
            leaving = falling[room.argmin()]
            weights = np.maximum(weights + room.min() * step, 0)
            weights[leaving], active[leaving] = 0, False
            continue
        weights = np.maximum(weights + step, 0)
        slopes = gains - (cross + gram @ weights) / deviation(weights)
        outside = np.where(active[:size], -np.inf, slopes)
        if outside.max() <= slopes @ weights + 1e-14:
            break
        active[outside.argmax()] = True
    return weights
