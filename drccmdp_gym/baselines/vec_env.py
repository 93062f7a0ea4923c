"""Copies of an environment as an SB3 ``VecEnv``."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from drccmdp_gym.baselines.training_env import TrainingEnv
from drccmdp_gym.rollout.copying import make_independent
from drccmdp_gym.seeding import stream


class TrainingVecEnv(DummyVecEnv):
    """A leaner ``DummyVecEnv``: SB3's spends more on buffers than a tabular step takes."""

    def __init__(self, envs: list[TrainingEnv]) -> None:
        super().__init__([lambda env=env: env for env in envs])  # type: ignore[misc]
        #: The environment's reward is this shift, plus this scale times the one that is paid.
        self.reward_shift, self.reward_scale = envs[0].shift, envs[0].scale
        # A model explores with this space and seeds it, which seeding the first copy must not undo.
        self.action_space = copy.deepcopy(self.action_space)
        # Until they are seeded, copies would all continue the original's random streams.
        self.seed(int(np.random.default_rng().integers(2**31)))

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        seeds = super().seed(seed)
        rng = stream(seeds[0], "copies")
        for env in self.envs:
            make_independent(env, rng)
        return seeds

    def step_wait(self) -> VecEnvStepReturn:
        if self.keys != [None]:  # Observations with several parts need those buffers.
            return super().step_wait()
        actions: Any = np.asarray(self.actions)
        actions = actions.tolist() if actions.ndim == 1 else actions
        outcomes = [env.step(action) for env, action in zip(self.envs, actions, strict=True)]
        shown, rewards, terminated, truncated, infos = zip(*outcomes, strict=True)
        buffer, dones = next(iter(self.buf_obs.values())), np.logical_or(terminated, truncated)
        observations = np.array(shown, dtype=buffer.dtype).reshape(buffer.shape)
        for place in np.flatnonzero(dones).tolist():
            infos[place]["terminal_observation"] = observations[place].copy()
            infos[place]["TimeLimit.truncated"] = not terminated[place]
            observations[place], self.reset_infos[place] = self.envs[place].reset()
        return observations, np.array(rewards, dtype=np.float32), dones, list(infos)
