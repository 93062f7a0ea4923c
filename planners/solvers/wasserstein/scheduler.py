"""Gives the searches turns, and says when to stop."""

import math
import time
from collections.abc import Iterator

from planners.ambiguity.wasserstein import Wasserstein
from planners.core.clock import OutOfTimeError, seconds_left, time_limit
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.incumbent import Incumbent

#: Each step may improve the incumbent, and yields a proven bound, or else None.
AnytimeSearch = Iterator[float | None]

# Progress is useful if it closes this share of the gap, or adds this share of the rewards' spread.
_USEFUL_CLOSING, _USEFUL_GAIN = 0.3, 2e-3
# A gap under this share of that spread is narrow. A proof may be near, so it gets more patience.
_NARROW = 0.05
_SECONDS_IDLE, _SECONDS_IDLE_IF_NARROW = 4.0, 6.0


class Scheduler:
    """Keeps the lowest bound. With no time limit, it sets the deadline by the last progress."""

    def __init__(self, problem: Problem[Wasserstein], best: Incumbent, bound: float) -> None:
        self._problem, self._best, self.bound = problem, best, bound
        self._spread = problem.scale(best.occupancy)
        self._note_progress()
        problem.report(best.value, bound)

    @property
    def gap(self) -> float:
        return self.bound - self._best.value

    @property
    def is_narrow(self) -> bool:
        return self.gap <= _NARROW * self._spread

    @property
    def is_finished(self) -> bool:
        # A search fixes its gap at the start, and the target moves a little with the incumbent.
        return self.gap <= 1.5 * self._best.target_gap or self._seconds_left <= 0

    @property
    def reason_to_stop(self) -> str:
        """A phrase if it stops for want of progress, and else nothing."""
        if self._seconds_idle < self._patience:
            return ""
        return (
            f"neither the policy nor the bound improved usefully in {self._patience:g} s. A time "
            "limit of your own is used in full"
        )

    def take_turn(self, search: AnytimeSearch, n_idle_steps: int, weight: float = 1) -> bool:
        """Step ``search`` until it has long been of no use, and return whether it has more steps.

        Turns end by steps, so that a quick run is reproducible, or by time where steps are slow.
        That time is multiplied by ``weight``.
        """
        began, n_idle = time.perf_counter(), 0
        seconds = seconds_left() / 4
        if self._problem.stops_when_idle:  # Each of the three searches should get a turn.
            seconds = min(seconds, _SECONDS_IDLE / 3)
        while not self.is_finished and n_idle < n_idle_steps:
            try:
                with time_limit(self._seconds_left, grace=0.0):
                    bound = next(search)
            except (StopIteration, OutOfTimeError):
                return False
            self.bound = self.bound if bound is None else min(self.bound, bound)
            self._problem.report(self._best.value, self.bound)
            n_idle += 1
            has_closed = self.gap <= (1 - _USEFUL_CLOSING) * self._marked_gap
            if has_closed or self._best.value - self._marked_value >= _USEFUL_GAIN * self._spread:
                self._note_progress()
                n_idle = 0
            if min(time.perf_counter() - began, self._seconds_idle) > weight * seconds:
                break
        return True

    def _note_progress(self) -> None:
        self._marked_value, self._marked_gap = self._best.value, self.gap
        self._marked_time = time.perf_counter()

    @property
    def _patience(self) -> float:
        if not self._problem.stops_when_idle:
            return math.inf
        return _SECONDS_IDLE_IF_NARROW if self.is_narrow else _SECONDS_IDLE

    @property
    def _seconds_idle(self) -> float:
        return time.perf_counter() - self._marked_time

    @property
    def _seconds_left(self) -> float:
        return min(seconds_left(), self._patience - self._seconds_idle)
