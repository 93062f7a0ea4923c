"""The training run behind ``train_baseline``."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from drccmdp_gym.baselines.algorithms import Algorithm
from drccmdp_gym.baselines.robust import RobustVecEnv
from drccmdp_gym.baselines.training_env import training_envs
from drccmdp_gym.baselines.truncations import SharedTailValues
from drccmdp_gym.baselines.vec_env import TrainingVecEnv
from drccmdp_gym.rollout.model import model_of
from drccmdp_gym.seeding import private_global_state, stream
from planners import AmbiguitySet

# How often a run reports its progress, and the learning rate at which it starts.
_REPORTS = 20
_LEARNING_RATE = 2e-3
# The share of a robust learner's run after which its entropy bonus is zero.
_ENTROPY_FRACTION = 0.6


class _Progress(BaseCallback):
    def __init__(self, report: Callable[[BaseAlgorithm], None], timesteps: int) -> None:
        super().__init__()
        self._report, self._interval, self._due = report, timesteps / _REPORTS, 0.0

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due += self._interval
            self._report(self.model)
        return True

    def _on_training_end(self) -> None:
        self._report(self.model)


class _FallingEntropyBonus(BaseCallback):
    """Takes ``ent_coef`` linearly to zero, since SB3 accepts no schedule for it.

    A bonus that stays is part of the objective, and outweighs small differences in the promise.
    """

    model: OnPolicyAlgorithm

    def __init__(self, initial: float, timesteps: int) -> None:
        super().__init__()
        self._initial, self._end = initial, _ENTROPY_FRACTION * timesteps

    def _on_rollout_start(self) -> None:
        self.model.ent_coef = self._initial * max(1 - self.model.num_timesteps / self._end, 0.0)

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        # A run of one batch has not got there, and further training would keep its bonus for good.
        self.model.ent_coef = 0.0


def train(
    algorithm: Algorithm,
    env: gym.Env,
    timesteps: int,
    seed: int,
    on_progress: Callable[[BaseAlgorithm], None] | None,
    overrides: dict[str, Any],
    objective: tuple[AmbiguitySet, float] | None,
) -> BaseAlgorithm:
    settings: dict[str, Any] = (
        {"gamma": model_of(env).discount, "device": "cpu"}
        | copy.deepcopy(algorithm.hyperparameters)
        | overrides
    )
    n_envs = settings.pop("n_envs", algorithm.n_envs)
    settings.setdefault("learning_rate", _decay(n_envs * settings.get("n_steps", 1) / timesteps))
    if objective is None:
        copies = TrainingVecEnv(training_envs(env, n_envs))
    else:
        copies = RobustVecEnv(env, *objective, n_envs)
    has_parts = isinstance(copies.observation_space, gym.spaces.Dict)
    policy = "MultiInputPolicy" if has_parts else "MlpPolicy"
    # SB3 seeds copy i with seed + i, so neighbouring seeds would share most of their episodes.
    sb3_seed = int(stream(seed, "baseline").integers(2**31))
    with private_global_state(sb3_seed):
        model = algorithm.load()(policy, copies, seed=sb3_seed, **settings)
        callbacks: list[BaseCallback] = [_Progress(on_progress, timesteps)] if on_progress else []
        if isinstance(model, OnPolicyAlgorithm):
            callbacks.append(SharedTailValues())
        if algorithm.is_robust and "ent_coef" not in overrides:
            callbacks.append(_FallingEntropyBonus(settings["ent_coef"], timesteps))
        # For read_log. These are plain numbers, so that a saved buffer loads without this package.
        buffer = getattr(model, "replay_buffer", None)
        if buffer is not None:
            buffer.reward_shift, buffer.reward_scale = copies.reward_shift, copies.reward_scale
        model.learn(timesteps, callback=callbacks)
        if buffer is not None:
            buffer.standardised_until = buffer.pos
    return model


def _decay(batch_share: float) -> LinearSchedule:
    """A falling rate, which averages out the noise in the rewards.

    SB3 counts a batch as done before it learns from it, so the rate must end above zero.
    """
    return LinearSchedule(_LEARNING_RATE, _LEARNING_RATE * min(batch_share, 1), 1.0)
