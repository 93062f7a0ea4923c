"""Ending a wrapped environment's episodes at a horizon, and not at its registered time limit."""

from dataclasses import replace

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from drccmdp_gym.rollout.layers import layers, time_limit_of
from drccmdp_gym.rollout.time_limits import registered_limit
from drccmdp_gym.spaces import OUT_OF_TIME, Action, StepResult, five_values


class HorizonWrapper(gym.Wrapper):
    """The base of the wrappers that take a ``horizon``. They set ``_time`` to 0 at a reset."""

    # Class defaults, since older pickles have none of these.
    horizon: int | None = None
    outlasted_limit: gym.Env | None = None
    _time = 0

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """With the true ``max_episode_steps``, which ``TimeAwareObservation`` reads."""
        spec = super().spec
        if spec is None or (self.horizon is None and self.outlasted_limit is None):
            return spec
        limits = [time_limit_of(x) for x in layers(self.env) if x is not self.outlasted_limit]
        longest = min(filter(None, [self.horizon, *limits]), default=None)
        return replace(spec, max_episode_steps=longest)

    def set_horizon(self, horizon: int | None, outlasts_limit: bool) -> None:
        self.horizon = horizon
        self.outlasted_limit = registered_limit(self.env) if outlasts_limit else None

    def step_beneath(self, action: Action) -> StepResult:
        if self.outlasted_limit is not None:
            # Its count is put back, as a reset does. Hiding its signal here would come too late
            # for the wrappers in between, such as SB3's Monitor.
            vars(self.outlasted_limit)["_elapsed_steps"] = 0
        return five_values(self.env.step(action))

    def counted(self, result: StepResult) -> StepResult:
        """A step's result, which is terminal if the step was the last."""
        self._time += 1
        observation, reward, terminated, truncated, info = result
        if self.horizon is None or self._time < self.horizon or terminated:
            return result
        return observation, reward, True, truncated, info | {OUT_OF_TIME: True}
