"""Moment sets reduced to two points.

Replacing a distribution by its mean a on the bad event (mass ε) and its mean b off it keeps the
support and the mean, and only shrinks second moments. With latent vectors m (``shift``) and w
(``split``),

    a = μ + L (m + √((1 − ε)/ε) w),    b = μ + L (m − √(ε/(1 − ε)) w),

the pair is in the set when ‖m‖² ≤ δ₁, and ‖w‖² ≤ δ₂ (centred) or the matrix [m, w] has a squared
spectral norm of at most δ₂ (uncentred). The guarantee is the least ρᵀa.

Nonnegative support adds a, b ≥ 0. By duality, any vectors s and e with
εs + √(ε(1 − ε)) e ≤ ρ and (1 − ε)s − √(ε(1 − ε)) e ≤ 0 then prove the guarantee

    μᵀs − √δ₁ ‖Lᵀs‖ − √δ₂ ‖Lᵀe‖                  (centred),
    μᵀs − √δ₁ ‖z‖ − √δ₂ ‖[Lᵀs − z, Lᵀe]‖_nuclear   (uncentred, for any z).

Both sides are evaluated here from repaired solver output, so neither rests on its accuracy.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planners.ambiguity.base import harmful_direction
from planners.arrays import Array
from planners.conic import ConicProgram, Solution
from planners.covariance import FactorCovariance


class Attack(NamedTuple):
    """A two-point distribution inside the set."""

    bad: Array
    good: Array
    shift: Array
    split: Array


@dataclass(frozen=True, eq=False)
class TwoPointForm:
    """A moment set at one ε. D2 is the centred case with ``mean_bound`` zero."""

    mean: Array
    covariance: FactorCovariance
    mean_bound: float
    scale: float
    centered: bool
    epsilon: float

    @property
    def kappa(self) -> float:
        shift, split = self._free_lengths()
        return shift + split / self._odds

    def free_attack(self, occupancy: Array) -> Attack:
        """The worst pair under full support."""
        direction = harmful_direction(self.covariance, occupancy)
        shift, split = self._free_lengths()
        return self._attack(shift * direction, split * direction)

    def nonnegative_attack(self, occupancy: Array) -> tuple[float, Attack]:
        """A proven guarantee under nonnegative support, and a pair that all but attains it."""
        free = self.free_attack(occupancy)
        free_guarantee = float(occupancy @ free.bad)
        if is_nonnegative(free):
            return free_guarantee, free
        weight = float(len(occupancy))  # Solvers do best with entries near one.
        program = ConicProgram(occupancy=len(occupancy))
        program.zero(-weight * occupancy, occupancy=1)
        solution, attack = self.maximise(program, math.inf)
        proven = self._dual_value(weight * occupancy, solution) / weight
        return max(proven, free_guarantee, 0.0), attack

    def maximise(self, program: ConicProgram, seconds: float) -> tuple[Solution, Attack]:
        """Maximise the nonnegative guarantee of the program's variable ``occupancy``."""
        n_pairs, width = len(self.mean), self.covariance.width
        root = self.covariance.root().T / self._unit
        mixing = math.sqrt(self.epsilon * (1 - self.epsilon))
        program.add_variables(s=n_pairs, e=n_pairs, shift_norm=1)
        program.nonnegative(np.zeros(n_pairs), occupancy=1, s=-self.epsilon, e=-mixing)
        program.nonnegative(np.zeros(n_pairs), s=self.epsilon - 1, e=mixing)
        gains = {"s": self.mean / self._unit, "shift_norm": -math.sqrt(self.mean_bound)}
        if self.centered:
            program.add_variables(split_norm=1)
            if self.mean_bound:
                shift_rows = program.norm_at_most("shift_norm", np.zeros(width), s=root)
            split_rows = program.norm_at_most("split_norm", np.zeros(width), e=root)
            solution = program.maximise(seconds, split_norm=-math.sqrt(self.scale), **gains)
            shift = solution.dual[shift_rows] if self.mean_bound else np.zeros(width)
            split = solution.dual[split_rows]
        else:
            rows = _add_nuclear_norm(program, root)
            half = -math.sqrt(self.scale) / 2
            solution = program.maximise(
                seconds, gram=half * np.array([1, 0, 1]), squares=half, **gains
            )
            shift, split = math.sqrt(2) * solution.dual[rows].reshape(width, 6)[:, 3:5].T
        return solution, self._repaired(shift, split)

    def into_orthant(self, attack: Attack) -> Attack:
        """A full-support attack, pulled towards the mean until it is nonnegative."""
        return self._repaired(attack.shift, attack.split)

    def weakened(self, attack: Attack, share: float) -> Attack:
        """An attack with no mean shift, moved towards the mean."""
        return self._attack(np.zeros_like(attack.split), share * attack.split)

    @property
    def _odds(self) -> float:
        return math.sqrt(self.epsilon / (1 - self.epsilon))

    @cached_property
    def _unit(self) -> float:
        return float(np.sqrt(np.mean(self.mean**2 + self.covariance.variances))) or 1.0

    def _free_lengths(self) -> tuple[float, float]:
        if self.centered:
            return math.sqrt(self.mean_bound), math.sqrt(self.scale)
        squared_shift = min(self.mean_bound, self.epsilon * self.scale)
        return math.sqrt(squared_shift), math.sqrt(self.scale - squared_shift)

    def _attack(self, shift: Array, split: Array) -> Attack:
        latent = np.stack([shift + split / self._odds, shift - split * self._odds])
        bad, good = self.mean + self.covariance.from_latent(latent)
        return Attack(bad, good, shift, split)

    def _repaired(self, shift: Array, split: Array) -> Attack:
        """The solver's pair, pulled towards the mean until it is inside the set."""
        pinned = np.flatnonzero((self.mean == 0) & (self.covariance.variances > 0))
        if pinned.size:  # The mean is on the boundary there, so pulling cannot help.
            rows = self.covariance.root()[pinned].toarray()
            if self.mean_bound:
                lowest = np.minimum(*self._attack(shift, split)[:2])[pinned]
                shift = shift + np.linalg.lstsq(rows, np.maximum(-lowest, 0))[0]
            else:
                split = split - np.linalg.lstsq(rows, rows @ split)[0]
        spread = split[:, None] if self.centered else np.column_stack([shift, split])
        excess = max(1.0, float(np.linalg.norm(spread, 2)) / math.sqrt(self.scale))
        if self.mean_bound:
            excess = max(excess, float(np.linalg.norm(shift)) / math.sqrt(self.mean_bound))
        drop = self.mean - np.minimum(*self._attack(shift, split)[:2])
        excess = max(excess, np.max(drop / (self.mean + 1e-13 * self._unit)))
        attack = self._attack(shift / excess, split / excess)
        return attack._replace(bad=np.maximum(attack.bad, 0), good=np.maximum(attack.good, 0))

    def _dual_value(self, occupancy: Array, solution: Solution) -> float:
        epsilon, mixing = self.epsilon, math.sqrt(self.epsilon * (1 - self.epsilon))
        s, e = solution.primal["s"], solution.primal["e"]
        on_bad = np.minimum(epsilon * s + mixing * e, occupancy)
        on_good = np.minimum((1 - epsilon) * s - mixing * e, 0)
        s, e = on_bad + on_good, ((1 - epsilon) * on_bad - epsilon * on_good) / mixing
        latent_s, latent_e = self.covariance.to_latent(s), self.covariance.to_latent(e)
        z = latent_s if self.centered else self._unit * solution.primal["z"]
        nuclear = np.linalg.norm(np.column_stack([latent_s - z, latent_e]), "nuc")
        penalty = math.sqrt(self.mean_bound) * np.linalg.norm(z) + math.sqrt(self.scale) * nuclear
        return float(self.mean @ s - penalty)


def is_nonnegative(attack: Attack) -> bool:
    return bool(attack.bad.min() >= 0 and attack.good.min() >= 0)


def _add_nuclear_norm(program: ConicProgram, root: sparse.csr_array) -> slice:
    """‖M‖_nuclear = min (tr W + Σ tᵢ) / 2 with [[W, Mᵢᵀ], [Mᵢ, tᵢ]] ⪰ 0: a 3 × 3 block a row."""
    width = root.shape[0]
    program.add_variables(z=width, gram=3, squares=width)
    program.norm_at_most("shift_norm", np.zeros(width), z=1)

    def at(position: int, block: sparse.sparray) -> sparse.sparray:
        """Row i of ``block`` as entry ``position`` of the ith matrix."""
        entries = block.tocoo()
        places = (6 * entries.row + position, entries.col)
        return sparse.coo_array((entries.data, places), (6 * width, block.shape[1]))

    identity = sparse.eye_array(width)
    return program.semidefinite(
        3,
        np.zeros(6 * width),
        gram=np.tile(np.eye(6, 3), (width, 1)),
        s=at(3, math.sqrt(2) * root),
        z=at(3, -math.sqrt(2) * identity),
        e=at(4, math.sqrt(2) * root),
        squares=at(5, identity),
    )
