"""The one ``env.step`` loop, which plays every episode for evaluation, logs and checks."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.masks import mask_reader, mask_sizes
from drccmdp_gym.rollout.model import reward_layer, table_of
from drccmdp_gym.rollout.recorder import Transition, TransitionRecorder
from drccmdp_gym.spaces import OUT_OF_TIME, Action, Observation, five_values
from planners.arrays import Array, Mask

Masks = Sequence[Mask | None]


class Actor(ABC):
    """Anything that acts, as the loop calls it."""

    #: How many episodes it can play at once. An agent with a memory of its own can play only one.
    batch_size = 1
    uses_masks = False
    #: Whether an unavailable action is replaced, as it was when SB3's baselines were trained.
    substitutes_actions = False
    #: Whether it is known to remember earlier steps.
    is_recurrent = False
    #: The horizon, if its probabilities depend on the step.
    horizon: int | None = None

    @abstractmethod
    def act(
        self, observations: Sequence[Observation], masks: Masks, time: int, rng: np.random.Generator
    ) -> Sequence[Action]:
        """An action for each of several episodes, which all began ``time`` steps ago."""

    def probabilities(
        self, observations: Sequence[Observation], masks: Masks, time: int
    ) -> Array | None:
        """(observations, A): each action's exact probability at a step, if that can be read."""
        return None

    def users_code(self) -> object:
        """What it runs of the user's, which may refer to the environment."""
        return self


class RandomActor(Actor):
    """Samples the action space. Episodes that run together get the same action, masks allowing."""

    substitutes_actions = True

    def __init__(self, env: gym.Env, seed: int = 0) -> None:
        self._space, self._sizes = copy.deepcopy(env.action_space), mask_sizes(env.action_space)
        self._space.seed(seed)
        # A table says which actions are unavailable, and those are replaced.
        self.uses_masks = table_of(env) is None and bool(self._sizes)

    def act(
        self, observations: Sequence[Observation], masks: Masks, time: int, rng: np.random.Generator
    ) -> Sequence[Action]:
        action, uniform = self.sample(), rng.random()
        return [action if mask is None else self._allowed(action, mask, uniform) for mask in masks]

    def sample(self) -> Action:
        return self._space.sample()

    def _allowed(self, action: Action, mask: Mask, uniform: float) -> Any:
        start = getattr(self._space, "start", 0)
        choices = np.ravel(action - start)
        for part, allowed in enumerate(np.split(mask, np.cumsum(self._sizes)[:-1])):
            if allowed.any() and not allowed[choices[part]]:
                choices[part] = np.flatnonzero(allowed)[int(uniform * allowed.sum())]
        return choices.reshape(np.shape(action))[()] + start


@dataclass(slots=True)
class Episode:
    #: What the reset and each step showed, if that is asked for. The last step has no mask.
    observations: list[Observation] = field(default_factory=list)
    masks: list[Mask | None] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
    rewards: list[Any] = field(default_factory=list)
    #: The model's steps, and how many it had taken after each of the agent's. A wrapper may take
    #: several for one, or none.
    transitions: list[Transition] = field(default_factory=list)
    n_transitions: list[int] = field(default_factory=list)
    #: The end of a horizon counts as truncation here, since it says nothing of the last state.
    terminated: bool = False
    truncated: bool = False


def rollout(
    envs: Sequence[gym.Env],
    actor: Actor,
    max_steps: int,
    rng: np.random.Generator,
    seeds: Sequence[int] | None = None,
    keep: Callable[[Observation], object] | None = None,
) -> list[Episode]:
    """Reset each environment and play one episode in it, side by side.

    Args:
        envs: Independent environments. One whose episode has ended keeps showing the actor its
            last observation, so that the batch keeps its shape.
        actor: Acts in all of them at once.
        max_steps: Where an episode that has not ended is cut off.
        rng: For the actor.
        seeds: For the resets.
        keep: From an observation to what is kept of it. By default nothing is.
    """
    episodes, observations, masks = [Episode() for _ in envs], [], []
    readers = [mask_reader(env) if actor.uses_masks else None for env in envs]
    for place, (env, episode) in enumerate(zip(envs, episodes, strict=True)):
        observation, info = env.reset(seed=None if seeds is None else seeds[place])
        if (recorder := recorder_of(env)) is not None:
            recorder.transitions = episode.transitions
        read_mask = readers[place]
        observations.append(observation)
        masks.append(None if read_mask is None else read_mask(info))
        if keep is not None:
            episode.observations.append(keep(observation))
            episode.masks.append(masks[place])

    running = list(range(len(envs)))
    for time in range(max_steps):
        if not running:
            break
        actions = actor.act(observations, masks, time, rng)
        for place in tuple(running):
            episode, read_mask = episodes[place], readers[place]
            result = envs[place].step(actions[place])
            observation, reward, terminated, truncated, info = five_values(result)
            episode.actions.append(actions[place])
            episode.rewards.append(reward)
            episode.n_transitions.append(len(episode.transitions))
            if keep is not None:
                episode.observations.append(keep(observation))
            if terminated or truncated:
                episode.terminated = bool(terminated) and not info.get(OUT_OF_TIME)
                episode.truncated = bool(truncated) or not episode.terminated
                running.remove(place)
                continue
            observations[place] = observation
            if read_mask is not None:
                masks[place] = read_mask(info)
            if keep is not None:
                episode.masks.append(masks[place])

    for env in envs:
        if (recorder := recorder_of(env)) is not None:
            recorder.transitions = None  # A wrapper's next reset may take steps of its own.
    return episodes


def recorder_of(env: gym.Env) -> TransitionRecorder | None:
    layer = reward_layer(env)
    return None if layer is None else layer.recorder
