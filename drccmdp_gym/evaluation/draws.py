"""Fresh reward vectors, as the agent is paid them."""

import copy
from collections.abc import Iterator

import numpy as np

from drccmdp_gym.agents.behaviour import Behaviour
from drccmdp_gym.envs.payment import Payment
from planners.arrays import Array

_BATCH_ENTRIES = 4_000_000


class Draws:
    """The same ``n`` vectors each time that it is gone through, a few megabytes at a time.

    Where wrappers reshape the rewards, a vector has the reshaped reward of each pair.
    """

    def __init__(
        self, behaviour: Behaviour, n: int, rng: np.random.Generator, given: Array | None = None
    ) -> None:
        self._given = given
        self._model, self.n, self._rng = behaviour.model, n, rng
        self._payment = behaviour.survey.payment or Payment()
        n_pairs = 0 if self._payment.reshape is None else self._model.mdp.n_pairs
        self._size = max(_BATCH_ENTRIES // max(n_pairs, self._model.space.size), 1)
        self._first: tuple[Array, np.random.Generator] | None = None

    def __iter__(self) -> Iterator[Array]:
        if self._first is None:
            self._first = self._next(0, self._rng), self._rng
        yield self._first[0]
        rng = copy.deepcopy(self._first[1])
        for start in range(self._size, self.n, self._size):
            yield self._next(start, rng)

    def _next(self, start: int, rng: np.random.Generator) -> Array:
        if self._given is None:
            vectors = self._model.rewards.sample(min(self._size, self.n - start), rng)
        else:
            vectors = self._given[start : start + self._size]
        slope, reshape, _ = self._payment
        if reshape is not None:
            return reshape(self._model.mdp.feature_map.rewards(vectors))
        return vectors if slope == 1 else slope * vectors
