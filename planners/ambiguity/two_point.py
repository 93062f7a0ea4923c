"""Moment sets reduced to two points.

Replacing a distribution by its mean a on the bad event (mass ε) and its mean b off it keeps the
support and the mean, and only shrinks second moments. With latent vectors m (``shift``) and w
(``split``),

    a = μ + L (m + √((1 − ε)/ε) w),    b = μ + L (m − √(ε/(1 − ε)) w),

the pair is in the set when ‖m‖² ≤ δ₁, and ‖w‖² ≤ δ₂ (centred) or the matrix [m, w] has a squared
spectral norm of at most δ₂ (uncentred). The promise is the least ψᵀa.

Nonnegative support adds a, b ≥ 0. By duality, take any weights u ≤ ψ on the bad point and v ≤ 0 on
the good one, and write s = u + v and e = √((1 − ε)/ε) u − √(ε/(1 − ε)) v. They prove the promise

    μᵀs − √δ₁ ‖Lᵀs‖ − √δ₂ ‖Lᵀe‖                  (centred),
    μᵀs − √δ₁ ‖z‖ − √δ₂ ‖[Lᵀs − z, Lᵀe]‖_nuclear   (uncentred, for any z).

Both sides are evaluated here from repaired solver output, so neither rests on its accuracy.
Only *exposed* entries, which some attack could take below zero, need weights other than ψ and 0.
Theirs are solved for in units of their own deviations, so that scales may lie far apart.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from planners.arrays import Array, Mask
from planners.core.clock import OutOfTimeError, seconds_with_grace, time_limit
from planners.core.conic import ConicProgram, Solution
from planners.core.covariance import FactorCovariance

# A reward within this many deviations of zero is zero.
_ZERO = 1e-13
# In deviations: a mean that is near zero, and a point that the solver means to be at zero.
_NEAR_ZERO, _AT_ZERO = 0.1, 1e-7
# Kept back from the conic solver, to repair and evaluate its point.
_SECONDS_TO_REPAIR = 0.1


class TwoPoints(NamedTuple):
    """A two-point distribution inside the set, with which the adversary *attacks* a policy."""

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

    @cached_property
    def is_exposed(self) -> Mask:
        """The pairs that some attack could take below zero."""
        reach = math.sqrt(self.mean_bound) + math.sqrt(self.scale) * max(self._odds, 1 / self._odds)
        return self.mean < reach * self._deviations

    def free_attack(self, psi: Array) -> TwoPoints:
        """Return the worst two points under full support."""
        return self.attack_along(self.covariance.harmful_direction(psi))

    def attack_along(self, direction: Array) -> TwoPoints:
        """Return the two points whose bad one is μ + κL times a latent vector in the unit ball."""
        shift, split = self._free_lengths()
        return self.attack(shift * direction, split * direction)

    def nonnegative_attack(self, psi: Array) -> tuple[float, TwoPoints]:
        """Return a proven promise under nonnegative support, and points that nearly attain it."""
        free = self.free_attack(psi)
        free_guarantee = float(psi @ free.bad)
        if is_nonnegative(free) or not psi.any():
            return free_guarantee, free
        weight = float(len(psi))  # Solvers do best with entries near one.
        downsides = np.where(psi > 0, np.minimum(self._deviations, self.mean), self._deviations)
        unit = float(np.abs(psi) @ downsides) or 1.0
        least = max(free_guarantee, 0.0) if psi.min() >= 0 else free_guarantee
        # The program sees each entry of w times its weight in the return, so no units are left.
        sizes = np.where(psi == 0, unit / np.where(downsides > 0, downsides, unit), abs(psi))
        common = replace(self, mean=self.mean * sizes, covariance=self.covariance.scaled(sizes))
        try:
            program = ConicProgram(psi=len(psi))
            program.zero(-np.sign(psi), psi=1)
            with time_limit(seconds_with_grace() - _SECONDS_TO_REPAIR):
                gains, read = common.add_to(program, "psi", unit / weight)
                solution = program.maximise(**gains | {"psi": 0})
        except OutOfTimeError:
            return least, self.into_orthant(free)
        found = read(solution.dual)
        proven = common._dual_value(np.sign(psi), solution, unit / weight)
        return max(proven, least), found._replace(bad=found.bad / sizes, good=found.good / sizes)

    def add_to(
        self, program: ConicProgram, psi: str, unit: float
    ) -> tuple[dict[str, Array], Callable[[Array], TwoPoints]]:
        """Add the variables that prove a promise for the program's variable ``psi``.

        Their names begin with that of ``psi``.

        Returns:
            Each variable's gains, whose sum is at most the nonnegative promise in ``unit``s. And
            the function from a dual, in which that sum has the multiplier one, to an attack.
        """
        exposed, width, odds = np.flatnonzero(self.is_exposed), self.covariance.width, self._odds
        bad, good, shift_norm = f"{psi}_bad", f"{psi}_good", f"{psi}_shift"
        rows, heights = self._exposed_root.T, self._heights
        safe = np.where(self.is_exposed, 0, 1 / unit)
        root = self.covariance.root().T @ sparse.diags_array(safe)
        program.add_variables(**{bad: len(exposed), good: len(exposed), shift_norm: 1})
        sizes = self._deviations[exposed] / unit
        choose = sparse.eye_array(len(self.mean), format="csr")[exposed]
        below = {
            bad: sparse.diags_array(-1 / np.maximum(sizes, 1)),
            psi: choose * np.minimum(sizes, 1)[:, None],
        }
        program.nonnegative(np.zeros(len(exposed)), **below)
        program.nonnegative(np.zeros(len(exposed)), **{good: -1})
        s = {psi: root, bad: rows, good: rows}
        e = {psi: root / odds, bad: rows / odds, good: -odds * rows}
        gains = {psi: safe * self.mean, bad: heights, good: heights}
        gains[shift_norm] = np.array([-math.sqrt(self.mean_bound)])
        if not self.centered:
            places = _add_nuclear_norm(program, psi, width, s, e)
            half = -math.sqrt(self.scale) / 2
            gains[f"{psi}_gram"] = half * np.array([1, 0, 1])
            gains[f"{psi}_squares"] = np.full(width, half)
            return gains, lambda dual: self.repaired(
                *math.sqrt(2) * dual[places].reshape(width, 6)[:, 3:5].T
            )
        program.add_variables(**{f"{psi}_split": 1})
        gains[f"{psi}_split"] = np.array([-math.sqrt(self.scale)])
        split_rows = program.norm_at_most(f"{psi}_split", np.zeros(width), **e)
        if not self.mean_bound:
            return gains, lambda dual: self.repaired(np.zeros(width), dual[split_rows])
        shift_rows = program.norm_at_most(shift_norm, np.zeros(width), **s)
        return gains, lambda dual: self.repaired(dual[shift_rows], dual[split_rows])

    def into_orthant(self, attack: TwoPoints) -> TwoPoints:
        """Return a full-support attack, pulled towards the mean until it is nonnegative."""
        return self.repaired(attack.shift, attack.split)

    def weakened(self, attack: TwoPoints, share: float) -> TwoPoints:
        """Return an attack with no mean shift, moved towards the mean."""
        return self.attack(np.zeros_like(attack.split), share * attack.split)

    @property
    def _odds(self) -> float:
        return math.sqrt(self.epsilon / (1 - self.epsilon))

    @cached_property
    def _deviations(self) -> Array:
        return np.sqrt(self.covariance.variances)

    @cached_property
    def _heights(self) -> Array:
        """How many deviations above zero the exposed pairs' means are."""
        return self.mean[self.is_exposed] / self._deviations[self.is_exposed]

    @cached_property
    def _exposed_root(self) -> sparse.csr_array:
        """The exposed pairs' rows of L, each of length one."""
        rows = self.covariance.root()[np.flatnonzero(self.is_exposed)]
        return sparse.csr_array(rows * (1 / self._deviations[self.is_exposed])[:, None])

    def _free_lengths(self) -> tuple[float, float]:
        if self.centered:
            return math.sqrt(self.mean_bound), math.sqrt(self.scale)
        squared_shift = min(self.mean_bound, self.epsilon * self.scale)
        return math.sqrt(squared_shift), math.sqrt(self.scale - squared_shift)

    def attack(self, shift: Array, split: Array) -> TwoPoints:
        latent = np.stack([shift + split / self._odds, shift - split * self._odds])
        bad, good = self.mean + self.covariance.from_latent(latent)
        return TwoPoints(bad, good, shift, split)

    def repaired(self, shift: Array, split: Array) -> TwoPoints:
        """Return the solver's points, pulled towards the mean until it is inside the set."""
        shift, split = self._snapped(shift, split)
        spread = split[:, None] if self.centered else np.column_stack([shift, split])
        excess = max(1.0, float(np.linalg.norm(spread, 2)) / math.sqrt(self.scale))
        if self.mean_bound:
            excess = max(excess, float(np.linalg.norm(shift)) / math.sqrt(self.mean_bound))
        latents = np.column_stack([shift + split / self._odds, shift - split * self._odds])
        drops = -(self._exposed_root @ latents).min(axis=1)
        excess = np.max(drops / (self._heights + _ZERO), initial=excess)
        attack = self.attack(shift / excess, split / excess)
        bad, good = (np.where(x > _ZERO * self._deviations, x, 0) for x in attack[:2])
        return attack._replace(bad=bad, good=good)

    def _snapped(self, shift: Array, split: Array) -> tuple[Array, Array]:
        """Put rewards with a mean near zero right on the boundary, which pulling cannot do."""
        low = np.flatnonzero(self._heights < _NEAR_ZERO)
        if not low.size:
            return shift, split
        rows, heights, odds = self._exposed_root[low], self._heights[low], self._odds
        bad, good = heights + rows @ (shift + split / odds), heights + rows @ (shift - split * odds)
        raise_bad = np.where(bad < _AT_ZERO, -bad, 0)
        if self.mean_bound:
            raise_good = np.maximum(-good, 0)
        else:  # The mean is fixed, so one point moves against the other.
            raise_bad = np.where((bad >= _AT_ZERO) & (good < 0), good / odds**2, raise_bad)
            raise_good = -raise_bad * odds**2
        moved = np.flatnonzero(np.minimum(bad, good) < _AT_ZERO)
        if not moved.size:
            return shift, split
        to_bad, to_good = (
            scipy.sparse.linalg.lsqr(rows[moved], change[moved], atol=0, btol=0, iter_lim=100)[0]
            for change in (raise_bad, raise_good)
        )
        if self.mean_bound:
            shift = shift + self.epsilon * to_bad + (1 - self.epsilon) * to_good
        return shift, split + (to_bad - to_good) / (odds + 1 / odds)

    def _dual_value(self, psi: Array, solution: Solution, unit: float) -> float:
        exposed, odds = self.is_exposed, self._odds
        on_bad, on_good = psi.copy(), np.zeros(len(psi))
        weights = unit / self._deviations[exposed]
        on_bad[exposed] = np.minimum(weights * solution.primal["psi_bad"], psi[exposed])
        on_good[exposed] = np.minimum(weights * solution.primal["psi_good"], 0)
        s, e = on_bad + on_good, on_bad / odds - odds * on_good
        latent_s, latent_e = self.covariance.to_latent(s), self.covariance.to_latent(e)
        z = latent_s if self.centered else unit * solution.primal["psi_z"]
        nuclear = np.linalg.norm(np.column_stack([latent_s - z, latent_e]), "nuc")
        penalty = math.sqrt(self.mean_bound) * np.linalg.norm(z) + math.sqrt(self.scale) * nuclear
        return float(self.mean @ s - penalty)


