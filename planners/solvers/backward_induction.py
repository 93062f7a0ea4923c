"""Backward induction (Bellman, 1957): maximise ρᵀr over T steps, for one reward r.

With V_T = 0, each step has V_t = max_a (r + γPV_{t+1}). The answer is exact up to rounding.
"""

from typing import NamedTuple

import numpy as np

from planners.arrays import Array, Indices
from planners.core.clock import require_time
from planners.core.mdp import MDP


class FiniteHorizonResponse(NamedTuple):
    """A best deterministic policy, and its return, which bounds every policy's."""

    #: (T, S), in the smallest type of integer that will do.
    actions: Indices
    bound: float

    def occupancy(self, mdp: MDP, error: float = 0.0) -> Array:
        return mdp.unchecked_occupancy(self.actions)


def backward_induction(
    mdp: MDP, reward: Array, preferred: Indices | None = None, tie: float = 0.0
) -> FiniteHorizonResponse:
    """Return the best response to a flat ``reward``, in an MDP with a horizon.

    With (S,) ``preferred`` actions, those win at the last step if they are within ``tie`` of the
    best, and each step's choice does at the step before. So a policy does not dawdle for nothing.
    """
    assert mdp.horizon is not None
    reward = np.where(mdp.available.ravel(), reward, -np.inf)
    actions = np.empty((mdp.horizon, mdp.n_states), dtype=np.min_scalar_type(-mdp.n_actions))
    first_pairs = np.arange(0, mdp.n_pairs, mdp.n_actions)
    values = np.zeros(mdp.n_states)
    for step in reversed(range(mdp.horizon)):
        require_time()
        q_values = mdp.operator @ (mdp.discount * values)
        q_values += reward
        if mdp.available_by_step is not None:
            q_values[~mdp.available_by_step[step].ravel()] = -np.inf
        actions[step] = best = q_values.reshape(mdp.shape).argmax(axis=1)
        values = q_values.take(first_pairs + best)
        if preferred is not None:
            is_tied = q_values.take(first_pairs + preferred) >= values - tie
            actions[step] = preferred = np.where(is_tied, preferred, best)
    return FiniteHorizonResponse(actions, mdp.criterion.scale * float(mdp.initial @ values))


def advantages_by_step(mdp: MDP, reward: Array) -> Array:
    """Return the (T, S, A) optimal advantages, with −∞ where an action is not allowed."""
    assert mdp.horizon is not None
    table, values = np.empty((mdp.horizon, *mdp.shape)), np.zeros(mdp.n_states)
    allowed = np.broadcast_to(mdp.allowed, table.shape)
    for step in reversed(range(mdp.horizon)):
        require_time()
        q_values = (reward + mdp.operator @ (mdp.discount * values)).reshape(mdp.shape)
        q_values = np.where(allowed[step], q_values, -np.inf)
        values = q_values.max(axis=1)
        table[step] = q_values - values[:, None]
    return table
