"""The MDP behind a Gymnasium environment that has a ``P`` table."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NotRequired, TypedDict, Unpack

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from drccmdp_gym.rollout.copying import CannotCopyError
from drccmdp_gym.rollout.layers import (
    can_step,
    is_plain_map,
    is_toy_text,
    is_transparent,
    layers,
    names_of,
)
from drccmdp_gym.rollout.model import RewardLayer
from drccmdp_gym.rollout.outcomes import wrong_move, wrong_reward, wrong_start
from drccmdp_gym.spaces import ids_of
from drccmdp_gym.wrappers.p_table import PTable, contradicted_by, read_p_table, table_owner, through
from drccmdp_gym.wrappers.random_walk import N_STEPS, RandomWalk
from planners import MDP
from planners.arrays import Array, Indices
from planners.core.outcomes import Outcomes
from planners.validation import checks
from planners.validation.labels import is_pandas
from planners.validation.layouts import expected_rewards
from planners.validation.mdp_inputs import Start

_ACTION_NAMES = {
    "FrozenLakeEnv": ("left", "down", "right", "up"),
    "CliffWalkingEnv": ("up", "right", "down", "left"),
    "TaxiEnv": ("south", "north", "east", "west", "pick up", "drop off"),
}


class _Settings(TypedDict):
    """The criterion as it was given, so that the MDP knows which of it are defaults."""

    discount: float
    horizon: NotRequired[int | None]
    normalize: NotRequired[bool | None]


@dataclass(frozen=True)
class TabularModel:
    mdp: MDP
    #: (S·A,) each pair's mean reward.
    mean: Array
    #: The environment's own numbers for its states.
    states: range
    #: The ``P`` and the start that the environment stated when it was read.
    source: tuple[PTable, list[float] | None]
    #: Whether no code of the user's steps the environment, so that the table needs no check.
    is_known: bool
    #: Whether the observations are the states.
    shows_states: bool = True
    #: How the environment's own steps contradict its table, and how its start differs.
    contradiction: str = ""
    other_start: str = ""


def mdp_from_env(
    env: gym.Env,
    discount: float,
    initial: ArrayLike | None = None,
    *,
    horizon: int | None = None,
    normalize: bool | None = None,
) -> tuple[MDP, Array]:
    """The MDP and the mean rewards of an environment such as FrozenLake or Taxi.

    The outermost layer that has a ``P`` is read, and the action and reward wrappers around it
    count. If anything terminates, one last state is added that absorbs it and pays nothing. Unless
    the environment is one of Gymnasium's own, random steps on a copy check the table.

    Args:
        env: Its ``P[state][action]`` must list (probability, next state, reward, terminated).
        discount: In [0, 1].
        initial: (S,) the start distribution, or one start state. It is needed only where the start
            is random and the environment has no ``initial_state_distrib``.
        horizon: As for ``MDP``. The environment's time limit is not read.
        normalize: As for ``MDP``.

    Returns:
        The MDP, and (S·A,) the mean reward of each state and action. The MDP keeps what each
        outcome pays above or below that mean.

    Raises:
        ValueError: If there is no table, or a wrapper makes it untrue.

    Example:
        >>> mdp, mean = mdp_from_env(gym.make("FrozenLake-v1"), discount=0.99)
        >>> mdp.shape, mean.shape
        ((17, 4), (68,))
    """
    model = read_model(env, initial, discount=discount, horizon=horizon, normalize=normalize)
    if not model.shows_states:
        warnings.warn(
            f"the observations of {env} are not the states of its P table, which the MDP and its "
            "policies use",
            stacklevel=2,
        )
    if model.contradiction:
        warnings.warn(f"{model.contradiction}. The MDP follows P", stacklevel=2)
    return model.mdp, model.mean


def read_model(env: gym.Env, initial: Start | None, **settings: Unpack[_Settings]) -> TabularModel:
    """Read the table through the wrappers, and check it by playing unless it is known to hold."""
    stack, owner = list(layers(env)), table_owner(env)
    above = stack[: stack.index(owner)]
    # RandomRewards changes the rewards, but is built on this very table.
    active = [x for x in above if not (is_transparent(x) or isinstance(x, RewardLayer))]
    is_known = not active and (is_toy_text(owner) or not can_step(env))
    table, stated = read_p_table(owner), _stated_start(env)
    walk = None if is_known and stated is not None else _random_walk(env, owner, active)
    if walk is None:
        model = _model(table, env, settings, _start(env, initial, stated, None), is_known)
        own = getattr(env.unwrapped, "initial_state_distrib", None)
        if own is not None and not np.allclose(model.mdp.initial[: len(table)], own):
            return replace(model, other_start="it differs from initial_state_distrib")
        return model

    for wrapper in walk.wrappers:
        table = through(wrapper, table)
    starts = walk.starts()
    model = _model(table, env, settings, _start(env, initial, stated, starts), is_known)
    model = replace(model, other_start=wrong_start(model.mdp.initial, starts))
    if not can_step(env):
        return model
    pairs, next_states, rewards, shows_states = walk.steps(model.mdp)
    wrong_pay = ""
    if not any(isinstance(layer, RewardLayer) for layer in above):
        means = model.mean[pairs]
        wrong_pay = wrong_reward(model.mdp, pairs, next_states, rewards, means)
    cause = wrong_move(model.mdp, pairs, next_states)
    if active and (cause or wrong_pay):
        raise contradicted_by(names_of(active), cause or wrong_pay)
    if wrong_pay and not cause:
        warnings.warn(
            f"the rewards of {type(owner).__name__} are not those of its P table: {wrong_pay}. The "
            "MDP follows P, so plans are right only if P has their means",
            stacklevel=3,
        )
    if unknown := [layer for layer in active if not is_plain_map(layer)]:
        warnings.warn(
            f"{names_of(unknown)} is taken to leave the P table beneath it true, as it did for "
            f"{N_STEPS:,} random steps. If it does not, give it a P of its own",
            stacklevel=3,
        )
    if cause:
        cause = f"the steps of {type(owner).__name__} contradict its P table: {cause}"
    return replace(model, shows_states=shows_states, contradiction=cause)


def stated_table(env: gym.Env) -> tuple[PTable, list[float] | None]:
    start = _stated_start(env)
    return read_p_table(table_owner(env)), None if start is None else start.tolist()


def _random_walk(env: gym.Env, owner: gym.Env, active: list[gym.Env]) -> RandomWalk | None:
    if type(env.unwrapped).reset is gym.Env.reset:  # It only states a table.
        if active:
            raise contradicted_by(names_of(active), "it has no reset, so that cannot be tried")
        return None
    try:
        return RandomWalk(env, owner)
    except CannotCopyError as error:
        if active:
            raise ValueError(f"{error}, so {names_of(active)} cannot be tried on it") from None
        warnings.warn(f"{error}, so its P table is not checked against its steps", stacklevel=4)
        return None


def _stated_start(env: gym.Env) -> Array | None:
    for layer in layers(env):
        if hasattr(layer, "initial_state_distrib"):
            return np.asarray(layer.initial_state_distrib, dtype=np.float64)
    return None


def _start(
    env: gym.Env, initial: Start | None, stated: Array | None, starts: Indices | None
) -> Any:
    """The start that was given, the one that is stated, or the one state where all begin."""
    if initial is not None:
        return initial
    if stated is not None and (starts is None or not wrong_start(stated, starts)):
        return stated
    if starts is not None and np.ptp(starts) == 0:
        return ids_of(table_owner(env).observation_space)[starts[0]]
    raise ValueError(
        "the environment starts at random and has no initial_state_distrib that fits; pass initial="
    )


def _model(
    table: PTable, env: gym.Env, settings: _Settings, initial: Start | None, is_known: bool
) -> TabularModel:
    states, n_actions = ids_of(table_owner(env).observation_space), len(table[0])
    listed = [
        (state * n_actions + action, *outcome)
        for state, actions in enumerate(table)
        for action, outcomes in enumerate(actions)
        for outcome in outcomes
    ]
    rows = checks.finite_array("the environment's P table", listed)
    if rows.shape[1:] != (5,) or rows[:, 2].min() < 0 or rows[:, 2].max() >= len(states):
        raise ValueError("P must list (probability, next state, reward, terminated) for each pair")
    if isinstance(initial, int | np.integer):
        if initial not in states:
            raise ValueError(f"initial state must be {states[0]} to {states[-1]}, got {initial}")
        initial = np.eye(1, len(states), states.index(int(initial)))[0]
    labels: list[int | str] = list(states)
    if rows[:, 4].any():
        loops = [(len(states) * n_actions + action, 1, 0, 0, 1) for action in range(n_actions)]
        rows = np.vstack([rows, loops])
        rows[rows[:, 4] != 0, 2] = len(states)
        labels.append("<terminal>")
        is_by_position = not (isinstance(initial, Mapping) or is_pandas(initial))
        if is_by_position and (start := np.asarray(initial)).shape == (len(states),):
            initial = np.append(start, 0)
    pairs, next_states = rows[:, 0].astype(np.intp), rows[:, 2].astype(np.intp)
    chances, rewards = rows[:, 1], rows[:, 3]
    shape = (len(labels) * n_actions, len(labels))
    moves = sparse.coo_array((chances, (pairs, next_states)), shape)
    mdp = MDP(
        moves,
        initial=initial,
        available=np.bincount(pairs, minlength=shape[0]) > 0,
        state_labels=labels,
        action_labels=ids_of(env.action_space),
        action_names=_action_names(env),
        terminal=len(labels) > len(states),
        **settings,
    )
    mean = expected_rewards(pairs, chances, rewards, mdp.n_pairs)
    mdp = mdp.with_outcomes(Outcomes.listed(moves, rewards, mean))
    return TabularModel(mdp, mean, states, stated_table(env), is_known)


def _action_names(env: gym.Env) -> tuple[str, ...] | None:
    """Gymnasium's own, unless a wrapper may have changed what the actions do."""
    *wrappers, core = layers(env)
    is_plain = all(is_transparent(each) and "P" not in vars(each) for each in wrappers)
    is_plain &= type(core).__module__.startswith("gymnasium.")
    return _ACTION_NAMES.get(type(core).__name__) if is_plain else None
