"""Copies of a user's environment, as a learner meets them."""

import copy
import itertools
import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from drccmdp_gym.agents.time_left import space_with_time_left, with_time_left
from drccmdp_gym.rollout.copying import CannotCopyError
from drccmdp_gym.rollout.episode_length import ends_by_itself
from drccmdp_gym.rollout.loop import RandomActor, rollout
from drccmdp_gym.rollout.masks import mask_reader, mask_sizes
from drccmdp_gym.rollout.model import active_layers, model_of, reward_layer
from drccmdp_gym.rollout.player import Player, trace
from drccmdp_gym.rollout.recorder import Transition, TransitionRecorder
from drccmdp_gym.rollout.references import Objects
from drccmdp_gym.rollout.time_limits import Lifted
from drccmdp_gym.seeding import private_global_state
from drccmdp_gym.spaces import (
    Action,
    Observation,
    ResetResult,
    StepResult,
    five_values,
    is_shifted,
    member_from_zero,
    one_hot_space,
    space_from_zero,
)
from planners.arrays import Array, Mask
from planners.core.distributions import Distribution

# With no time limit, episodes restart after this many times 1/(1 − discount) steps.
_EPISODE_HORIZONS = 15
# Rewards are standardised on this many random steps, in episodes of this length and with this many
# vectors; or on at most so many draws, and so many numbers, from a table.
_SAMPLE_STEPS, _SAMPLE_LENGTH, _SAMPLE_VECTORS = 3_000, 50, 64
_TABLE_DRAWS, _TABLE_ENTRIES = 1_000, 4_000_000


class TrainingEnv(gym.Wrapper):
    """Standardises the rewards, which does not change the optimum, and offers the action masks.

    It numbers observations and actions from 0, and under a horizon it shows the time left.
    """

    def __init__(self, env: gym.Env, shift: float, scale: float, limit: float) -> None:
        super().__init__(env)
        self.recorder: TransitionRecorder = reward_layer(env).recorder
        self.recorder.transitions = None
        self.shift, self.scale, self._read_mask = shift, scale, mask_reader(env)
        #: The step at which episodes are truncated, and the one at which the next one is.
        self.limit = self.next_limit = limit
        #: If the recorder is on: the model's transitions in the last step, and that step's time.
        self.last: tuple[list[Transition], int] = [], 0
        model = model_of(env)
        self._horizon = model.criterion.horizon
        # An undiscounted sum stops wherever its episode does. Beyond that it may have no limit.
        self._stops_at_limits = model.criterion.is_episodic
        self._renumbers = is_shifted(env.observation_space) or is_shifted(env.action_space)
        self.observation_space = space_from_zero(env.observation_space)
        self.action_space = space_from_zero(env.action_space)
        if model.table is None:
            self.observation_space = one_hot_space(self.observation_space)
        if self._horizon is not None:
            self.observation_space = space_with_time_left(self.observation_space)

    def reset(self, **kwargs: Any) -> ResetResult:
        observation, self._info = self.env.reset(**kwargs)
        if self.recorder.transitions:
            self.recorder.transitions = []
        self._time, self._end, self.next_limit = 0, self.next_limit, self.limit
        return self._shown(observation), {}

    def step(self, action: Action) -> StepResult:
        if self._renumbers:
            action = action + getattr(self.env.action_space, "start", 0)
        # Info is dropped, because SB3 deep-copies it at every step.
        observation, reward, terminated, truncated, self._info = five_values(self.env.step(action))
        if self.recorder.transitions is not None:
            self.last, self.recorder.transitions = (self.recorder.transitions, self._time), []
        self._time += 1
        reward = (float(reward) - self.shift) / self.scale
        terminated = terminated or (truncated and self._stops_at_limits)
        truncated = truncated or self._time >= self._end
        return self._shown(observation), reward, terminated, truncated, {}

    def action_masks(self) -> Mask:
        mask = self._read_mask(self._info)
        return np.ones(sum(mask_sizes(self.action_space)), bool) if mask is None else mask

    def _shown(self, observation: Observation) -> Observation:
        if self._renumbers:
            observation = member_from_zero(observation, self.env.observation_space)
        if self._horizon is None:
            return observation
        return with_time_left(observation, self._time, self._horizon)


