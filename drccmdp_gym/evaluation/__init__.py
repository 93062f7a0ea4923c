"""How often a promise holds out of sample.

The promise is about ρᵀR, a policy's *expected* return given the reward vector R. So there is an
outer loop over fresh vectors, and for each an inner mean over rollouts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from drccmdp_gym.agents import Actor, actor_of, policy_of, stated_policy
from drccmdp_gym.envs.model import Model, model_of
from drccmdp_gym.envs.vector import TabularVectorEnv
from drccmdp_gym.randomness.rows import RowSampler
from drccmdp_gym.randomness.streams import stream
from planners import checks
from planners.ambiguity.cvar import conditional_value_at_risk, value_at_risk
from planners.arrays import Array
from planners.distributions import Distribution
from planners.promises import keeps_promise

METHODS = ("rollout", "exact")
DEFAULT_ROLLOUTS = 128
# Rollouts stop once this share of the discounted weight is left, and are rescaled for it.
_TAIL_WEIGHT = 1e-4
_DRAW_ENTRIES = 4_000_000
_COPIES = 12_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Returns are (1 − discount) times the discounted return.

    Attributes:
        satisfaction: The share of reward vectors whose expected return reaches the threshold.
        interval: Its 95% Clopper–Pearson interval.
        episode_satisfaction: The share of single episodes that reach it. Nothing promises this.
        mean: The mean of ``values``.
        quantile: Their ε-quantile: the highest threshold that would have held.
        cvar: The mean of their worst ε share.
        values: The expected return under each reward vector.
    """

    satisfaction: float
    interval: tuple[float, float]
    episode_satisfaction: float
    mean: float
    quantile: float
    cvar: float
    values: Array = field(repr=False)


def evaluate(
    agent: Any,
    env: Any,
    threshold: float,
    *,
    epsilon: float = 0.1,
    n_draws: int = 10_000,
    method: str = "rollout",
    seed: int | np.random.Generator | None = 0,
    n_rollouts: int = DEFAULT_ROLLOUTS,
) -> Evaluation:
    """Test ``threshold`` on fresh reward vectors from the environment's distribution.

    Args:
        agent: A ``PolicyAgent``, a ``Plan``, an SB3 model, or any object with ``predict``.
        env: One of our environments, or a ``RandomRewards`` wrapper. It is not stepped itself.
        threshold: The promised return, such as ``plan.value``.
        epsilon: The level of the quantile and the CVaR.
        n_draws: The number of reward vectors.
        method: ``"rollout"`` averages episodes; ``"exact"`` uses the policy's occupancy.
        seed: The same seed gives the same reward vectors to every agent and both methods.
        n_rollouts: Episodes for each vector. Too few bias a high rate downwards.
    """
    options = {"epsilon": epsilon, "n_draws": n_draws, "method": method, "seed": seed}
    return evaluate_under(model_of(env).rewards, agent, env, threshold, n_rollouts, **options)


def evaluate_under(
    rewards: Distribution,
    agent: Any,
    env: Any,
    threshold: float,
    n_rollouts: int = DEFAULT_ROLLOUTS,
    *,
    epsilon: Any,
    n_draws: Any,
    method: Any,
    seed: Any,
    with_episodes: Any = True,
) -> Evaluation:
    """``evaluate`` with other rewards than the environment's own."""
    model = model_of(env)._replace(rewards=rewards)
    threshold, epsilon = checks.number("threshold", threshold), checks.risk_level(epsilon)
    n_draws, n_rollouts = checks.count("n_draws", n_draws), checks.count("n_rollouts", n_rollouts)
    exact = checks.choice("method", method, METHODS) == "exact"
    reward_rng = stream(seed, "evaluation rewards")
    table = policy_of(agent, env) if exact else stated_policy(agent, model.mdp)
    occupancy = model.mdp.occupancy(table).ravel() if exact and table is not None else None
    single, averaged = (
        _Rollouts(model, agent, table, stream(seed, purpose))
        for purpose in ("episodes", "rollouts")
    )
    values, episodes = [], []
    for vectors in reward_batches(model.rewards, n_draws, reward_rng):
        values.append(
            averaged.means(vectors, n_rollouts) if occupancy is None else vectors @ occupancy
        )
        if with_episodes:
            episodes.append(single.means(vectors, 1, redraw=model.reward_draw == "step"))
    return summarise(
        np.concatenate(values), threshold, epsilon, np.concatenate(episodes) if episodes else None
    )


