"""The training run behind ``train_baseline``."""

import copy
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv

from drccmdp_gym.baselines.algorithms import Algorithm
from drccmdp_gym.envs.model import model_of
from drccmdp_gym.envs.stage import (
    Stage,
    active_layers,
    limits_of,
    mask_reader,
    staged,
    substitute_actions,
)
from drccmdp_gym.envs.walks import copies_of, random_rewards
from drccmdp_gym.randomness.global_state import private_global_state
from drccmdp_gym.randomness.streams import stream
from planners import checks
from planners.arrays import Mask

_REPORTS = 20
_LEARNING_RATE = 2e-3


class TrainingView(gym.Wrapper):
    """Standardises the rewards, which does not change the optimum, and offers the action masks."""

    def __init__(self, stage: Stage, shift: float, scale: float) -> None:
        super().__init__(stage.env)
        self._tap, self._shift, self._scale = stage.tap, shift, scale
        self._read_mask = mask_reader(stage.env)

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        observation, self._info = self.env.reset(**kwargs)
        self._tap.moves, self._tap.resets = [], []
        return observation, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        # Info is dropped, because SB3 deep-copies it at every step.
        observation, reward, terminated, truncated, self._info = self.env.step(action)
        return observation, (float(reward) - self._shift) / self._scale, terminated, truncated, {}

    def action_masks(self) -> Mask:
        mask = self._read_mask(self._info)
        return np.ones(gym.spaces.flatdim(self.action_space), bool) if mask is None else mask


def _views(env: gym.Env, n_envs: int) -> list[gym.Env]:
    mdp, rewards, _ = model_of(env)
    is_wrapped = bool(active_layers(env))
    with staged(env, lifts="none") as stage:
        if not mdp.available.all():
            stage.tap.substitutes = substitute_actions(mdp)
        stages = copies_of(stage, n_envs)
        if stages is None:
            raise ValueError(
                f"copies of {env} do not behave as it does, so it cannot be trained on. Perhaps a "
                "wrapper's function refers to the original environment, or draws unseeded numbers"
            )
        if is_wrapped:
            paid, can_end = random_rewards(stage)
        else:
            draws = rewards.sample(max(min(1000, 4_000_000 // mdp.n_pairs), 2), 0)
            paid, can_end = mdp.feature_map.rewards(draws)[:, mdp.available.ravel()], False
    # Where episodes can end, a shift would change the value of ending them.
    shift = 0.0 if can_end or mdp.terminal else float(paid.mean())
    scale = float(np.sqrt(np.mean((paid - shift) ** 2))) or 1.0
    views: list[gym.Env] = [TrainingView(each, shift, scale) for each in stages]
    if limits_of(env, "none").kept:
        return views
    # Without resets, an episode's reward vector would never be redrawn.
    return [gym.wrappers.TimeLimit(view, math.ceil(15 / (1 - mdp.discount))) for view in views]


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
    if not isinstance(env, gym.Env):
        raise ValueError(f"train_baseline copies one environment, and got a {type(env).__name__}")
    discount = model_of(env).mdp.discount
    settings: dict[str, Any] = (
        {"gamma": discount, "device": "cpu"} | copy.deepcopy(algorithm.hyperparameters) | overrides
    )
    n_envs = checks.count("n_envs", settings.pop("n_envs", algorithm.n_envs))
    settings.setdefault("learning_rate", _decay(n_envs * settings.get("n_steps", 1) / timesteps))
    copies = DummyVecEnv([lambda view=view: view for view in _views(env, n_envs)])  # type: ignore[misc]
    policy = (
        "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    )
    # SB3 seeds copy i with seed + i, so neighbouring seeds would share most of their episodes.
    sb3_seed = int(stream(seed, "baseline").integers(2**31))
    with private_global_state(sb3_seed):
        model = algorithm.load()(policy, copies, seed=sb3_seed, **settings)
        model.learn(timesteps, callback=on_progress and _Progress(on_progress, timesteps))
    return model


def _decay(batch_share: float) -> LinearSchedule:
    """A falling rate, which averages out the noise in the rewards.

    SB3 counts a batch as done before it learns from it, so the rate must end above zero.
    """
    return LinearSchedule(_LEARNING_RATE, _LEARNING_RATE * min(batch_share, 1), 1.0)
