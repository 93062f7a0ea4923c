"""A growing pool of episodes, in independent groups whose spread shows its error."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from drccmdp_gym.agents.behaviour import Behaviour, Exposure, horizon_for
from drccmdp_gym.evaluation.episodes import Source
from drccmdp_gym.evaluation.simulated import Simulated
from drccmdp_gym.evaluation.stepped import Stepped, stepping
from planners.arrays import Array

N_GROUPS = 64


class Pool:
    def __init__(self, source: Source, discount: float, n_episodes: int | None = None) -> None:
        """It starts with a twentieth of the budget, unless ``n_episodes`` fixes its size."""
        self._source, self._is_fixed = source, n_episodes is not None
        self._sums: list[Any] = [0, 0, 0]
        self._n_groups = min(N_GROUPS, n_episodes or N_GROUPS)
        self._size = self._n_steps = 0
        first = n_episodes or min(source.budget / 20 / horizon_for(discount), 16_384)
        self._add(math.ceil(first / self._n_groups))
        if isinstance(source, Stepped) and not self._is_fixed:
            # Episodes that end early are cheap, and a few of them could all agree by chance.
            wanted = min(source.budget / 20 * self._size / self._n_steps, 16_384 / N_GROUPS)
            if wanted >= 2 * self._size:
                self._add(int(wanted) - self._size)

    @property
    def n_episodes(self) -> int:
        return self._size * self._n_groups

    @property
    def totals(self) -> Array:
        """(groups, features): each group's mean."""
        return self._sums[0] / self._size

    @property
    def known(self) -> Array:
        return self._sums[1] / self._size

    @property
    def exposure(self) -> Exposure:
        return Exposure(self.totals.mean(axis=0), float(self.known.mean()))

    def tail_error(self, lows: Array, highs: Array) -> float:
        """The most that cutting episodes off can have changed a return, for w in this box."""
        cut = float(np.mean(self._sums[2])) / self._size
        return cut and cut * self._source.reach(lows, highs)

    def grow(self, factor: float) -> bool:
        """Grow about ``factor`` times, as far as the budget allows. Say whether it did."""
        affordable = self._size * (self._source.budget / self._n_steps - 1)
        if self._is_fixed or affordable < max(self._size / 5, 1):
            return False
        self._add(math.ceil(min(self._size * max(factor - 1, 0.25), affordable - 1)) or 1)
        return True

    def _add(self, size: int) -> None:
        before = self._source.n_steps
        totals, known, _, cut = self._source.groups(self._n_groups, size)
        parts = totals.toarray() if sparse.issparse(totals) else totals, known, cut
        self._sums = [old + new for old, new in zip(self._sums, parts, strict=True)]
        self._size += size
        self._n_steps += self._source.n_steps - before


@contextmanager
def source_for(
    behaviour: Behaviour, rng: np.random.Generator, progress: bool, fresh: Array | None = None
) -> Iterator[Source]:
    """The model where it gives the same episodes, and otherwise the environment itself."""
    with ExitStack() as stack:
        source: Source
        if behaviour.no_exact_returns:
            source = stack.enter_context(stepping(behaviour, rng))
        else:
            source = Simulated(behaviour, rng, fresh)
        if progress:
            from tqdm import tqdm

            bar = tqdm(desc="episodes", unit=" steps", unit_scale=True)
            source.on_steps = stack.enter_context(bar).update
        yield source


def exposure_of(behaviour: Behaviour, rng: np.random.Generator, n_episodes: int) -> Exposure:
    """Exact where there is a table, and otherwise estimated from so many episodes."""
    if not behaviour.no_exact_returns:
        return behaviour.exposure
    with source_for(behaviour, rng, False) as source:
        return Pool(source, behaviour.model.discount, n_episodes).exposure
