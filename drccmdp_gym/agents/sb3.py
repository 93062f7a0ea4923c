"""Exact policy tables from SB3 models."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch

from planners import MDP
from planners.arrays import Array, Indices

_ONE_HOT_ENTRIES = 4_000_000


def substitute_actions(mdp: MDP) -> Indices:
    """(S, A): each action itself, or the state's first available one if it is not on offer."""
    return np.where(mdp.available, np.arange(mdp.n_actions), mdp.available.argmax(axis=1)[:, None])


def model_policy(model: Any, mdp: MDP) -> Array:
    """One row for each state that the model can observe."""
    n_states = getattr(model.observation_space, "n", None)
    fits = n_states in (mdp.n_states, mdp.n_observed_states)
    if not fits or model.action_space != gym.spaces.Discrete(mdp.n_actions):
        raise ValueError(
            f"the model has the spaces {model.observation_space} and {model.action_space}, but the "
            f"environment has {mdp.n_observed_states} states and {mdp.n_actions} actions"
        )
    if hasattr(model.policy, "lstm_actor"):
        raise ValueError("a recurrent model's actions depend on its history, so it has no table")
    states = np.arange(model.observation_space.n)
    batches = np.array_split(states, 1 + len(states) ** 2 // _ONE_HOT_ENTRIES)
    chances = np.vstack([_chances(model, mdp, batch) for batch in batches])
    table = np.zeros(chances.shape)
    np.add.at(table, (states[:, None], substitute_actions(mdp)[states]), chances)
    return table / table.sum(axis=1, keepdims=True)


def _chances(model: Any, mdp: MDP, states: Indices) -> Array:
    policy = model.policy
    if not hasattr(policy, "get_distribution"):
        # Q-learners explore with one coin a batch. Their policy proper is the greedy one.
        was_training = policy.training
        actions, _ = policy.predict(states, deterministic=True)
        policy.set_training_mode(was_training)
        return np.eye(mdp.n_actions)[actions]
    masked = any("Maskable" in cls.__name__ for cls in type(policy).__mro__)
    options = {"action_masks": mdp.available[states]} if masked else {}
    with torch.no_grad():
        observations = torch.as_tensor(states, device=policy.device)
        distribution = policy.get_distribution(observations, **options).distribution
    return distribution.probs.double().cpu().numpy()
