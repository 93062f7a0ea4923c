"""An environment as a stack of wrappers: walking it, and copying it."""

import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle

# They check, count or draw, and pass on every observation, action and reward as it is.
_BYSTANDERS = {
    "gymnasium": {
        "DictInfoToList",
        "HumanRendering",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
    },
    "stable_baselines3": {"Monitor"},
}


def layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper to the environment itself."""
    yield env
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        env = env.env
        yield env


def is_bystander(wrapper: Any) -> bool:
    """Whether a wrapper is known to change nothing, apart from a limit on the time."""
    kind = type(wrapper)
    if kind.__name__ in _BYSTANDERS.get(kind.__module__.partition(".")[0], ()):
        return True
    plain = (gym.Wrapper, gym.vector.VectorWrapper)
    return any((kind.step, kind.reset) == (base.step, base.reset) for base in plain) and not (
        {"step", "reset"} & vars(wrapper).keys()
    )


def tables_of(env: Any) -> dict[int, Any]:
    """The ``P`` tables by id. They are large and never change, so copies share them."""
    return {id(vars(layer)["P"]): layer.P for layer in layers(env) if "P" in vars(layer)}


def time_limit_of(layer: Any) -> int | None:
    return vars(layer)["_max_episode_steps"] if type(layer) is gym.wrappers.TimeLimit else None


def clone(env: Any, stand_ins: dict[int, Any] | None = None) -> Any:
    """A deep copy, with ``stand_ins`` in place of the objects that have those ids."""
    stand_ins = tables_of(env) | (stand_ins or {})
    memo = dict(stand_ins)
    try:
        for layer in reversed(list(layers(env))):
            # EzPickle would call the constructor again, which may draw another instance.
            if isinstance(layer, EzPickle):
                twin = memo[id(layer)] = object.__new__(type(layer))
                vars(twin).update(copy.deepcopy(vars(layer), memo))
    except TypeError:  # It holds a native simulator, which is what EzPickle is for.
        memo = dict(stand_ins)
    try:
        return copy.deepcopy(env, memo)
    except TypeError as error:
        raise ValueError(
            f"{env} cannot be copied ({error}). Take off the wrappers that hold files or windows"
        ) from None
