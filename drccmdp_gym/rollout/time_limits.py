"""Which time limits end an episode.

A promise is about the criterion's own horizon, so a limit counts only if the user chose it.
"""

from typing import Any, Literal

import gymnasium as gym

from drccmdp_gym.rollout.episode_length import ends_by_itself
from drccmdp_gym.rollout.layers import layers, time_limit_of
from drccmdp_gym.rollout.model import model_of, reward_layer
from drccmdp_gym.spaces import Action, ResetResult, StepResult, five_values

#: The limits to set aside: the one that the environment was registered with, all, or none.
Lifted = Literal["registered", "all", "none"]


class TimeLimits:
    def __init__(self, env: gym.Env, lifted: Lifted) -> None:
        model, outlasted = model_of(env), reward_layer(env).outlasted_limit
        wrappers = [x for x in layers(env) if time_limit_of(x) and x is not outlasted]
        #: The ``TimeLimit`` wrappers that are set aside.
        self.lifted_wrappers: list[gym.Env] = []
        # With no table, the task is its episodes, however they end.
        if model.table is not None:
            # A task with an end has dealt with its registered limit. Any other is the user's.
            is_registered = not ends_by_itself(model.criterion) and registered_limit(env)
            if lifted == "all":
                self.lifted_wrappers = wrappers
            elif lifted == "registered" and is_registered:
                self.lifted_wrappers = wrappers[-1:]
        #: The shortest limit that applies, and the shortest that is set aside.
        self.kept = _shortest([each for each in wrappers if each not in self.lifted_wrappers])
        self.lifted = _shortest(self.lifted_wrappers)


class PastTimeLimit(gym.Wrapper):
    """Goes on where only time limits truncate, up to the one that is kept."""

    def __init__(self, env: gym.Env, kept: int | None) -> None:
        super().__init__(env)
        self._kept, self._time = kept, 0

    def reset(self, **options: Any) -> ResetResult:
        self._time = 0
        return self.env.reset(**options)

    def step(self, action: Action) -> StepResult:
        observation, reward, terminated, _, info = five_values(self.env.step(action))
        self._time += 1
        return observation, float(reward), terminated, self._time == self._kept, info


def registered_limit(env: gym.Env) -> gym.Env | None:
    """The innermost ``TimeLimit``, if it is the one that the environment was registered with."""
    wrappers = [layer for layer in layers(env) if time_limit_of(layer)]
    spec = gym.registry.get(getattr(env.unwrapped.spec, "id", ""))
    is_registered = wrappers and spec and time_limit_of(wrappers[-1]) == spec.max_episode_steps
    return wrappers[-1] if is_registered else None


def _shortest(wrappers: list[gym.Env]) -> int | None:
    return min(filter(None, map(time_limit_of, wrappers)), default=None)
