"""Making an environment by its id."""

import inspect
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from drccmdp_gym.envs.wrapper import RandomRewards
from planners import checks

DEFAULT_DISCOUNT = 0.95
_WRAPPER_OPTIONS = ("discount", "rewards", "covariance", "reward_draw", "initial")


def make_env(env_id: str, **options: Any) -> gym.Env:
    """One of our environments, or an outside one inside ``RandomRewards``."""
    try:
        spec = gym.spec(_imported(env_id))
    except (gym.error.Error, ImportError) as error:
        ours = [name for name, spec in gym.registry.items() if _is_ours(spec)]
        raise ValueError(
            f"unknown environment {env_id!r} ({error}); choose from {', '.join(ours)}, or one with "
            "a P table such as FrozenLake-v1"
        ) from None
    if _is_ours(spec):
        known = [*inspect.signature(load_env_creator(str(spec.entry_point))).parameters]
        for name in options:
            checks.choice(f"{spec.id} option", name, [*known, "max_episode_steps"])
        return gym.make(spec.id, **options)
    options.setdefault("discount", DEFAULT_DISCOUNT)
    for_wrapper = {name: options.pop(name) for name in _WRAPPER_OPTIONS if name in options}
    try:
        env = gym.make(spec.id, **options)
    except (TypeError, LookupError, ImportError, gym.error.Error) as error:
        raise ValueError(f"could not make {env_id}: {error}") from None
    return RandomRewards(env, **for_wrapper)


def _imported(env_id: str) -> str:
    """The id without Gymnasium's optional ``module:`` prefix, which is imported."""
    module, _, name = env_id.rpartition(":")
    if module:
        __import__(module)
    return name


def _is_ours(spec: Any) -> bool:
    return str(spec.entry_point).startswith("drccmdp_gym.")
