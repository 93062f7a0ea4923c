"""The level that is a mean, less a deviation, plus the mean of the lowest samples' returns.

    g(ρ) = μᵀρ − κ‖Lᵀρ‖ + (the mean of the m lowest ψᵀwᵢ)

The cone family has the first two terms. The sample CVaR has the first and the last, which is a
linear program (Rockafellar and Uryasev, 2000). The pieces of a Wasserstein promise have all three.
An attack is a vector u in the unit ball, and then weights q on the samples that sum to one, with
none above 1/m. Its reward is μ + κLu + Φ Σ qᵢwᵢ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planners.ambiguity import transport
from planners.ambiguity.cone import ConeSet
from planners.ambiguity.cvar import SampleCVaR
from planners.arrays import TINY, Array, Indices, Matrix, sums_by
from planners.core.conic import ConicProgram
from planners.core.covariance import FactorCovariance
from planners.solvers.levels import Affine, DualReader, Level
from planners.solvers.problem import Problem

# Eigenvalues of a Gram matrix of unit vectors that are only rounding.
_ROUNDING = 1e-14
# A covariance of at most this rank needs no Newton steps.
_LOW_RANK = 30
# A master takes the samples in the tail, and so many more than those.
_SPARE_SAMPLES = 50


class Deviation(NamedTuple):
    """The term κ‖Lᵀρ‖, where LLᵀ is a covariance of the pairs' rewards."""

    kappa: float
    covariance: FactorCovariance


class Tail(NamedTuple):
    """The mean of the ``mass`` lowest returns under the ``rows`` of the set's samples."""

    rows: Indices
    mass: float


class ConicLevel(Level):
    """The image is μᵀρ, then κLᵀρ, and then the return under each sample of the tail."""

    def __init__(
        self,
        problem: Problem,
        mean: Array,
        deviation: Deviation | None = None,
        tail: Tail | None = None,
    ) -> None:
        super().__init__(problem)
        if deviation and not (deviation.kappa and deviation.covariance.variances.any()):
            deviation = None
        self.mean, self.deviation = mean, deviation
        # A tail of less than one sample is the lowest sample.
        self.tail = tail and tail._replace(mass=max(tail.mass, 1.0))
        self._width = deviation.covariance.width if deviation else 0
        #: The samples that a master's program has. The others have never been near the tail.
        self._is_open = np.zeros(len(tail.rows) if tail else 0, dtype=bool)

    def image(self, occupancy: Array) -> Array:
        parts = [np.array([self.mean @ occupancy])]
        if self.deviation:
            parts.append(self.deviation.kappa * self.deviation.covariance.to_latent(occupancy))
        if self.tail:
            psi = self.problem.features.feature_expectations(occupancy)
            parts.append((self.problem.ambiguity.samples @ psi)[self.tail.rows])
        return np.concatenate(parts)

    def matrix(self) -> Matrix:
        blocks = [sparse.csr_array(self.mean[None])]
        if self.deviation:
            blocks.append(self.deviation.kappa * self.deviation.covariance.root().T)
        if self.tail:
            samples = self.problem.ambiguity.samples[self.tail.rows]
            blocks.append(sparse.csr_array(self.problem.features.uncertain(samples)))
        return sparse.vstack(blocks, format="csr")

    def value(self, image: Array) -> float:
        latent, returns = self.split(image[1:])
        value = image[0] - np.linalg.norm(latent)
        if self.tail:
            weights = transport.tail_weights(self.tail.mass)
            value += weights @ returns[transport.lowest(returns, len(weights))] / self.tail.mass
        return float(value)

    def split(self, attack: Array) -> tuple[Array, Array]:
        """Return an attack's part for the deviation, and its part for the tail."""
        return attack[: self._width], attack[self._width :]

    def attack(self, direction: Array, shares: Array) -> Array:
        """Return a true attack near an approximate u and q."""
        direction = direction / max(float(np.linalg.norm(direction)), 1)
        if self.tail:
            shares = tail_shares(self.tail.mass * shares, self.tail.mass) / self.tail.mass
        return np.concatenate([direction, shares])

    def first_attack(self) -> Array:
        return self.attack(np.zeros(self._width), np.zeros(len(self._is_open)))

    def reward(self, attack: Array) -> Array:
        direction, shares = self.split(attack)
        reward = self.mean
        if self.deviation and direction.any():
            kappa, covariance = self.deviation
            reward = reward + covariance.from_latent(kappa * direction)
        if self.tail:
            samples = self.problem.ambiguity.samples
            weights = sums_by(self.tail.rows, shares, len(samples))
            reward = reward + self.problem.features.uncertain(weights @ samples)
        return reward

    def add_to(self, program: ConicProgram, name: str, image: Affine) -> DualReader:
        constant, block = image.constant / self.unit, image.block / self.unit
        latent, variable = slice(1, 1 + self._width), image.variable
        terms: dict[str, Matrix | float] = {name: -1, variable: block[:1]}
        if self.deviation:
            risk = f"{name}_risk"
            program.add_variables(**{risk: 1})
            offset, rows, expand = _in_their_span(constant[latent], block[latent])
            cone = program.norm_at_most(risk, offset, **{variable: rows})
            terms[risk] = -1
        if self.tail:
            edge, shortfall = f"{name}_edge", f"{name}_shortfall"
            self._open_samples(image.constant)
            samples = np.flatnonzero(self._is_open | (not image.is_master))
            returns, ones = 1 + self._width + samples, np.ones((len(samples), 1))
            program.add_variables(**{edge: 1, shortfall: len(ones)})
            program.nonnegative(np.zeros(len(ones)), **{shortfall: 1})
            blocks = {edge: -ones, shortfall: 1, variable: block[returns]}
            tail = program.nonnegative(constant[returns], **blocks)
            terms |= {edge: 1, shortfall: -ones.T / self.tail.mass}
        row = program.nonnegative(constant[:1], **terms)

        def read(dual: Array) -> tuple[float, Array]:
            multiplier = float(dual[row][0])
            direction = expand(dual[cone]) if self.deviation else np.empty(0)
            shares = np.zeros(len(self._is_open))
            if self.tail:
                shares[samples] = dual[tail]
            divisor = max(multiplier, 1e-100)
            return multiplier, self.attack(direction / divisor, shares / divisor)

        return read

    def add_cut(self, image: Array) -> bool:
        if self.tail is None:
            return False
        lowest = transport.lowest(self.split(image[1:])[1], math.ceil(self.tail.mass))
        was_exact = self._is_open[lowest].all()
        self._open_samples(image)
        return not was_exact

    def _open_samples(self, image: Array) -> None:
        assert self.tail is not None
        returns = self.split(image[1:])[1]
        count = min(math.ceil(1.3 * self.tail.mass) + _SPARE_SAMPLES, len(returns))
        self._is_open[transport.lowest(returns, count)] = True

    def curvatures(self, occupancy: Array, image: Array) -> Array | None:
        """Return (κ/σ) diag Σ. Under a low rank the optimum mixes few policies, and needs none."""
        if self.deviation is None or self._width <= min(_LOW_RANK, self.problem.mdp.n_states):
            return None
        kappa, covariance = self.deviation
        deviation = float(np.linalg.norm(self.split(image[1:])[0])) / kappa
        if not deviation:
            return None
        usual = occupancy @ covariance.variances
        return kappa / deviation * np.maximum(covariance.variances, usual / 100)


