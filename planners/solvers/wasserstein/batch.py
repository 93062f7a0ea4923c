"""Rough dynamic programming for many rewards at once, for searches that only need directions.

A *table* here has the axes (step, action, state, member of the batch), so that one product with the
transitions serves all members. With no horizon there is one step. No bound relies on this module.
"""

import numpy as np

from planners.arrays import Array
from planners.core.clock import require_time
from planners.core.mdp import MDP

# With no horizon, each call takes this many sweeps from where the last one ended.
_SWEEPS = 3
# Transitions with at least one entry in this many multiply faster as a dense matrix.
_SPARSITY = 15


class Batch:
    """Successive calls should be alike, since the answers only follow their arguments."""

    def __init__(self, mdp: MDP, occupancy: Array, size: int) -> None:
        """Start all ``size`` members from the visits of one flat ``occupancy``."""
        self._mdp, self._n_steps = mdp, mdp.horizon or 1
        by_action = np.arange(mdp.n_pairs).reshape(mdp.shape).T.ravel()
        moves = mdp.discount * mdp.transitions[by_action]
        self._moves = moves.toarray() if _SPARSITY * moves.nnz > np.prod(moves.shape) else moves
        allowed = np.broadcast_to(mdp.allowed, (self._n_steps, *mdp.shape))
        #: A table of the actions that may be chosen.
        self.allowed = allowed.swapaxes(1, 2)[..., None]
        self._values = np.zeros((mdp.n_states, size))
        self._visits = np.tile(occupancy.reshape(mdp.shape).sum(axis=1)[:, None], size)

    def advantages(self, rewards: Array, policies: Array | None = None) -> Array:
        """Return a table of advantages under (size, S·A) rewards: the policies', or the optimal.

        An action that is not allowed has the advantage −∞ if they are the optimal ones.
        """
        mdp = self._mdp
        rewards = np.ascontiguousarray(rewards.reshape(-1, *mdp.shape).T)
        table = np.empty((self._n_steps, *rewards.shape))
        if mdp.horizon is not None:
            self._values[:] = 0
        for step in [0] * _SWEEPS if mdp.horizon is None else reversed(range(mdp.horizon)):
            require_time()
            q_values = np.add(
                (self._moves @ self._values).reshape(rewards.shape), rewards, table[step]
            )
            if policies is not None:
                self._values = np.einsum("asn,asn->sn", policies[step], q_values)
            else:
                q_values[~self.allowed[step, ..., 0]] = -np.inf
                self._values = q_values.max(axis=0)
            q_values -= self._values
        return table

    def flows(self, policies: Array) -> Array:
        """Return a table of the policies' discounted visits, which sum to one for each."""
        mdp, flows = self._mdp, np.empty(policies.shape)
        source = (1 - mdp.discount) * mdp.initial[:, None] if mdp.horizon is None else 0
        if mdp.horizon is not None:
            self._visits[:] = mdp.initial[:, None]
        for step in [0] * _SWEEPS if mdp.horizon is None else range(mdp.horizon):
            np.multiply(policies[step], self._visits, flows[step])
            self._visits = source + self._moves.T @ flows[step].reshape(mdp.n_pairs, -1)
        if mdp.horizon is None:
            flows[0] = policies[0] * self._visits
        return flows / flows.sum(axis=(0, 1, 2))

    def occupancies(self, flows: Array) -> Array:
        """Return the (size, S·A) occupancies of a table of flows."""
        return flows.sum(axis=0).T.reshape(-1, self._mdp.n_pairs)

    def best_responses(self, rewards: Array) -> Array:
        """Return the occupancies of about the best policies for (size, S·A) rewards."""
        is_best = self.advantages(rewards) == 0
        return self.occupancies(self.flows(is_best / is_best.sum(axis=1, keepdims=True)))
