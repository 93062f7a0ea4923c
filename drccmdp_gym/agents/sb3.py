"""Stable-Baselines3 models as actors, and from their files."""

import copy
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecTransposeImage

from drccmdp_gym.agents.time_left import space_without_time_left, with_time_left
from drccmdp_gym.rollout.loop import Actor, Masks
from drccmdp_gym.rollout.model import model_of, reward_layer, table_of
from drccmdp_gym.seeding import private_global_state
from drccmdp_gym.spaces import (
    Action,
    Observation,
    is_shifted,
    member_from_zero,
    one_hot_space,
    space_from_zero,
)
from planners.arrays import Array, one_hot
from planners.extras import optional_module

# Observations go through the network in batches of at most this many inputs.
_ONE_HOT_ENTRIES = 4_000_000
#: By a class among the policy's ancestors. The first that matches is taken.
_ALGORITHMS = {
    "RecurrentActorCriticPolicy": ("sb3_contrib", "RecurrentPPO"),
    "MaskableActorCriticPolicy": ("sb3_contrib", "MaskablePPO"),
    "QRDQNPolicy": ("sb3_contrib", "QRDQN"),
    "TQCPolicy": ("sb3_contrib", "TQC"),
    "CrossQPolicy": ("sb3_contrib", "CrossQ"),
    "ARSPolicy": ("sb3_contrib", "ARS"),
    "DQNPolicy": ("stable_baselines3", "DQN"),
    "SACPolicy": ("stable_baselines3", "SAC"),
    "TD3Policy": ("stable_baselines3", "TD3"),
}


