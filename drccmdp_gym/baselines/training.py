"""The training run behind ``train_baseline``."""

import copy
import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv

from drccmdp_gym.agents.sb3 import substitute_actions
from drccmdp_gym.baselines.algorithms import Algorithm
from drccmdp_gym.envs.model import copy_of, model_of
from drccmdp_gym.randomness.streams import stream
from planners import checks
from planners.arrays import Mask

_REPORTS = 20
_LEARNING_RATE = 2e-3


class TrainingView(gym.Wrapper):
    """Standardises rewards and replaces unavailable actions. Neither changes the optimum."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        mdp, rewards, _ = model_of(env)
        draws = rewards.sample(max(min(1000, 4_000_000 // mdp.n_pairs), 2), 0)[
            :, mdp.available.ravel()
        ]
        # Where episodes can end, a shift would change the value of ending them.
        self._shift = 0.0 if mdp.terminal else float(draws.mean())
        self._scale = float(np.sqrt(np.mean((draws - self._shift) ** 2))) or 1.0
        self._available, self._actions = mdp.available, substitute_actions(mdp)

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        self._state, _ = self.env.reset(**kwargs)
        return self._state, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        # Info is dropped, because SB3 deep-copies it at every step.
        self._state, reward, terminated, truncated, _ = self.env.step(
            self._actions.item(self._state, action)
        )
        return self._state, (float(reward) - self._shift) / self._scale, terminated, truncated, {}

    def action_masks(self) -> Mask:
        return self._available[self._state]


class _Progress(BaseCallback):
    def __init__(self, report: Callable[[Any], None], timesteps: int) -> None:
        super().__init__()
        self._report, self._interval, self._due = report, timesteps / _REPORTS, 0.0

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due += self._interval
            self._report(self.model)
        return True

    def _on_training_end(self) -> None:
        self._report(self.model)


def train(
    algorithm: Algorithm,
    env: gym.Env,
    timesteps: int,
    seed: int,
    on_progress: Callable[[Any], None] | None,
    overrides: dict[str, Any],
) -> Any:
    discount = model_of(env).mdp.discount
    if env.spec is None or env.spec.max_episode_steps is None:
        # Without resets, an episode's reward vector would never be redrawn.
        env = gym.wrappers.TimeLimit(env, math.ceil(15 / (1 - discount)))
    settings: dict[str, Any] = (
        {"gamma": discount, "device": "cpu"} | copy.deepcopy(algorithm.hyperparameters) | overrides
    )
    n_envs = checks.count("n_envs", settings.pop("n_envs", algorithm.n_envs))
    settings.setdefault("learning_rate", _decay(n_envs * settings.get("n_steps", 1) / timesteps))
    view = TrainingView(env)
    copies = DummyVecEnv([lambda: copy_of(view)] * n_envs)
    # SB3 seeds copy i with seed + i, so neighbouring seeds would share most of their episodes.
    sb3_seed = int(stream(seed, "baseline").integers(2**31))
    with _private_global_state():
        model = algorithm.load()("MlpPolicy", copies, seed=sb3_seed, **settings)
        model.learn(timesteps, callback=on_progress and _Progress(on_progress, timesteps))
    return model


def _decay(batch_share: float) -> LinearSchedule:
    """A falling rate, which averages out the noise in the rewards.

    SB3 counts a batch as done before it learns from it, so the rate must end above zero.
    """
    return LinearSchedule(_LEARNING_RATE, _LEARNING_RATE * min(batch_share, 1), 1.0)


@contextmanager
def _private_global_state() -> Iterator[None]:
    """SB3 seeds and uses the global generators; put them back. One thread suits small networks."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(n_threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
