"""The one problem that solvers face: maximise a level, above floors on other levels.

Each floor's limit has been taken off its rewards, so it asks for gⱼ(ρ) ≥ 0. Take any prices λⱼ ≥ 0,
and the reward wⱼ of an attack on each level. Then no policy that keeps the floors has a g₀ above
the best return under w₀ + Σ λⱼwⱼ. This Lagrangian bound is the only proof of optimality.

Phase one has the same form: it maximises the least of several levels, each in its own unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planners.arrays import TINY, Array
from planners.core.conic import ConicProgram, Solution
from planners.solvers.levels import Affine, Level

_CONIC_ACCURACY = 1e-11


class Dual(NamedTuple):
    """A price and an attack for each of a goal's levels."""

    prices: Array
    attacks: list[Array]

    def averaged(self, other: "Dual") -> "Dual":
        """Return the dual whose reward is the mean of the two duals' rewards."""
        total = self.prices + other.prices
        shares = self.prices / np.maximum(total, TINY)
        pairs = zip(shares, self.attacks, other.attacks, strict=True)
        return Dual(total / 2, [share * own + (1 - share) * its for share, own, its in pairs])


@dataclass(frozen=True, eq=False)
class Goal:
    """Maximise the least of the ``objectives``, and keep each of the ``floors`` at or above zero.

    Attributes:
        aims: For each floor, in its unit, the level that programs ask for. It is a little above
            zero, so that a solver's own error does not break the floor.
        allowances: For each floor, how far under zero is still accepted.
    """

    objectives: Sequence[Level]
    floors: Sequence[Level] = ()
    aims: Array = field(default_factory=lambda: np.empty(0))
    allowances: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def levels(self) -> list[Level]:
        return [*self.objectives, *self.floors]

    @property
    def unit(self) -> float:
        """Values and bounds are in the first objective's terms."""
        return self.objectives[0].unit

    def reward(self, dual: Dual) -> Array:
        """Return the reward whose best return bounds the goal."""
        total = dual.prices[0] * self.levels[0].reward(dual.attacks[0])
        for number in np.flatnonzero(dual.prices[1:]) + 1:
            total += dual.prices[number] * self.levels[number].reward(dual.attacks[number])
        return total

    def first_dual(self) -> Dual:
        multipliers = np.append(np.ones(len(self.objectives)), np.zeros(len(self.floors)))
        dual = self.dual(multipliers, [level.first_attack() for level in self.levels])
        assert dual is not None
        return dual

    def dual(self, multipliers: Array, attacks: list[Array]) -> Dual | None:
        """Return the dual of a program's multipliers, or None if they say nothing."""
        multipliers = np.maximum(multipliers, 0)
        # The bound holds only if the objectives' multipliers sum to one.
        total = multipliers[: len(self.objectives)].sum()
        if not total > 1e-50:
            return None
        units = np.array([level.unit for level in self.levels])
        return Dual(multipliers / total * (self.unit / units), attacks)

    def solve(
        self, program: ConicProgram, images: Sequence[Affine]
    ) -> tuple[Solution, Dual | None]:
        """Add the goal to a program that has each level's image, and solve that in Clarabel."""
        program.accuracy = _CONIC_ACCURACY
        program.add_variables(goal=1)
        readers = []
        for number, (level, image) in enumerate(zip(self.levels, images, strict=True)):
            name, floor = f"level{number}", number - len(self.objectives)
            program.add_variables(**{name: 1})
            if floor < 0:
                program.nonnegative(np.zeros(1), **{name: 1, "goal": -1})
            else:
                program.nonnegative(-self.aims[floor : floor + 1], **{name: 1})
            readers.append(level.add_to(program, name, image))
        solution = program.maximise(goal=1)
        multipliers, attacks = zip(*(read(solution.dual) for read in readers), strict=True)
        return solution, self.dual(np.array(multipliers), list(attacks))
