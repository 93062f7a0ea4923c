"""The level of a user's concave set, which is known only by its values and gradients.

Each gradient is a reward vector in the set, and so gives a linear function above the level: a
*cut*. Programs maximise the least of the cuts so far, and each solution adds its own (Kelley,
1960). For a polytope of rewards this ends. An attack is a mixture of the gradients.
"""

import numpy as np

from planners.arrays import Array
from planners.core.conic import ConicProgram
from planners.solvers.levels import Affine, DualReader, FeatureLevel
from planners.solvers.problem import Problem

_N_PROBES = 16
# Beyond this many cuts, those that the last program did not use are dropped.
_MOST_CUTS = 300
# In the level's unit: a cut that gains less is not added, and a larger error refutes concavity.
_USELESS_GAIN, _ROUNDING = 1e-11, 1e-7


class GradientLevel(FeatureLevel):
    has_conic_form = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # Probes at random, since the search's own points may all lie near one local optimum.
        available = problem.mdp.available.ravel()
        probes = np.zeros((_N_PROBES, len(available)))
        weights = np.random.default_rng(0).dirichlet(np.ones(available.sum()), _N_PROBES)
        probes[:, available] = weights
        points = problem.features.feature_expectations(probes)
        self._cuts = np.array([self._gradient(psi) for psi in points])
        self._last_shares: Array = np.ones(_N_PROBES)
        for psi, gradient in zip(points, self._cuts, strict=True):
            self._check_concavity(psi, gradient)

    def first_attack(self) -> Array:
        return self._cuts.mean(axis=0)

    def reward(self, attack: Array) -> Array:
        return self.problem.features.rewards(attack)

    def add_to(self, program: ConicProgram, name: str, image: Affine) -> DualReader:
        (constant, block, variable, _), cuts = image, self._cuts
        slopes = np.column_stack([np.ones(len(cuts)), cuts])
        blocks = {name: -np.ones((len(cuts), 1)), variable: slopes @ block / self.unit}
        rows = program.nonnegative(slopes @ constant / self.unit, **blocks)

        def read(dual: Array) -> tuple[float, Array]:
            shares = self._last_shares = np.maximum(dual[rows], 1e-100)
            return float(shares.sum()), shares @ cuts / shares.sum()

        return read

    def add_cut(self, image: Array) -> bool:
        psi = image[1:]
        gradient = self._gradient(psi)
        self._check_concavity(psi, gradient)
        if (self._cuts @ psi).min() - gradient @ psi <= _USELESS_GAIN * self.unit:
            return False
        if len(self._cuts) == len(self._last_shares) >= _MOST_CUTS:
            self._cuts = self._cuts[np.argsort(-self._last_shares)[: _MOST_CUTS // 2]]
        self._cuts = np.vstack([self._cuts, gradient])
        return True

    def _gradient(self, psi: Array) -> Array:
        ambiguity = self.problem.ambiguity
        gradient = np.asarray(ambiguity.gradient(psi, self.problem.epsilon), dtype=float)
        if gradient.shape != psi.shape or not np.isfinite(gradient).all():
            raise ValueError(
                f"{type(ambiguity).__name__}.gradient must return {len(psi)} finite numbers, "
                f"and gave {gradient!r}"
            )
        return gradient

    def _check_concavity(self, psi: Array, gradient: Array) -> None:
        """Raise unless the gradient at ``psi`` attains the promise, and no cut is under it."""
        ambiguity = self.problem.ambiguity
        value = ambiguity.guarantee(psi, self.problem.epsilon)
        sizes = abs(value) + float(np.abs(ambiguity.centres).max())
        rounding = _ROUNDING * self.unit + 1e-12 * sizes
        if abs(gradient @ psi - value) > rounding or (self._cuts @ psi).min() < value - rounding:
            raise ValueError(
                f"{type(ambiguity).__name__} declares is_concave, but its promise is not the least "
                "return over its gradients, so no bound can be proven. guarantee(psi, epsilon) "
                "must equal psi @ gradient(psi, epsilon), and be at most psi @ any other gradient"
            )