class ModelActor(Actor):
    """By default an actor-critic samples, and a Q-learner is greedy.

    As in ``train_baseline``, the model counts observations and actions from 0, and is shown the
    time left if it has an input for that.
    """

    batch_size = 64
    substitutes_actions = True

    def __init__(self, model: Any, env: gym.Env, deterministic: bool | None) -> None:
        untimed = space_without_time_left(model.observation_space, env.observation_space)
        _check_spaces(model, model.observation_space if untimed is None else untimed, env)
        self._model, self._state = model, None
        self.horizon = None if untimed is None else _horizon(env)
        self._shifted_space = env.observation_space if is_shifted(env.observation_space) else None
        self._first_action = getattr(env.action_space, "start", 0)
        self._is_q_learner = hasattr(model, "exploration_rate")
        self._deterministic = self._is_q_learner if deterministic is None else deterministic
        self.uses_masks = "MaskableActorCriticPolicy" in _ancestors(type(model.policy))
        self.is_recurrent = hasattr(model.policy, "lstm_actor")
        self._noise: object = None

    def act(
        self, observations: Sequence[Observation], masks: Masks, time: int, rng: np.random.Generator
    ) -> Sequence[Action]:
        chances = self.probabilities(observations, masks, time)
        if chances is not None:
            # Our own draws: a Q-learner would explore with one coin for the whole batch.
            passed = chances.cumsum(axis=1)[:, :-1] <= rng.random((len(chances), 1))
            return (passed.sum(axis=1) + self._first_action).tolist()
        state, starts = self._state if time else None, np.full(len(observations), time == 0)
        batch = self._stacked(observations, time)
        with self._evaluating(), self._own_noise(len(observations), time):
            actions, self._state = self._model.policy.predict(
                batch, state, starts, self._deterministic, **self._masking(masks)
            )
        actions = actions + self._first_action
        return actions.tolist() if actions.ndim == 1 else list(actions)

    def probabilities(
        self, observations: Sequence[Observation], masks: Masks, time: int
    ) -> Array | None:
        model = self._model
        if self.is_recurrent or not isinstance(model.action_space, gym.spaces.Discrete):
            return None
        size = max(_ONE_HOT_ENTRIES // gym.spaces.flatdim(model.observation_space), 1)
        batches = [slice(start, start + size) for start in range(0, len(observations), size)]
        with self._evaluating():
            table = np.vstack([self._batch(observations[at], masks[at], time) for at in batches])
        return table / table.sum(axis=1, keepdims=True)

    def users_code(self) -> object:
        return self._model.policy

    def _batch(self, observations: Sequence[Observation], masks: Masks, time: int) -> Array:
        policy, n_actions = self._model.policy, self._model.action_space.n
        batch, masking = self._stacked(observations, time), self._masking(masks)
        if hasattr(policy, "get_distribution") and not self._deterministic:
            found = policy.get_distribution(policy.obs_to_tensor(batch)[0], **masking)
            return found.distribution.probs.double().cpu().numpy()
        greedy = one_hot(policy.predict(batch, deterministic=True, **masking)[0], n_actions)
        exploring = 0 if self._deterministic else getattr(self._model, "exploration_rate", 0)
        return (1 - exploring) * greedy + exploring / n_actions

    def _stacked(self, observations: Sequence[Observation], time: int) -> Any:
        if self._shifted_space is not None:
            observations = [member_from_zero(each, self._shifted_space) for each in observations]
        if self.horizon is not None:
            observations = [with_time_left(each, time, self.horizon) for each in observations]
        if isinstance(observations[0], dict):
            return {key: np.array([each[key] for each in observations]) for key in observations[0]}
        return np.array(observations)

    def _masking(self, masks: Masks) -> dict[str, Any]:
        return {"action_masks": np.array(masks)} if self.uses_masks and masks[0] is not None else {}

    @contextmanager
    def _own_noise(self, n_episodes: int, time: int) -> Iterator[None]:
        """Draw gSDE's noise anew for each episode, and as often within it as training did."""
        if self._deterministic or not getattr(self._model, "use_sde", False):
            yield
            return
        network = getattr(self._model.policy, "actor", self._model.policy)
        theirs, every = network.action_dist, self._model.sde_sample_freq
        network.action_dist = self._noise = self._noise or copy.copy(theirs)
        try:
            if time == 0 or (every > 0 and time % every == 0):
                network.reset_noise(n_episodes)
            yield
        finally:
            network.action_dist = theirs

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """No dropout and no update of batch statistics, and afterwards the mode that it was in."""
        policy = self._model.policy
        was_training = policy.training
        if was_training:
            policy.set_training_mode(False)
        try:
            with torch.no_grad():
                yield
        finally:
            if was_training:
                policy.set_training_mode(True)


def _check_spaces(model: Any, own: gym.Space, env: gym.Env) -> None:
    """Refuse a model that does not fit. ``own`` is its observation space, less the time left."""
    if shifted := next(filter(is_shifted, (own, model.action_space)), None):
        raise ValueError(
            f"SB3 takes every space to start at 0, so this model has not learned {shifted}. Train "
            "it behind wrappers that count from 0, or with train_baseline"
        )
    mdp = table_of(env)
    given: Any = space_from_zero(env.observation_space)
    if own == one_hot_space(given):
        given = own
    elif is_image_space(given) and not is_image_space_channels_first(given):
        given = VecTransposeImage.transpose_space(given)  # As for training. predict does it too.
    fits = type(own) is type(given) and own.shape in (given.shape, env.observation_space.shape)
    if isinstance(own, gym.spaces.Discrete) and isinstance(given, gym.spaces.Discrete):
        whole = mdp and {mdp.n_states, mdp.n_observed_states}
        fits = own.n == given.n or {own.n, given.n} == whole
    if not fits or model.action_space != space_from_zero(env.action_space):
        shown = f"{given.n} states" if isinstance(given, gym.spaces.Discrete) else str(given)
        raise ValueError(
            f"the model has the spaces {own} and {model.action_space}, but the environment has "
            f"{shown} and {env.action_space}. Pass it with the wrappers that the model trained on"
        )


def _horizon(env: gym.Env) -> int:
    horizon = None if reward_layer(env) is None else model_of(env).criterion.horizon
    if horizon is None:
        raise ValueError(
            "this model was trained to see the time left, and the environment has no horizon. "
            "Give it the one that the model trained with"
        )
    return horizon


def load_model(content: bytes, path: str) -> Any:
    """A saved model, of whichever algorithm wrote it. This runs the code that is pickled in it."""
    try:
        data = load_from_zip_file(io.BytesIO(content), device="cpu")[0] or {}
        ancestors = _ancestors(data["policy_class"])
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(
            f"{path} is not a Stable-Baselines3 model that can be loaded here "
            f"({type(error).__name__}: {error})"
        ) from None
    if "cg_max_steps" in data:
        shared = "sb3_contrib", "TRPO"
    else:
        shared = "stable_baselines3", "PPO" if "clip_range" in data else "A2C"
    module, name = next((found for key, found in _ALGORITHMS.items() if key in ancestors), shared)
    # Acting needs no replay buffer, which can be gigabytes.
    small = {"buffer_size": 1} if "buffer_size" in data else {}
    algorithm = getattr(optional_module(module, "sb3"), name)
    with private_global_state(0):  # Loading seeds them.
        return algorithm.load(io.BytesIO(content), device="cpu", custom_objects=small)


def _ancestors(kind: type) -> list[str]:
    return [each.__name__ for each in kind.__mro__]