def training_limit(discount: float) -> int:
    """For an environment with no time limit, whose reward vector would never be redrawn."""
    return math.ceil(_EPISODE_HORIZONS / (1 - discount))


def training_envs(env: gym.Env, n_envs: int, lifted: Lifted = "none") -> list[TrainingEnv]:
    """``n_envs`` copies, without the ``lifted`` time limits."""
    if not isinstance(env, gym.Env):
        raise ValueError(f"training copies one environment, and got a {type(env).__name__}")
    for space in filter(is_shifted, (env.observation_space, env.action_space)):
        warnings.warn(
            f"SB3 counts from 0, so the model learns {space} as {space_from_zero(space)}. evaluate "
            "allows for that. In a loop of your own, take the start off each observation and add "
            "it to each action",
            stacklevel=4,
        )
    player = Player(RandomActor(env), env, lifted)
    sampled, *copies = _faithful_copies(player, n_envs + 1, {})
    model = model_of(env)
    if model.table is None or active_layers(env):
        paid, can_end = _random_rewards(sampled)
    else:
        n_draws = max(min(_TABLE_DRAWS, _TABLE_ENTRIES // model.table.n_pairs), 2)
        rewards = model.table.feature_map.rewards(model.rewards.sample(n_draws, 0))
        paid, can_end = rewards[:, model.table.available.ravel()], False
    # Where episodes may end, a shift would change the value of ending them.
    can_end |= model.criterion.is_episodic
    shift = 0.0 if can_end or model.table is None or model.table.terminal else float(paid.mean())
    scale = float(np.sqrt(np.mean((paid - shift) ** 2))) or 1.0
    has_end = player.limits.kept or ends_by_itself(model.criterion)
    limit = math.inf if has_end else training_limit(model.discount)
    return [TrainingEnv(each, shift, scale, limit) for each in copies]


def with_rewards(env: gym.Env, rewards: Distribution) -> gym.Env:
    """A copy to train on, which draws its reward vectors from another distribution."""
    player = Player(RandomActor(env), env, "none")
    [twin] = _faithful_copies(player, 1, {id(model_of(env).rewards): rewards})
    del reward_layer(twin).recorder
    return twin


def _faithful_copies(player: Player, count: int, replacements: Objects) -> list[gym.Env]:
    env, core = player.env, player.env.unwrapped
    try:
        tried = player.copy()
    except CannotCopyError as error:
        if not isinstance(core, EzPickle):
            raise ValueError(f"{error}, so it cannot be trained on") from None
        warnings.warn(
            f"{error}, so it is built again from its arguments. What was set on it since is lost",
            stacklevel=2,
        )
        return [player.copy(replacements | {id(core): copy.deepcopy(core)}) for _ in range(count)]
    if player.why_in_place:
        copied = trace([tried])
        with player.in_place() as original:
            if copied != trace([original]):
                raise ValueError(
                    f"copies of {env} do not behave as it does, so it cannot be trained on. "
                    "Perhaps a wrapper's function refers to the original environment. Make that "
                    "function a method of a wrapper"
                )
    return [player.copy(replacements) for _ in range(count)]


def _random_rewards(env: gym.Env) -> tuple[Array, bool]:
    """What random actions are paid, and whether any of their episodes terminates."""
    actor, rng = _RepeatingActor(env), np.random.default_rng(0)
    vectors = itertools.cycle(model_of(env).rewards.sample(_SAMPLE_VECTORS, 0))
    paid: list[float] = []
    can_end = False
    with private_global_state(0):
        while len(paid) < _SAMPLE_STEPS:
            reward_layer(env).recorder.vector = next(vectors)
            [episode] = rollout([env], actor, _SAMPLE_LENGTH, rng, None if paid else [0])
            paid += episode.rewards
            can_end |= episode.terminated
    return np.array(paid, dtype=np.float64), can_end


class _RepeatingActor(RandomActor):
    """Its actions start over after the sample's length. Seeded training depends on that."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        sample = super().sample
        self._actions = itertools.cycle([sample() for _ in range(_SAMPLE_STEPS)])

    def sample(self) -> Action:
        return next(self._actions)
