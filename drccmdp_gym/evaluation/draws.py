"""Fresh reward vectors, as the agent is paid them."""

import copy
from collections.abc import Iterator

import numpy as np

from drccmdp_gym.envs.survey import Payment
from planners.arrays import Array
from planners.distributions import Distribution

_BATCH_ENTRIES = 4_000_000


class Draws:
    """The same ``n`` vectors each time that it is gone through, a few megabytes at a time."""

    def __init__(
        self, rewards: Distribution, n: int, rng: np.random.Generator, payment: Payment | None
    ) -> None:
        self._rewards, self.n, self._rng, self._payment = rewards, n, rng, payment or Payment()
        self._size = max(_BATCH_ENTRIES // len(rewards.sample(1, 0)[0]), 1)
        self._first: tuple[Array, np.random.Generator] | None = None

    def __iter__(self) -> Iterator[Array]:
        if self._first is None:
            self._first = self._next(0, self._rng), self._rng
        yield self._first[0]
        rng = copy.deepcopy(self._first[1])
        for start in range(self._size, self.n, self._size):
            yield self._next(start, rng)

    def _next(self, start: int, rng: np.random.Generator) -> Array:
        vectors = self._rewards.sample(min(self._size, self.n - start), rng)
        slope, reshape, _ = self._payment
        if reshape is not None:
            return reshape(vectors)
        return vectors if slope == 1 else slope * vectors
