"""Stable-Baselines3 agents as fair opponents. Nothing here loads torch until it trains."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from drccmdp_gym.baselines.algorithms import BASELINES, DEFAULT_TIMESTEPS
from planners import checks


def train_baseline(
    name: str,
    env: gym.Env,
    timesteps: int = DEFAULT_TIMESTEPS,
    seed: int = 0,
    *,
    on_progress: Callable[[Any], None] | None = None,
    **hyperparameters: Any,
) -> Any:
    """Train ``"ppo"``, ``"a2c"``, ``"dqn"``, ``"qrdqn"`` or ``"maskable-ppo"``; return SB3's model.

    It trains on copies of ``env``, through its wrappers, with its discount and standardised
    rewards.

    Args:
        on_progress: Called with the model about twenty times, from the start to the end.
        hyperparameters: ``n_envs``, and anything that the SB3 class takes.
    """
    algorithm = BASELINES[checks.choice("baseline", name, BASELINES)]
    algorithm.load()
    algorithm.check_options(hyperparameters)
    timesteps, seed = checks.count("timesteps", timesteps), checks.count("seed", seed, minimum=0)
    from drccmdp_gym.baselines.training import train

    return train(algorithm, env, timesteps, seed, on_progress, hyperparameters)
