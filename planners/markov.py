"""The two linear systems of a discounted Markov chain P.

Values solve V = r + γPV, and the state occupancy solves d = (1 − γ)p₀ + γPᵀd. Small chains are
solved densely. Large ones are swept while that converges fast, as it does on well-mixed graphs
whose factors would fill in. Otherwise they are factorised, which suits lines and grids.
"""

from typing import Any

import numpy as np
import scipy
from scipy import sparse

from planners.arrays import Array

DENSE_STATES = 150
_SWEEPS_PER_CHECK = 8
_MAX_SWEEPS = 400
_OCCUPANCY_ERROR = 1e-13


class Chain:
    """A transition matrix (dense or CSR) with its discount."""

    def __init__(self, matrix: Any, discount: float) -> None:
        self._step = matrix * discount
        self._discount = discount
        self._factors: Any = None
        #: Set once a sparse solve has taken many sweeps, or a factorisation.
        self.mixes_slowly = False
        self.is_dense = isinstance(matrix, np.ndarray)
        if self.is_dense:
            self._system = np.eye(len(matrix)) - self._step

    def occupancy(self, initial: Array) -> Array:
        """The normalised discounted distribution over states."""
        source = (1 - self._discount) * initial
        if self.is_dense:
            return np.maximum(np.linalg.solve(self._system.T, source), 0)
        # An L1 residual r bounds the error by r / (1 − γ); rounding sets the floor.
        target = max(_OCCUPANCY_ERROR * (1 - self._discount), 1e-15)
        return np.maximum(self._solve(source, initial, target, transposed=True), 0)

    def values(self, reward: Array, guess: Array, residual: float) -> Array:
        """Unnormalised values, with a Bellman residual of about ``residual`` or less."""
        if self.is_dense:
            return np.linalg.solve(self._system, reward)
        values = self._solve(reward, guess, residual, transposed=False)
        # Sweeps only level the residual. A constant shift removes what is left.
        level = reward + self._step @ values - values
        return values + (level.max() + level.min()) / (2 * (1 - self._discount))

    def spread(self, inflow: Array) -> Array:
        """(I − γPᵀ)⁻¹ times the columns of ``inflow``, by a direct method."""
        if self.is_dense:
            return np.linalg.solve(self._system.T, inflow)
        return self._factorised().solve(inflow, trans="T")

    def _factorised(self) -> Any:
        if self._factors is None:
            identity = sparse.eye_array(self._step.shape[0], format="csc")
            self._factors = scipy.sparse.linalg.splu(identity - self._step.tocsc())
        return self._factors

    def _solve(self, source: Array, guess: Array, target: float, *, transposed: bool) -> Array:
        step = self._step.T if transposed else self._step
        if self._factors is None:
            solution, n_sweeps = _sweep(step, source, guess, target, transposed)
            self.mixes_slowly |= solution is None or n_sweeps > _MAX_SWEEPS // 2
            if solution is not None:
                return solution
        return self._factorised().solve(source, trans="T" if transposed else "N")


def _sweep(
    step: Any, source: Array, point: Array, target: float, use_sum: bool
) -> tuple[Array | None, int]:
    """The fixed point and the sweeps taken; None once the rate shows it to be out of reach."""
    last_error = np.inf
    for done in range(_SWEEPS_PER_CHECK, _MAX_SWEEPS + 1, _SWEEPS_PER_CHECK):
        for _ in range(_SWEEPS_PER_CHECK):
            previous, point = point, step @ point
            point += source
        change = point - previous
        error = np.abs(change).sum() if use_sum else np.ptp(change)
        if error <= (target if use_sum else max(target, 4e-15 * np.abs(point).max())):
            return point, done
        checks_left = (_MAX_SWEEPS - done) / _SWEEPS_PER_CHECK
        if done > 3 * _SWEEPS_PER_CHECK and error * (error / last_error) ** checks_left > target:
            break
        last_error = error
    return None, done