def reward_batches(
    rewards: Distribution, n_draws: int, rng: np.random.Generator
) -> Iterator[Array]:
    """``n_draws`` reward vectors, a few megabytes at a time."""
    size = max(_DRAW_ENTRIES // len(rewards.sample(1, 0)[0]), 1)
    for start in range(0, n_draws, size):
        yield rewards.sample(min(size, n_draws - start), rng)


def summarise(
    values: Array, threshold: float, epsilon: float, episodes: Array | None = None
) -> Evaluation:
    n_kept = int(keeps_promise(values, threshold).sum())
    return Evaluation(
        satisfaction=n_kept / len(values),
        interval=clopper_pearson(n_kept, len(values)),
        episode_satisfaction=math.nan if episodes is None else satisfaction(episodes, threshold),
        mean=float(values.mean()),
        quantile=value_at_risk(values, epsilon),
        cvar=conditional_value_at_risk(values, epsilon),
        values=values,
    )


def satisfaction(values: Array, threshold: float) -> float:
    return float(keeps_promise(values, threshold).mean())


def clopper_pearson(successes: int, trials: int) -> tuple[float, float]:
    """The exact 95% interval for a binomial rate."""
    failures, inverse = trials - successes, scipy.special.betaincinv
    low = inverse(successes, failures + 1, 0.025) if successes else 0.0
    high = inverse(successes + 1, failures, 0.975) if failures else 1.0
    return float(low), float(high)


class _Rollouts:
    """Runs an agent through the vector environment, keeping only running sums."""

    def __init__(
        self, model: Model, agent: Any, table: Array | None, rng: np.random.Generator
    ) -> None:
        self._model, self._rng = model, rng
        self._act = actor_of(agent, model.mdp) if table is None else _table_actor(table, rng)
        self._starts = RowSampler(model.mdp.initial[None])
        self._env: TabularVectorEnv | None = None
        discount = model.mdp.discount
        horizon = math.ceil(math.log(_TAIL_WEIGHT) / math.log(discount)) if discount else 1
        self._horizon, self._first_weight = horizon, (1 - discount) / (1 - discount**horizon)

    def means(self, vectors: Array, n_rollouts: int, redraw: bool = False) -> Array:
        """The mean return of ``n_rollouts`` episodes under each vector, unless redrawing."""
        size = max(_COPIES // n_rollouts, 1)
        batches = (vectors[start : start + size] for start in range(0, len(vectors), size))
        return np.concatenate([self._run(batch, n_rollouts, redraw) for batch in batches])

    def _run(self, vectors: Array, n_rollouts: int, redraw: bool) -> Array:
        mdp, n_copies = self._model.mdp, len(vectors) * n_rollouts
        if self._env is None or self._env.num_envs != n_copies:
            self._env = TabularVectorEnv(mdp, self._model.rewards, n_copies, "step")
            self._env.np_random = self._rng.spawn(1)[0]
        # Evenly spread starts remove a large part of the noise, and add no bias.
        spread = (np.arange(n_rollouts) + self._rng.random((len(vectors), 1))) / n_rollouts
        starts = self._starts.draw(np.zeros(n_copies, np.intp), spread.ravel())
        options = {"state": starts, "reward_vector": None if redraw else vectors}
        states, _ = self._env.reset(options=options)
        returns, weight = np.zeros(n_copies), self._first_weight
        for _ in range(self._horizon):
            states, rewards, *_ = self._env.step(self._act(states))
            rewards *= weight
            returns += rewards
            weight *= mdp.discount
        return returns.reshape(len(vectors), n_rollouts).mean(axis=1)


def _table_actor(table: Array, rng: np.random.Generator) -> Actor:
    """Acts as the table's owner would, but on our stream, so that a seed fixes the result."""
    sampler = RowSampler(table)
    return lambda states: sampler.draw(states, rng.random(len(states)))
