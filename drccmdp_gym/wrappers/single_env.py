"""One environment that behaves as each copy in a vector environment does."""

import pickle
import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from drccmdp_gym.envs.tabular import bare_env
from drccmdp_gym.envs.vector import TabularVectorEnv
from drccmdp_gym.rollout.layers import is_transparent, layers
from drccmdp_gym.rollout.model import model_of
from drccmdp_gym.spaces import Action, ResetResult
from drccmdp_gym.wrappers.vector_copies import one_of


def is_sb3_vec_env(env: Any) -> bool:
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, module.VecEnv)


def single_env(env: Any) -> gym.Env:
    """``env`` itself, or what one copy in an SB3 or Gymnasium vector environment amounts to."""
    if is_sb3_vec_env(env):
        return _from_sb3(env)
    if not isinstance(env, gym.vector.VectorEnv):
        return env
    *wrappers, core = layers(env)
    for wrapper in wrappers:
        if not is_transparent(wrapper):
            raise _unsupported(wrapper)
    if isinstance(core, TabularVectorEnv):
        single = bare_env(model_of(core))
        single.spec = core.spec
        limit = core.max_episode_steps
        return gym.wrappers.TimeLimit(single, limit) if limit else single
    if isinstance(core, gym.vector.SyncVectorEnv):
        return one_of(core.envs)
    raise _unsupported(core)


def _from_sb3(venv: Any) -> gym.Env:
    from stable_baselines3.common import vec_env

    kind = type(venv)
    if kind is vec_env.DummyVecEnv:
        return one_of(venv.envs)
    if kind is vec_env.SubprocVecEnv:
        raise ValueError(
            "the environments of a SubprocVecEnv are in other processes, out of reach. Pass a "
            "DummyVecEnv of the same one, such as VecNormalize.load(path, make_vec_env(make_env))"
        )
    if kind in (vec_env.VecMonitor, vec_env.VecCheckNan):
        return _from_sb3(venv.venv)
    if kind is vec_env.VecFrameStack and isinstance(venv.observation_space, gym.spaces.Box):
        order = "first" if venv.stacked_obs.channels_first else "last"
        inner = _from_sb3(venv.venv)
        stacker = vec_env.StackedObservations(
            1, venv.stacked_obs.n_stack, venv.venv.observation_space, order
        )
        return StackedObservation(inner, stacker)
    if kind is vec_env.VecNormalize:
        if venv.norm_reward:
            warnings.warn(
                "VecNormalize scales the rewards, but the original ones are scored, since promises "
                "are in their units. Set its norm_reward = False to confirm that",
                stacklevel=2,
            )
        inner = _from_sb3(venv.venv)
        # Pickling parts the statistics from the environments. normalize_obs never updates them.
        statistics = pickle.loads(pickle.dumps(venv))
        return NormalizedObservation(
            inner, lambda observation: statistics.normalize_obs(observation), venv.observation_space
        )
    raise _unsupported(venv)


def _unsupported(layer: Any) -> ValueError:
    return ValueError(
        f"{type(layer).__name__} cannot be followed one episode at a time. Pass a single "
        "environment with the matching Gymnasium wrapper"
    )


class NormalizedObservation(gym.wrappers.TransformObservation):
    """What VecNormalize shows."""


class StackedObservation(gym.Wrapper):
    """What VecFrameStack shows."""

    def __init__(self, env: gym.Env, stacker: Any) -> None:
        super().__init__(env)
        self._stacker, self.observation_space = stacker, stacker.stacked_observation_space

    def reset(self, **options: Any) -> ResetResult:
        observation, info = self.env.reset(**options)
        return self._stacker.reset(observation[None])[0].copy(), info

    def step(self, action: Action) -> Any:
        observation, *rest = self.env.step(action)
        stacked, _ = self._stacker.update(observation[None], np.zeros(1, bool), [{}])
        return stacked[0].copy(), *rest
