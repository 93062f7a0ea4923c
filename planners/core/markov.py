"""The two linear systems of a discounted Markov chain P.

Values solve V = r + γPV, and the state occupancy solves d = (1 − γ)p₀ + γPᵀd. Small chains are
solved densely. Large ones are swept while that converges fast, as it does on well-mixed graphs.
Otherwise they are factorised, which suits lines and grids. Where the factors would fill in, a
Krylov method is tried first, for a share of the time that they would take.
"""

from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from planners.arrays import Array, Matrix
from planners.core.clock import require_time
from planners.core.threads import one_thread

#: Up to so many states, a dense solve is fastest.
DENSE_STATES = 150
#: The total error in an occupancy that counts as none.
EXACT = 1e-13
# The least residuals that rounding allows: an occupancy's sum, and relative to the largest value.
_OCCUPANCY_ROUNDING, _VALUE_ROUNDING = 1e-15, 4e-15
# Value iteration checks its residual so often, and judges its rate once that has settled.
_SWEEPS_PER_CHECK, _SETTLING_SWEEPS, _MAX_SWEEPS = 8, 24, 400
# Up to so many states, or to so wide a front, fill-in costs little.
_FEW_STATES, _NARROW_FRONT = 1_000, 100
# From so many states on, a sweep costs far more than updating a few of them does.
_MANY_STATES = 100_000
# At most this share of the states counts as few. An outlier is so many times the others' largest.
_FEW, _OUTLIER = 0.03, 4
# A hub has so many times the mean degree.
_HUB_DEGREE = 20
#: SuperLU's options that are several times faster on grids, but quadratic in a hub's degree. The
#: system needs no pivoting.
ORDER_FOR_GRIDS: dict[str, object] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
# Rough seconds, which choose between a factorisation and BiCGSTAB. The first costs so much for
# each state, by the front's width, and for the dense block of that width.
_SECONDS_PER_STATE = {"narrow": 7e-7, "wide": 3e-6}
_SECONDS_PER_WIDTH_CUBED = 3e-9
_SECONDS_PER_KRYLOV_STEP, _SECONDS_PER_KRYLOV_ENTRY = 1e-4, 3e-8
# With fewer steps BiCGSTAB is not worth trying. One run gains at most this factor, and restarts.
_MIN_KRYLOV_STEPS, _MIN_KRYLOV_TOLERANCE = 150, 1e-8


class Chain:
    """A transition matrix (dense or CSR) with its discount."""

    def __init__(self, matrix: Matrix, discount: float) -> None:
        self._step = matrix * discount
        self._discount = discount
        self._factors: scipy.sparse.linalg.SuperLU | None = None
        self.is_dense = isinstance(matrix, np.ndarray)
        if self.is_dense:
            self._system = np.eye(len(matrix)) - self._step

    @property
    def is_factorised(self) -> bool:
        """Whether it is sparse, and sweeps were too slow for it."""
        return self._factors is not None

    @property
    def is_swept(self) -> bool:
        """Whether its solves are only as accurate as they are asked to be."""
        return not (self.is_dense or self.is_factorised)

    def occupancy(self, initial: Array, error: float = EXACT, guess: Array | None = None) -> Array:
        """The normalised discounted distribution over states, which is near any ``guess``."""
        source = (1 - self._discount) * initial
        if self.is_dense:
            visits = np.maximum(np.linalg.solve(self._system.T, source), 0)
        else:
            # An L1 residual r bounds the error by r / (1 − γ); rounding sets the floor.
            target = max(error * (1 - self._discount), _OCCUPANCY_ROUNDING)
            start = initial if guess is None else guess
            visits = np.maximum(self._solve(source, start, target, transposed=True), 0)
        # An error in the sum would be multiplied by any offset in the rewards.
        return visits / visits.sum()

    def visits(self, initial: Array) -> Array:
        """The discounted number of visits to each state. With no discount, the chain must end."""
        if self.is_dense:
            return np.maximum(np.linalg.solve(self._system.T, initial), 0)
        return np.maximum(self._solve(initial, initial, _OCCUPANCY_ROUNDING, transposed=True), 0)

    def first_steps(self, initial: Array, n_steps: int) -> tuple[Array, Array]:
        """The occupancy's part from the first steps, and the discounted weight that is left."""
        visits, left = np.zeros(len(initial)), initial
        for _ in range(n_steps):
            visits, left = visits + (1 - self._discount) * left, self._step.T @ left
        return visits, left

    def values(self, reward: Array, guess: Array, residual: float) -> Array:
        """Unnormalised values, with a Bellman residual of about ``residual`` or less."""
        if self.is_dense:
            return np.linalg.solve(self._system, reward)
        values = self._solve(reward, guess, residual, transposed=False)
        if self._discount == 1:  # The residual is zero where the chain ends, so that is its level.
            return values
        # Sweeps only level the residual. A constant shift removes what is left.
        level = reward + self._step @ values - values
        return values + (level.max() + level.min()) / (2 * (1 - self._discount))

    def spread(self, inflow: Array) -> Array:
        """(I − γPᵀ)⁻¹ times the columns of ``inflow``, by a direct method."""
        if self.is_dense:
            return np.linalg.solve(self._system.T, inflow)
        return self._factorised().solve(inflow, trans="T")

    @cached_property
    def _fill(self) -> tuple[float, bool]:
        if self._step.shape[0] <= _FEW_STATES:
            return 0.0, False
        return fill_of(self._step + self._step.T)

    @property
    def _factorisation_seconds(self) -> float:
        """The time that SuperLU would take. It fits grids, and is too high for random graphs."""
        width = self._fill[0]
        per_state = _SECONDS_PER_STATE["wide" if width > _NARROW_FRONT else "narrow"]
        return per_state * self._step.shape[0] + _SECONDS_PER_WIDTH_CUBED * width**3

    def _factorised(self) -> "scipy.sparse.linalg.SuperLU":
        if self._factors is None:
            require_time(self._factorisation_seconds)
            width, has_hubs = self._fill
            options = ORDER_FOR_GRIDS if width > _NARROW_FRONT and not has_hubs else {}
            identity = sparse.eye_array(self._step.shape[0], format="csc")
            system = identity - sparse.csc_array(self._step)
            self._factors = scipy.sparse.linalg.splu(system, **options)
        return self._factors

    def _solve(self, source: Array, guess: Array, target: float, *, transposed: bool) -> Array:
        """The x with x = source + γPx, or with Pᵀ, by the first method that meets ``target``."""
        step = self._step.T if transposed else self._step
        if self._factors is None:
            if len(source) >= _MANY_STATES:
                guess = _without_outliers(step, source, guess, target, transposed)
            solution = _sweep(step, source, guess, target, transposed)
            if solution is None:
                per_step = _SECONDS_PER_KRYLOV_ENTRY * step.size + _SECONDS_PER_KRYLOV_STEP
                n_steps = int(self._factorisation_seconds / per_step)
                solution = _krylov(step, source, guess, target, transposed, n_steps)
            if solution is not None:
                return solution
        return self._factorised().solve(source, trans="T" if transposed else "N")