def is_nonnegative(attack: TwoPoints) -> bool:
    return bool(attack.bad.min() >= 0 and attack.good.min() >= 0)


def _add_nuclear_norm(
    program: ConicProgram,
    psi: str,
    width: int,
    s: dict[str, sparse.sparray],
    e: dict[str, sparse.sparray],
) -> slice:
    """‖M‖_nuclear = min (tr W + Σ tᵢ) / 2 with [[W, Mᵢᵀ], [Mᵢ, tᵢ]] ⪰ 0: a 3 × 3 block a row."""
    z, gram, squares = f"{psi}_z", f"{psi}_gram", f"{psi}_squares"
    program.add_variables(**{z: width, gram: 3, squares: width})
    program.norm_at_most(f"{psi}_shift", np.zeros(width), **{z: 1})

    def at(position: int, block: sparse.sparray) -> sparse.sparray:
        """Row i of ``block`` as entry ``position`` of the ith matrix."""
        entries = block.tocoo()
        places = (6 * entries.row + position, entries.col)
        return sparse.coo_array((entries.data, places), (6 * width, block.shape[1]))

    identity = sparse.eye_array(width)
    blocks = {name: math.sqrt(2) * (at(3, s[name]) + at(4, e[name])) for name in s}
    blocks[gram] = np.tile(np.eye(6, 3), (width, 1))
    blocks[z], blocks[squares] = at(3, -math.sqrt(2) * identity), at(5, identity)
    return program.semidefinite(3, np.zeros(6 * width), **blocks)
