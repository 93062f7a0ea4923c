"""Copies of an environment as an SB3 ``VecEnv``."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv

from drccmdp_gym.baselines.views import TrainingView


class Copies(DummyVecEnv):
    """SB3's own loop spends more on buffers and copies than a tabular step takes."""

    def __init__(self, views: list[TrainingView]) -> None:
        super().__init__([lambda view=view: view for view in views])  # type: ignore[misc]

    def step_wait(self) -> Any:
        if self.keys != [None]:  # Observations with several parts need those buffers.
            return super().step_wait()
        actions: Any = np.asarray(self.actions)
        actions = actions.tolist() if actions.ndim == 1 else actions
        outcomes = [view.step(action) for view, action in zip(self.envs, actions, strict=True)]
        shown, rewards, terminated, truncated, infos = zip(*outcomes, strict=True)
        buffer, dones = next(iter(self.buf_obs.values())), np.logical_or(terminated, truncated)
        observations = np.array(shown, dtype=buffer.dtype).reshape(buffer.shape)
        for place in np.flatnonzero(dones).tolist():
            infos[place]["terminal_observation"] = observations[place].copy()
            infos[place]["TimeLimit.truncated"] = not terminated[place]
            observations[place], self.reset_infos[place] = self.envs[place].reset()
        return observations, np.array(rewards, dtype=np.float32), dones, list(infos)
