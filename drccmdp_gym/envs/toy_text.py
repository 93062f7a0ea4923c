"""The MDP behind a Gymnasium environment that has a ``P`` table."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from planners import MDP, checks
from planners.arrays import Array
from planners.mdp import expected_rewards


def mdp_from_env(
    env: gym.Env, discount: float, initial: ArrayLike | None = None
) -> tuple[MDP, Array]:
    """The MDP and the flat mean rewards of an environment such as FrozenLake or Taxi.

    ``env.unwrapped.P[state][action]`` must list (probability, next state, reward, terminated). If
    anything terminates, one last state is added that absorbs it and pays nothing. ``initial`` is
    needed only where the start is random and the environment has no ``initial_state_distrib``.
    """
    core: Any = env.unwrapped
    n_states, n_actions = _table_shape(core)
    listed = [
        (state * n_actions + action, *outcome)
        for state in range(n_states)
        for action in range(n_actions)
        for outcome in _outcomes(core.P, state, action)
    ]
    table = checks.finite_array("the environment's P table", listed)
    if (
        table.ndim != 2
        or table.shape[1] != 5
        or table[:, 2].min() < 0
        or table[:, 2].max() >= n_states
    ):
        raise ValueError("P must list (probability, next state, reward, terminated) for each pair")
    if initial is None:
        initial = _start(core)
    labels: list[int | str] = list(range(n_states))
    if table[:, 4].any():
        loops = [(n_states * n_actions + action, 1, 0, 0, 1) for action in range(n_actions)]
        table = np.vstack([table, loops])
        table[table[:, 4] != 0, 2] = n_states
        labels.append("<terminal>")
        if np.shape(initial) == (n_states,):
            initial = np.append(initial, 0)
    pairs, successors, chances = table[:, 0].astype(int), table[:, 2].astype(int), table[:, 1]
    shape = (len(labels) * n_actions, len(labels))
    transitions = sparse.coo_array((chances, (pairs, successors)), shape)
    available = np.bincount(pairs, minlength=shape[0]) > 0
    mdp = MDP(
        transitions,
        discount,
        initial,
        available,
        state_labels=labels,
        terminal=len(labels) > n_states,
    )
    return mdp, expected_rewards(pairs, chances, table[:, 3], mdp.n_pairs)


def _table_shape(core: Any) -> tuple[int, int]:
    spaces = core.observation_space, core.action_space
    discrete = all(isinstance(space, gym.spaces.Discrete) and space.start == 0 for space in spaces)
    if not hasattr(core, "P") or not discrete:
        raise ValueError(
            f"{type(core).__name__} has no transition table: it needs Discrete spaces from 0 and "
            "P[state][action], as FrozenLake, CliffWalking and Taxi have"
        )
    if getattr(core, "fickle_passenger", False):
        raise ValueError(
            "Taxi's P table leaves out the fickle passenger; use fickle_passenger=False"
        )
    return int(spaces[0].n), int(spaces[1].n)


def _outcomes(table: Any, state: int, action: int) -> Any:
    try:
        return table[state][action]
    except LookupError:
        return []


def _start(core: Any) -> Any:
    if hasattr(core, "initial_state_distrib"):
        return core.initial_state_distrib
    probe = copy.deepcopy(core)
    starts = {int(probe.reset(seed=seed)[0]) for seed in range(1000)}
    if len(starts) > 1:
        raise ValueError(
            "the environment starts at random and has no initial_state_distrib; pass initial="
        )
    return starts.pop()