def fill_of(symmetric: sparse.sparray) -> tuple[float, bool]:
    """The width of the front that Gaussian elimination keeps, and whether the graph has hubs."""
    graph = sparse.csr_array(sparse.triu(symmetric, 1))
    degrees = np.diff(graph.indptr) + np.bincount(graph.indices, minlength=graph.shape[0])
    ordinary = (
        degrees <= _HUB_DEGREE * degrees.mean()
    )  # A few hubs are eliminated last, at no cost.
    graph = graph[ordinary][:, ordinary]
    n_parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[0]
    width = graph.nnz - graph.shape[0] + n_parts  # The number of independent cycles.
    if width > _NARROW_FRONT:
        ranks = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph))
        rows, columns = graph.nonzero()
        width = min(width, np.abs(ranks[rows] - ranks[columns]).max())
    return float(width), not ordinary.all()


def _without_outliers(
    step: sparse.sparray, source: Array, point: Array, target: float, use_sum: bool
) -> Array:
    """A better guess, from updating only the few states whose residual stands out.

    This is Gauss–Southwell's method. It suits a policy that has changed in a few states.
    """
    residual = source + step @ point - point
    sizes = np.abs(residual)
    usual = np.quantile(sizes[:: len(sizes) // 1000], 1 - _FEW)
    floor = max(_OUTLIER * usual, target / (_FEW * len(sizes) if use_sum else 2))
    states = np.flatnonzero(sizes > floor)
    if not states.size:
        return point
    point, columns = point.copy(), sparse.csc_array(step)
    for _ in range(_MAX_SWEEPS):
        amounts, entries = residual[states], columns[:, states]
        if not states.size or entries.nnz > _FEW * columns.nnz:
            break
        point[states] += amounts
        residual[states] = 0
        passed_on = entries.data * np.repeat(amounts, np.diff(entries.indptr))
        np.add.at(residual, entries.indices, passed_on)
        states = np.unique(entries.indices[np.abs(residual[entries.indices]) > floor])
    return point


def _sweep(
    step: sparse.sparray, source: Array, point: Array, target: float, use_sum: bool
) -> Array | None:
    """The fixed point, or None once the rate shows it to be out of reach."""
    last_error = np.inf
    for done in range(_SWEEPS_PER_CHECK, _MAX_SWEEPS + 1, _SWEEPS_PER_CHECK):
        for _ in range(_SWEEPS_PER_CHECK):
            require_time()
            previous, point = point, step @ point
            point += source
        error, allowed = _error(point - previous, point, target, use_sum)
        if error <= allowed:
            return point
        checks_left = (_MAX_SWEEPS - done) / _SWEEPS_PER_CHECK
        if done > _SETTLING_SWEEPS and error * (error / last_error) ** checks_left > target:
            break
        last_error = error
    return None


def _krylov(
    step: sparse.sparray, source: Array, point: Array, target: float, use_sum: bool, n_steps: int
) -> Array | None:
    """The fixed point by BiCGSTAB with restarts from the true residual, if ``n_steps`` do."""
    system = scipy.sparse.linalg.LinearOperator(step.shape, lambda x: x - step @ x, dtype=float)
    last_error = np.inf

    def count(_: Array) -> None:
        nonlocal n_steps
        n_steps -= 1
        require_time()

    if n_steps < _MIN_KRYLOV_STEPS:
        return None
    while True:
        residual = source - system @ point
        error, allowed = _error(residual, point, target, use_sum)
        if error <= allowed:
            return point
        if n_steps <= 0 or not error < last_error:
            return None
        last_error, size = error, np.linalg.norm(residual)
        with np.errstate(all="ignore"), one_thread():
            correction, _ = scipy.sparse.linalg.bicgstab(
                system,
                residual / size,
                rtol=max(0.1 * allowed / error, _MIN_KRYLOV_TOLERANCE),
                maxiter=n_steps,
                callback=count,
            )
        point = point + size * correction


def _error(residual: Array, point: Array, target: float, use_sum: bool) -> tuple[float, float]:
    """The residual's size, and the size that counts as solved."""
    if use_sum:
        # Visits that are not normalised have more rounding than a distribution does.
        return float(np.abs(residual).sum()), target * max(float(point.sum()), 1.0)
    return float(np.ptp(residual)), max(target, _VALUE_ROUNDING * float(np.abs(point).max()))
