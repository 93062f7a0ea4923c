"""Making an environment by its id, and finding the model behind one."""

import inspect
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from drccmdp_gym.envs.wrapper import RandomRewards
from planners import MDP, checks
from planners.distributions import Distribution

DEFAULT_DISCOUNT = 0.95
_WRAPPER_OPTIONS = ("discount", "rewards", "covariance", "reward_draw", "initial")


class Model(NamedTuple):
    mdp: MDP
    rewards: Distribution
    reward_draw: str


def model_of(env: Any) -> Model:
    """The model of one of our environments, scalar or vector, or of a ``RandomRewards`` wrapper."""
    layer = env
    while layer is not None:
        if isinstance(getattr(layer, "mdp", None), MDP):
            return Model(layer.mdp, layer.rewards, layer.reward_draw)
        layer = getattr(layer, "env", None)
    raise ValueError(
        f"{env!r} has no reward distribution. Pass one of this package's environments from "
        "gym.make, or wrap an environment that has a P table in RandomRewards"
    )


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