def cone_level(problem: Problem[ConeSet]) -> ConicLevel:
    """Return the level of a set of the cone family, whose features are folded into it."""
    cone = problem.ambiguity
    return ConicLevel(problem, cone.mean, Deviation(convex_kappa(problem), cone.covariance))


def cvar_level(problem: Problem[SampleCVaR]) -> ConicLevel:
    n_samples = len(problem.ambiguity.samples)
    tail = Tail(np.arange(n_samples), transport.tail_mass(n_samples, problem.epsilon))
    return ConicLevel(problem, problem.mdp.known_rewards, tail=tail)


def convex_kappa(problem: Problem[ConeSet]) -> float:
    """Return κ, or raise if it is negative."""
    kappa = problem.ambiguity.kappa(problem.epsilon)
    if kappa < -1e-12:
        raise ValueError(
            f"epsilon {problem.epsilon:g} makes kappa negative ({kappa:.3g}): the planner would "
            "seek risk, and the problem is not convex. Use an epsilon of at most 0.5"
        )
    return max(kappa, 0.0)


def tail_shares(shares: Array, mass: float) -> Array:
    """Make approximate duals feasible: in [0, 1] and summing to ``mass`` along the last axis."""
    shares = np.clip(np.nan_to_num(shares), 0, 1)
    total = shares.sum(axis=-1, keepdims=True)
    room = np.maximum(shares.shape[-1] - total, TINY)
    raised = shares + (1 - shares) * (np.maximum(mass - total, 0) / room)
    return raised * (mass / np.maximum(total, mass))


def _in_their_span(
    constant: Array, block: Matrix
) -> tuple[Array, Matrix, Callable[[Array], Array]]:
    """Return a few long vectors in an orthonormal basis of their span, and the way back from it."""
    if not isinstance(block, np.ndarray) or len(block) <= block.shape[1] + 1:
        return constant, block, lambda coordinates: coordinates
    vectors = np.vstack([constant, block.T])
    gram = vectors @ vectors.T
    lengths = np.sqrt(np.maximum(gram.diagonal(), TINY))
    eigenvalues, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = eigenvalues > _ROUNDING
    roots, axes = np.sqrt(eigenvalues[kept]), axes[:, kept]
    reduced = roots[:, None] * axes.T * lengths
    return reduced[:, 0], reduced[:, 1:], lambda dual: (axes @ (dual / roots) / lengths) @ vectors
