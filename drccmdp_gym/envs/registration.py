"""Registering an environment with a time limit that gives way to its horizon."""

from dataclasses import replace

import gymnasium as gym
from gymnasium.envs.registration import WrapperSpec

from drccmdp_gym.rollout.episode_length import ends_by_itself
from drccmdp_gym.rollout.layers import time_limit_of
from drccmdp_gym.rollout.model import model_of
from planners import MDP


class DefaultLimit(int):
    """A registered time limit. Its type tells it from the same number chosen by a user."""


class _OnlyForMake(tuple[WrapperSpec, ...]):
    """Wrappers that ``gym.make`` applies, and that ``gym.make_vec`` does not count.

    The latter refuses a vector entry point if there are any. Ours does the same job by itself.
    """

    def __len__(self) -> int:
        return 0


# gym.make adds the limit after the entry point has run, so only a wrapper's entry can undo it.
_LAST_STEP = _OnlyForMake(
    [WrapperSpec("without_default_limit", f"{__name__}:without_default_limit", {})]
)


def register(name: str, module: str, class_name: str, time_limit: int) -> None:
    gym.register(
        name,
        entry_point=f"{module}:{class_name}",
        vector_entry_point=f"{module}:make_vector",
        max_episode_steps=DefaultLimit(time_limit),
        additional_wrappers=_LAST_STEP,
    )


def gives_way(limit: int | None, mdp: MDP) -> bool:
    """Whether ``limit`` is only the default, and the task has an end of its own."""
    return isinstance(limit, DefaultLimit) and ends_by_itself(mdp.criterion)


def without_default_limit(env: gym.Env) -> gym.Env:
    """What ``gym.make`` has built, without a time limit that gives way."""
    mdp, core = model_of(env).mdp, env.unwrapped
    assert core.spec is not None
    # An environment that is made from this one's spec must come through here too.
    core.spec = replace(core.spec, additional_wrappers=_LAST_STEP)
    if not (isinstance(env, gym.Wrapper) and isinstance(time_limit_of(env), DefaultLimit)):
        return env
    if not ends_by_itself(mdp.criterion):
        # The limit in a spec may be the horizon of the environment that it was taken from.
        registered = gym.registry.get(core.spec.id, core.spec).max_episode_steps
        return gym.wrappers.TimeLimit(env.env, registered) if registered else env
    if mdp.horizon is not None:
        # Gymnasium's TimeAwareObservation reads the length of an episode here.
        core.spec = replace(core.spec, max_episode_steps=DefaultLimit(mdp.horizon))
    return env.env
