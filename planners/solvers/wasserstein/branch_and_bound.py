"""Spatial branch and bound (Horst and Tuy, 1996), depth first and many boxes at a time.

A search tries to prove that no policy promises more than a level. A box is discarded if its cut
fails throughout, and is otherwise shrunk to the cut and divided. It is usually halved. Where only a
few samples may fail, deciding which side of the level one of them lies on closes it sooner.
"""

import numpy as np

from planners.ambiguity import transport
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array, Indices
from planners.core.clock import seconds_left
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.boxes import FAILS, HOLDS, UNDECIDED, Boxes
from planners.solvers.wasserstein.cuts import Cut, best_cut, surviving_part
from planners.solvers.wasserstein.incumbent import Incumbent
from planners.solvers.wasserstein.relaxation import Relaxation, Relaxed
from planners.solvers.wasserstein.space import Space

_BATCH_ENTRIES = 1_500_000
# Up to this many samples in the tail, the search also branches on which of them fail.
_SHORT_TAIL = 6
_TRUST_REGIONS = np.geomspace(0.1, 1e-5, 9)
_MAX_REFINEMENTS = 50
_MAX_SAMPLES_TO_BRANCH_ON = 2_000


class Search:
    """An attempt to prove that no policy beats the incumbent by more than ``gap``.

    The stack holds at most two batches for each level of depth, so memory is bounded.
    """

    def __init__(
        self, problem: Problem[Wasserstein], space: Space, best: Incumbent, gap: float
    ) -> None:
        self._problem, self._space, self._best, self.gap = problem, space, best, gap
        self._relaxation = Relaxation(problem, space)
        self._weights = problem.ambiguity.tail_weights(problem.epsilon)
        self._lengths = space.largest(np.linalg.norm(space.directions, axis=0))
        n_samples, n_pairs = problem.ambiguity.samples.shape
        short_tail = len(self._weights) <= _SHORT_TAIL and n_samples <= _MAX_SAMPLES_TO_BRANCH_ON
        sides = np.zeros((1, n_samples if short_tail else 0), dtype=np.int8)
        self._stack = [Boxes(space.limits[None] / 2, space.limits[None] / 2, sides)]
        # Roughly the array entries that one box takes, so that a step stays short and small.
        work = n_samples * (n_pairs if problem.ambiguity.is_clipped else 1)
        dimension = len(space.limits)
        work += (len(self._weights) + 20 * dimension) * dimension + space.directions.size // 20
        self._batch_size = int(np.clip(_BATCH_ENTRIES // work, 2, 128))
        #: Set when the relaxation stays above the level where dividing cannot help.
        self.is_stuck = False

    @property
    def is_proven(self) -> bool:
        return not self._stack and not self.is_stuck

    @property
    def level(self) -> float:
        """Never falls, so boxes discarded earlier stay discarded."""
        return self._best.value + self.gap

    def step(self) -> None:
        """Process one batch of boxes."""
        boxes = self._pop()
        relaxed = self._relaxation.relax(boxes, self.level, slack=self.gap / 4)
        cut = best_cut(relaxed)
        low, high = surviving_part(cut.line, relaxed.feasibility)
        alive = np.flatnonzero((low <= high).all(axis=1))
        if not alive.size:
            return
        optima = boxes.centres + boxes.radii * cut.point
        self._try_points(
            optima[alive], boxes.radii[alive], (cut.line.centre + cut.line.reach)[alive]
        )
        self.is_stuck |= bool((boxes.radii[alive] < 1e-11 * self._space.limits).all(axis=1).any())
        scores, samples = self._branching_scores(boxes, relaxed, cut)
        centres, radii = boxes.radii * (low + high) / 2, boxes.radii * (high - low) / 2
        shrunk = Boxes(boxes.centres + centres, radii, boxes.sides).take(alive)
        axes = (scores * (high - low))[alive].argmax(axis=1)
        self._stack.append(self._divided(shrunk, axes, samples[alive]))

    def _pop(self) -> Boxes:
        boxes = self._stack.pop()
        while self._stack and boxes.size < self._batch_size:
            boxes = self._stack.pop().joined(boxes)
        if boxes.size > self._batch_size:
            self._stack.append(boxes.take(slice(-self._batch_size)))
        return boxes.take(slice(-self._batch_size, None))

    def _branching_scores(self, boxes: Boxes, relaxed: Relaxed, cut: Cut) -> tuple[Array, Indices]:
        """Return each coordinate's part in the cut's excess, and a sample to branch on or −1."""
        margins, rows = relaxed.margins, np.arange(boxes.size)
        # Terms outside this cut may enter the children's, so they count a little.
        excess = (cut.shares + 0.1) * np.maximum(relaxed.excess, 0)
        spreads = np.abs(margins.slopes)
        per_spread = excess / (spreads.sum(axis=2) + 1e-150)
        widths = self._lengths * boxes.radii
        # A clipped move's cost also depends on the direction of ψ, along every coordinate.
        direction_error = (excess * relaxed.is_clipped).sum(axis=1) / (widths.sum(axis=1) + 1e-150)
        norms = np.maximum(relaxed.rate.centre, widths.sum(axis=1) / 10 + 1e-150)[:, None]
        norm_error = self._problem.ambiguity.budget * widths**2 / (4 * norms)
        scores = (per_spread[:, None] @ spreads)[:, 0] + norm_error
        scores += (direction_error[:, None] + 1e-6 * relaxed.cap) * widths
        if not boxes.sides.size:
            return scores, np.full(boxes.size, -1)
        exact = np.clip(margins.at(cut.point), 0, relaxed.cap)
        errors = cut.shares * np.maximum(relaxed.terms.at(cut.point) - exact, 0)
        undecided = boxes.sides[rows[:, None], relaxed.samples] == UNDECIDED
        removable = errors * (
            undecided & ~relaxed.is_clipped & (np.abs(margins.centre) < margins.reach)
        )
        worth_it = 2 * removable.sum(axis=1) > errors.sum(axis=1) + norm_error.sum(axis=1)
        return scores, np.where(worth_it, relaxed.samples[rows, removable.argmax(axis=1)], -1)

    def _divided(self, boxes: Boxes, axes: Indices, samples: Indices) -> Boxes:
        """Divide each box in two: by its sample's side if it has one, else along its axis."""
        centres, radii, sides = children = boxes.take(np.repeat(np.arange(boxes.size), 2))
        halved, decided = np.flatnonzero(samples < 0), np.flatnonzero(samples >= 0)
        axes, quarter = axes[halved], boxes.radii[halved, axes[halved]] / 2
        for child, side in enumerate((FAILS, HOLDS)):
            centres[2 * halved + child, axes] += side * quarter
            radii[2 * halved + child, axes] = quarter
            sides[2 * decided + child, samples[decided]] = side
        # Once all but one of the tail's samples fail, every other sample has to hold.
        exhausted = (sides == FAILS).sum(axis=1, keepdims=True) >= len(self._weights) - 1
        sides[exhausted & (sides == UNDECIDED)] = HOLDS
        return children

    def _try_points(self, x: Array, radii: Array, bounds: Array) -> None:
        """Offer the incumbent the most promising of the relaxations' optima."""
        ball = self._problem.ambiguity
        points = self._space.psi(x)
        budgets = ball.budget * np.linalg.norm(points, axis=1)
        values = transport.water_level(self._relaxation.returns_at(x), self._weights, budgets)
        values[~self._space.is_feasible(x, radii)] = -np.inf
        top = int(values.argmax())
        picks = {top} if values[top] > self._best.value else set()
        if ball.is_clipped:  # The closed form underestimates these promises.
            picks = {top, int(bounds.argmax())}
        for pick in sorted(picks):
            if self._offer(x[pick]):
                self._best.climb()
                if ball.is_clipped:
                    self._refine(x[pick])
        # A merged coordinate that beats the level, where no policy does, can never be discarded.
        relies_on_merging = np.any(self._space.merged & (x[top] > 1e-3 * self._space.limits))
        self.is_stuck |= bool(relies_on_merging and values[top] > self.level)

    def _refine(self, x: Array) -> None:
        """Take trust-region steps on the relaxation, which follows clipping more closely."""
        radii = np.outer(_TRUST_REGIONS, self._space.limits)
        for _ in range(_MAX_REFINEMENTS):
            low = np.maximum(x - radii, 0)
            boxes = Boxes(low + radii, radii, np.zeros((len(radii), 0), dtype=np.int8))
            relaxed = self._relaxation.relax(boxes, self.level, slack=0.0)
            optima = boxes.centres + radii * best_cut(relaxed).point
            better = [point for point in optima if self._offer(point)]
            if not better or not seconds_left():
                return
            x = better[-1]

    def _offer(self, x: Array) -> bool:
        column = self._space.column_near(x, self._best.value)
        return column is not None and self._best.offer(column)
