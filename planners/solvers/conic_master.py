"""The master problem for any goal, as a small program in Clarabel."""

import numpy as np

from planners.arrays import Array
from planners.core.clock import seconds_left
from planners.core.conic import ConicProgram
from planners.solvers.levels import Affine
from planners.solvers.master import Master
from planners.solvers.mixture import Column

# An interior-point solver leaves traces of unused columns. They go if that costs next to nothing.
_TRACES = (1e-6, 1e-9, 0.0)
# Unused columns stay for so many rounds, since a linear master would otherwise need them again.
_IDLE_COLUMNS = 20
# How often the program is solved in one round, if levels keep adding cuts.
_MOST_SOLVES = 5


class ConicMaster(Master):
    def improve(self, columns: list[Column], target_gap: float) -> None:
        self.mixture.add(columns)
        for _ in range(_MOST_SOLVES):
            found, stretch = self._solve()
            image = found @ self.mixture.images / (found.sum() or 1)
            self._move_to(found, stretch, target_gap)
            pairs = zip(self.goal.levels, self.parts, strict=True)
            has_cut = [level.add_cut(image[part]) for level, part in pairs if found.any()]
            if not any(has_cut) or not seconds_left():
                return

    def n_columns_needed(self) -> int:
        return 12 + len(self.goal.levels)

    def _solve(self) -> tuple[Array, Array]:
        """Keep the program's dual, and return its weights with each column's size."""
        mixture, size = self.mixture, len(self.mixture.weights)
        # Differences from the current point keep their precision as the columns converge.
        steps = (mixture.images - mixture.image).T
        # A column with outsize rewards matters at a tiny weight already.
        stretch = np.ones(size)
        for level, part in zip(self.goal.levels, self.parts, strict=True):
            stretch = np.maximum(stretch, level.size_of(steps[part]) / (100 * level.unit))
        program = ConicProgram(weights=size)
        program.set_units(weights=1 / stretch)
        program.zero(-np.ones(1), weights=np.ones((1, size)))
        program.nonnegative(np.zeros(size), weights=np.diag(stretch))
        images = [Affine(mixture.image[part], steps[part], "weights", True) for part in self.parts]
        solution, dual = self.goal.solve(program, images)
        self.dual, self.n_entries = dual or self.dual, program.n_entries
        return np.maximum(solution.primal["weights"], 0), stretch

    def _move_to(self, found: Array, stretch: Array, target_gap: float) -> None:
        """Take the sparsest version of the weights ``found`` that is about as good as any."""
        options = [(self.mixture.weights, self.value)]
        n_used = 0
        for trace in _TRACES:
            weights = np.where(found * stretch > trace, found, 0)
            if np.count_nonzero(weights) > n_used:
                options.insert(-1, self.repaired(weights))
            n_used = int(np.count_nonzero(weights))
        good_enough = max(value for _, value in options) - target_gap / 100
        weights, self.value = next(option for option in options if option[1] >= good_enough)
        self.mixture.reweight(weights, n_recent=_IDLE_COLUMNS)
