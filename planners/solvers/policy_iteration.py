"""The ordinary MDP for one reward vector, which supplies every proof of optimality.

For *any* V and every occupancy ρ, ρᵀr = (1 − γ) p₀ᵀV + ρᵀ(r + γPV − V). As ρ sums to one,
(1 − γ) p₀ᵀV plus the largest advantage bounds every policy, however inexact V is.
"""

import time
from typing import NamedTuple

import numpy as np

from planners.arrays import Array, Indices, one_hot
from planners.markov import Chain
from planners.mdp import MDP

MAX_ITERATIONS = 10_000


class Response(NamedTuple):
    """A best deterministic policy, with a proven bound on every policy's normalised return."""

    actions: Indices
    chain: Chain
    values: Array
    advantages: Array
    bound: float

    def policy(self) -> Array:
        return one_hot(self.actions, self.advantages.shape[1])

    def occupancy(self, mdp: MDP) -> Array:
        occupancy = np.zeros(mdp.n_pairs)
        pairs = np.arange(0, mdp.n_pairs, mdp.n_actions) + self.actions
        occupancy[pairs] = self.chain.occupancy(mdp.initial)
        return occupancy


def advantages(mdp: MDP, reward: Array, values: Array) -> Array:
    """r + γPV − V as (S, A), with −∞ on unavailable pairs."""
    table = (reward + mdp.operator @ (mdp.discount * values)).reshape(mdp.shape)
    table -= values[:, None]
    table[~mdp.available] = -np.inf
    return table


def best_response(
    mdp: MDP,
    reward: Array,
    accuracy: float,
    deadline: float,
    start: Response | Indices | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Response:
    """Policy iteration until no action gains more than ``accuracy``, or a limit is reached.

    It starts from an earlier response, from given actions, or from the highest rewards.
    """
    states = np.arange(mdp.n_states)
    table = reward.reshape(mdp.shape)
    if isinstance(start, Response):
        actions, chain, values = start.actions, start.chain, start.values
    else:
        actions = np.where(mdp.available, table, -np.inf).argmax(axis=1) if start is None else start
        chain, values = mdp.chain(actions), np.zeros(mdp.n_states)
    for _ in range(max_iterations):
        began = time.perf_counter()
        values = chain.values(table[states, actions], values, accuracy / 2)
        gains = advantages(mdp, reward, values)
        largest = gains.max()
        rounding = 1e-14 * np.abs(values).max()
        next_ends = 2 * time.perf_counter() - began
        if largest <= accuracy + rounding or next_ends > deadline:
            break
        greedy = gains.argmax(axis=1)
        improves = gains[states, greedy] > gains[states, actions] + accuracy / 2 + rounding
        if not improves.any():
            break
        actions = np.where(improves, greedy, actions)
        chain = mdp.chain(actions)
    bound = (1 - mdp.discount) * (mdp.initial @ values) + largest
    return Response(actions, chain, values, gains, float(bound))
