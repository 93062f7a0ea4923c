"""Mixtures of policies, and the one Markov policy that has a mixture's occupancy.

That policy divides the mixture's occupancy by its visits to each state (Derman and Strauch, 1966).
Under a horizon this must be done at each step, so the mixed policies have to be kept.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from planners.arrays import Array, Indices, Mask
from planners.core.finite_horizon import forward_pass
from planners.core.markov import EXACT
from planners.core.mdp import MDP
from planners.solvers.best_response import BestResponse
from planners.solvers.occupancies import policy_from
from planners.solvers.policy_iteration import StationaryResponse

_MAX_COLUMNS = 80
_MAX_BYTES = 400_000_000


class Column(NamedTuple):
    """A policy's flat occupancy and, under a horizon, the policy: (T, S) actions or (T, S, A)."""

    occupancy: Array
    policy: Array | Indices | None = None

    @classmethod
    def of(cls, mdp: MDP, policy: Array) -> "Column":
        """Evaluate a table of probabilities that is known to fit the MDP."""
        return cls(mdp.unchecked_occupancy(policy), None if mdp.horizon is None else policy)


def column_of(
    mdp: MDP, response: BestResponse, error: float = EXACT, near: Array | None = None
) -> Column:
    """Return a response as a column, whose occupancy may be off by ``error`` in all.

    ``near`` is the occupancy of a similar policy, which saves sweeps.
    """
    if isinstance(response, StationaryResponse):
        return Column(response.occupancy(mdp, error, near))
    return Column(response.occupancy(mdp), response.actions)


def mixed_policy(
    mdp: MDP,
    columns: Sequence[Column],
    weights: Array,
    fallback: BestResponse,
    negligible: float = 1e-15,
) -> Array:
    """Return the mixture's policy. States that it does not visit get the ``fallback``'s actions.

    With no horizon, so do those with a ``negligible`` share of the mean visits.
    """
    if isinstance(fallback, StationaryResponse):
        occupancy = weights @ np.array([column.occupancy for column in columns])
        return policy_from(mdp, occupancy, fallback.policy(), negligible)
    return _policy_by_step(mdp, columns, weights, fallback.actions)


def blended_policy(mdp: MDP, policy: Array, other: Array, share: float) -> Array:
    """Return the policy whose occupancy is that of ``policy``, with a ``share`` of the other's."""
    columns, weights = [Column.of(mdp, policy), Column.of(mdp, other)], np.array([1 - share, share])
    if mdp.horizon is not None:
        return _policy_by_step(mdp, columns, weights, policy.argmax(axis=2))
    return policy_from(mdp, weights @ np.array([column.occupancy for column in columns]), policy)


def _policy_by_step(
    mdp: MDP, columns: Sequence[Column], weights: Array, fallback: Indices
) -> Array:
    assert mdp.horizon is not None
    mixed = np.zeros((mdp.horizon, *mdp.shape))
    for (_, policy), weight in zip(columns, weights, strict=True):
        assert policy is not None
        if weight > 0:
            steps = forward_pass(mdp.operator, mdp.initial, policy, mdp.horizon)
            for total, pairs in zip(mixed, steps, strict=True):
                total += weight * pairs.reshape(mdp.shape)
    unvisited = mixed @ np.ones(mdp.n_actions) == 0
    mixed[unvisited, fallback[unvisited]] = 1
    mixed /= (mixed @ np.ones(mdp.n_actions))[..., None]
    return mixed


class Mixture:
    """Columns with their weights, and each column's image under a linear map."""

    weights: Array
    #: Those of the whole mixture.
    occupancy: Array
    image: Array

    def __init__(
        self,
        mdp: MDP,
        image: Callable[[Array], Array],
        first: Column,
        first_image: Array,
        n_pinned: int,
        n_needed: int,
    ) -> None:
        """Start with one column.

        The first ``n_pinned`` columns are never dropped or merged. Columns are merged to save
        memory, but never into fewer than ``n_needed``.
        """
        self._mdp, self._image, self._n_pinned = mdp, image, n_pinned
        #: A row for each column.
        self.occupancies, self.images = first.occupancy[None], first_image[None]
        self._policies = [first.policy]
        column_bytes = 2 * (self.occupancies.nbytes + self.images.nbytes)  # They are copied.
        column_bytes += 0 if first.policy is None else first.policy.nbytes
        self._capacity = min(max(_MAX_BYTES // column_bytes, n_needed), _MAX_COLUMNS)
        self.reweight(np.ones(1))

    @property
    def columns(self) -> list[Column]:
        return list(map(Column, self.occupancies, self._policies))

    def add(self, columns: list[Column]) -> None:
        """Add columns with no weight."""
        self._make_room()
        if columns:
            occupancies = [column.occupancy for column in columns]
            self.occupancies = np.vstack([self.occupancies, *occupancies])
            self.images = np.vstack([self.images, *map(self._image, occupancies)])
            self._policies += [column.policy for column in columns]
            self.weights = np.append(self.weights, np.zeros(len(columns)))

    def reweight(self, weights: Array, n_recent: int = 0) -> None:
        """Move to another mixture. Drop its unused columns, but for the ``n_recent`` last."""
        places = np.arange(len(weights))
        kept = (weights > 0) | (places < self._n_pinned) | (places >= len(weights) - n_recent)
        self.weights = weights / weights[kept].sum()
        self._keep(kept)
        self.occupancy = self.weights @ self.occupancies
        self.image = self.weights @ self.images

    def _keep(self, kept: Mask) -> None:
        if not kept.all():
            self.occupancies, self.images = self.occupancies[kept], self.images[kept]
            self._policies = [self._policies[index] for index in np.flatnonzero(kept)]
            self.weights = self.weights[kept]

    def _make_room(self) -> None:
        """Merge the oldest columns into one, which leaves the mixture where it is."""
        n_spare = len(self.weights) - self._capacity
        if n_spare <= 0:
            return
        last = self._n_pinned + n_spare
        oldest = slice(self._n_pinned, last + 1)
        shares = self.weights[oldest].copy()
        if shares[:-1].any():
            if self._mdp.horizon is not None:
                first_actions = self._mdp.allowed.argmax(axis=-1)
                fallback = np.broadcast_to(first_actions, (self._mdp.horizon, self._mdp.n_states))
                columns = self.columns[oldest]
                self._policies[last] = _policy_by_step(self._mdp, columns, shares, fallback)
            for table in (self.occupancies, self.images):
                table[last] = shares @ table[oldest] / shares.sum()
            self.weights[last] = shares.sum()
        places = np.arange(len(self.weights))
        self._keep((places < self._n_pinned) | (places >= last))
