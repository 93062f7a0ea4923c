"""Stable-Baselines3 agents as fair opponents. Nothing here loads torch until it trains."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from drccmdp_gym.baselines.algorithms import BASELINES, DEFAULT_TIMESTEPS, MAX_ENVS, MAX_TIMESTEPS
from drccmdp_gym.rollout.model import model_of
from drccmdp_gym.seeding import stream
from planners import AmbiguitySet, KnownMoments, SampleCVaR
from planners.arguments import DEFAULT_EPSILON
from planners.extras import optional_module
from planners.validation import checks

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv

# The draws on which cvar-ppo trains unless it is given samples.
_CVAR_SAMPLES = 1000


def train_baseline(
    name: str,
    env: gym.Env,
    timesteps: int = DEFAULT_TIMESTEPS,
    seed: int = 0,
    *,
    on_progress: Callable[["BaseAlgorithm"], None] | None = None,
    ambiguity: AmbiguitySet | None = None,
    epsilon: float | None = None,
    **hyperparameters: Any,
) -> "BaseAlgorithm":
    """Train a Stable-Baselines3 agent by name.

    ``"ppo"``, ``"a2c"``, ``"dqn"``, ``"qrdqn"`` and ``"maskable-ppo"`` maximise the mean.
    ``"robust-ppo"`` maximises a set's promise, and ``"cvar-ppo"`` that of a ``SampleCVaR``, which
    is the objective of PG-BROIL (Javed et al., 2021). Each trains on copies of ``env``, through its
    wrappers, with its discount and standardised rewards. Under a horizon it also sees the time
    left: its observation is ``{"observation": ..., "time_left": [1 − step / horizon]}``.

    Args:
        name: One of those.
        env: One of our environments or wrappers, inside any others.
        timesteps: The steps to train for, over all copies: up to a billion.
        seed: Fixes the whole run.
        on_progress: Called with the model about twenty times, from the start to the end.
        ambiguity: The set of the last two. By default it is the known moments of the environment's
            rewards, or for ``"cvar-ppo"`` 1,000 draws of them.
        epsilon: Their risk level, 0.1 by default.
        **hyperparameters: ``n_envs``, up to 4,096, and anything that the SB3 class takes. A
            rollout, a batch or a buffer holds up to 100 million steps. The last two learners have
            an entropy bonus that falls from 0.1 to 0 over 60% of the run, or else ``ent_coef``.

    Returns:
        An ordinary SB3 model, which saves and loads without this package.

    Raises:
        ValueError: For an unknown name or option, or an environment that cannot be copied.
        ImportError: Without the extra ``sb3``.

    Example:
        >>> model = train_baseline("a2c", gym.make("MachineReplacement-v0"), timesteps=640)
        >>> model.num_timesteps
        640
    """
    algorithm = BASELINES[checks.choice("baseline", name, BASELINES)]
    timesteps = checks.count("timesteps", timesteps, maximum=MAX_TIMESTEPS)
    seed = checks.count("seed", seed, minimum=0)
    algorithm.check_options(hyperparameters)
    algorithm.load()
    if not isinstance(env, gym.Env):
        raise ValueError(f"train_baseline copies one environment, and got a {type(env).__name__}")
    objective = None
    if algorithm.is_robust:
        epsilon = checks.risk_level(DEFAULT_EPSILON if epsilon is None else epsilon)
        objective = _set_for(name, env, ambiguity, seed), epsilon
    elif ambiguity is not None or epsilon is not None:
        raise ValueError(f"{name} maximises the mean, and takes no set or epsilon; use robust-ppo")
    from drccmdp_gym.baselines.training import train

    return train(algorithm, env, timesteps, seed, on_progress, hyperparameters, objective)


def robust_vec_env(
    env: gym.Env, ambiguity: AmbiguitySet, epsilon: float = DEFAULT_EPSILON, n_envs: int = 64
) -> "VecEnv":
    """What ``"robust-ppo"`` trains on: an SB3 ``VecEnv`` of copies of ``env``.

    It pays the gradient of the set's promise, at a running estimate of the feature expectations
    of whoever steps it. Use an on-policy algorithm with the environment's discount.

    Args:
        env: The environment to copy.
        ambiguity: The set whose promise is to be learned.
        epsilon: The probability with which that may fail.
        n_envs: The number of copies, up to 4,096.

    Returns:
        Independent copies, with standardised rewards and an empty ``info``. Under a horizon they
        show the time left as ``train_baseline`` does, which needs SB3's ``"MultiInputPolicy"``.

    Raises:
        ValueError: If the set has no gradient, or a wrapper does more than scale and shift rewards.
        ImportError: Without the extra ``sb3``.

    Example:
        >>> env = gym.make("MachineReplacement-v0")
        >>> moments = KnownMoments(env.unwrapped.rewards.mean, env.unwrapped.rewards.covariance)
        >>> robust_vec_env(env, moments, n_envs=8).reset().shape
        (8,)
    """
    n_envs = checks.count("n_envs", n_envs, maximum=MAX_ENVS)
    optional_module("stable_baselines3", "sb3")
    from drccmdp_gym.baselines.robust import RobustVecEnv

    return RobustVecEnv(env, ambiguity, checks.risk_level(epsilon), n_envs)


def _set_for(name: str, env: gym.Env, given: AmbiguitySet | None, seed: int) -> AmbiguitySet:
    rewards = model_of(env).rewards
    if name != "cvar-ppo":
        return KnownMoments(rewards.mean, rewards.covariance) if given is None else given
    if given is None:
        return SampleCVaR(rewards.sample(_CVAR_SAMPLES, stream(seed, "1000 training samples")))
    if not isinstance(given, SampleCVaR):
        raise ValueError(
            f"cvar-ppo takes SampleCVaR(samples), and got {type(given).__name__}; use robust-ppo"
        )
    return given
