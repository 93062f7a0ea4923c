"""How often a promise holds out of sample.

The promise is about a policy's *expected* return given the reward vector. So fresh vectors are
drawn, and each is valued: exactly, by a pool of episodes, or by episodes of its own.
"""

import math
import warnings
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import sparse

from drccmdp_gym.agents.adapter import plan_of
from drccmdp_gym.agents.agent_costs import costs_of, warn_of_cost_units
from drccmdp_gym.agents.agent_in_env import AgentInEnv
from drccmdp_gym.agents.reward_transform import RewardTransform
from drccmdp_gym.evaluation.draws import Draws
from drccmdp_gym.evaluation.pool import GROWTH_MARGIN, N_GROUPS, Pool, source_for
from drccmdp_gym.evaluation.sources import EpisodeSource
from drccmdp_gym.evaluation.statistics import (
    Evaluation,
    as_cost,
    rate_with_interval,
    satisfaction,
    summarise,
    with_cost,
)
from drccmdp_gym.rollout.episode_length import TAIL_WEIGHT, EndlessEpisodeError
from drccmdp_gym.rollout.linearity import NotLinearError
from drccmdp_gym.rollout.model import active_layers
from drccmdp_gym.seeding import Seed, stream
from planners import Plan
from planners.arguments import DEFAULT_EPSILON
from planners.arrays import Array
from planners.validation import checks

METHODS = ("rollout", "exact")
#: The most reward vectors and the most episodes that may be asked for. Both are kept in memory.
MAX_DRAWS, MAX_EPISODES = 10_000_000, 100_000_000

# The episodes' error is taken at 98%, to leave room for its own estimate's error.
_ERROR_LEVEL = 0.99
# The pool aims at an interval this many times as wide as the exact one, and leaves itself at
# least this much room in the square of that ratio.
_AIMED_WIDENING, _MIN_ROOM = 1.2, 0.1
# A pool that is this many standard errors from the exact values has missed something.
_IMPOSSIBLE = 5
# Its error is held against that of at least this many draws.
_MIN_DRAWS = 2_500
# Where episodes cannot be shared, a vector gets at most so many. More are called for while their
# noise is over this share of the values' variance.
_MAX_OWN_EPISODES, _MAX_NOISE_SHARE = 128, 0.1
# Single episodes get this share of the budget, or more if each can be used only once.
_SHARED_EPISODES_BUDGET, _OWN_EPISODES_BUDGET = 1 / 8, 1 / 2
# Step-wise draws are taken from at most this many vectors.
_STEPWISE_VECTORS = 100_000
# Stands for an error that one episode or group cannot show. Infinity would give NaN.
_UNKNOWN_ERROR = 1e100


def evaluate(
    agent: object,
    env: Any,
    threshold: float | None = None,
    *,
    epsilon: float | None = None,
    n_draws: int = 10_000,
    method: str = "rollout",
    seed: Seed = 0,
    n_rollouts: int | None = None,
    deterministic: bool | None = None,
    progress: bool | None = None,
    budget: float | None = None,
) -> Evaluation:
    """Test ``threshold`` on fresh reward vectors, as a plain ``env.step`` loop would find it.

    Args:
        agent: A ``Plan``, an (S, A) or (T, S, A) table of probabilities, an (S,) array of actions,
            a function from an observation to an action, an SB3 model, or any object with
            ``predict``. If it has a method ``reset()``, that is called before each episode.
        env: One of our environments or wrappers, inside any other wrappers or an SB3
            ``VecEnv``. Behind ``VecNormalize``, the original rewards count. A copy is played. If
            it cannot be copied, or the agent refers to it, it is played itself, with a warning.
        threshold: The promised return. By default a plan's own value; without one, no rates.
        epsilon: The share of vectors on which the promise may fail, which is also the level of the
            quantile and the CVaR. By default a plan's own, and otherwise 0.1.
        n_draws: The number of reward vectors, up to 10 million.
        method: ``"rollout"`` averages episodes; ``"exact"`` needs a policy table and plays none.
        seed: The same seed gives the same reward vectors to every agent and both methods.
        n_rollouts: Episodes for each vector, up to 100 million in all. By default as many are
            played as the interval needs.
        deterministic: Passed to the agent. By default an SB3 actor-critic samples, an SB3
            Q-learner is greedy, and any other agent keeps its own default. For a table or a plan,
            True takes the likeliest actions.
        progress: Whether to show a progress bar. By default a long run shows one on a terminal.
        budget: Also test that the expected sum of ``info["cost"]`` is at most this, on as many
            fresh cost vectors. Its ε is ``epsilon``, or by default the one at which a plan was
            made to keep this budget.

    Returns:
        The share of vectors on which the promise held, its interval, and the (n_draws,) returns.
        With a budget, ``cost`` has the same for the cost.

    Raises:
        ValueError: If the agent does not fit the environment, or has no table for ``"exact"``.
            Also if an episode with no discount, horizon or time limit takes over 100,000 steps,
            or if there is a budget and a step reports no cost.

    Example:
        >>> env = gym.make("MachineReplacement-v0")
        >>> found = evaluate(lambda age: int(age == 9), env, threshold=17)
        >>> round(found.satisfaction, 2), found.verdict
        (0.98, 'held')
    """
    plan = plan_of(agent)
    if threshold is None:
        # A promise about the mean return says nothing of how often a draw reaches it.
        is_about_mean = plan is not None and plan.status == "estimated" and plan.epsilon is None
        threshold = math.nan if plan is None or is_about_mean else plan.value
    else:
        threshold = checks.number("threshold", threshold)
    n_draws = checks.count("n_draws", n_draws, maximum=MAX_DRAWS)
    if n_rollouts is not None:
        name = f"with {n_draws:,} draws, n_rollouts"
        n_rollouts = checks.count(name, n_rollouts, maximum=MAX_EPISODES // n_draws)
    own_epsilon = DEFAULT_EPSILON if plan is None or plan.epsilon is None else plan.epsilon
    test = OutOfSampleTest(
        threshold,
        own_epsilon if epsilon is None else checks.risk_level(epsilon),
        n_draws,
        checks.choice("method", method, METHODS),
        seed,
        n_rollouts,
        progress,
    )
    played = AgentInEnv(agent, env, deterministic)
    played.warn_of_time_limits()
    if budget is None:
        found = test.run(played)
        if plan is not None and plan.constraints:
            note = "the plan's constraints were not tested; budget= tests a limit on the cost"
            found = replace(found, notes=(*found.notes, note))
        return found
    budget, cost_test = checks.number("budget", budget), test
    if epsilon is None:
        cost_test = replace(test, epsilon=_budget_epsilon(plan, budget) or test.epsilon)
    # The cost goes first, so that an environment that reports none fails at once.
    cost = cost_test.run_on_costs(played, budget)
    warn_of_cost_units(played.env)
    return with_cost(test.run(played), cost)


def _budget_epsilon(plan: Plan | None, budget: float) -> float | None:
    """The strictest risk level at which a plan was made to keep this very budget, if it was."""
    constraints = () if plan is None else plan.constraints
    risks = [x.epsilon for x in constraints if x.side == "at_most" and x.limit == budget]
    return min(filter(None, risks), default=None)


class _Values(NamedTuple):
    values: Array
    #: Each value's standard error, and how far it may be off in all.
    noise: Array
    errors: Array


@dataclass(frozen=True)
class OutOfSampleTest:
    """One out-of-sample test, which can be run on any agent."""

    threshold: float
    epsilon: float
    n_draws: int
    method: str
    seed: Seed
    n_rollouts: int | None = None
    progress: bool | None = False
    #: Whether to find the rate of single episodes too.
    with_episodes: bool = True
    #: The ``n_draws`` reward vectors, where they are given and not drawn.
    vectors: Array | None = None

    def run(self, played: AgentInEnv) -> Evaluation:
        if self.method == "exact" and played.why_not_exact:
            raise ValueError(
                f"there is no exact value for this agent: {played.why_not_exact}. Use "
                "method='rollout'"
            )
        rng = stream(self.seed, "evaluation rewards")
        draws = Draws(played.model, self.n_draws, rng, self.vectors)
        length = played.episode_steps
        if self.method == "exact":
            found = self._summary(_exact_values(played, draws), 0.0)
        else:
            try:
                found, length = self._pooled(played, draws)
            except NotLinearError:
                found = self._with_own_episodes(played, draws)
        needs_rate = self.with_episodes and not math.isnan(self.threshold)
        if needs_rate and math.isnan(found.episode_satisfaction):
            # Exact values stand even where episodes are too long to play.
            with suppress(EndlessEpisodeError) if self.method == "exact" else nullcontext():
                rate = satisfaction(self._episode_returns(played, draws, length), self.threshold)
                found = replace(found, episode_satisfaction=rate)
        return replace(found, criterion=played.model.criterion, notes=played.notes)

    def run_on_costs(self, played: AgentInEnv, budget: float) -> Evaluation:
        """The same test of the costs, on draws that are independent of the rewards'."""
        test = replace(self, threshold=-budget, seed=stream(self.seed, "costs"), vectors=None)
        return as_cost(test.run(costs_of(played, self.method)))

    def _summary(self, values: Array, errors: Array | float) -> Evaluation:
        return summarise(values, errors, self.threshold, self.epsilon)

    def _pooled(self, played: AgentInEnv, draws: Draws) -> tuple[Evaluation, float]:
        """From episodes that all vectors share. It also gives the steps that one costs."""
        n_episodes = None if self.n_rollouts is None else self.n_rollouts * self.n_draws
        with source_for(played, stream(self.seed, "rollouts"), self.progress) as source:
            pool = Pool(source, n_episodes)
            found = _pooled_values(pool, source.transform, draws)
            while (factor := self._shortfall(found)) > 1 and pool.grow(GROWTH_MARGIN * factor):
                found = _pooled_values(pool, source.transform, draws)
        length = source.n_steps / pool.n_episodes
        if played.can_simulate:
            length = played.episode_steps
        if not played.why_not_exact and _disagrees(pool, found, played, draws):
            exact = _exact_values(played, draws)
            means = f"their mean return is {found.values.mean():.6g}, and its {exact.mean():.6g}"
            # The table is certain only if nothing of the user's stands between it and the agent.
            if played.can_simulate and not active_layers(played.env):
                message = f"episodes missed a rare event in the MDP: {means}. You get the MDP's"
                warnings.warn(f"{pool.n_episodes:,} {message} exact figures", stacklevel=4)
                return self._summary(exact, 0.0), length
            warnings.warn(
                f"{pool.n_episodes:,} episodes disagree with the MDP: {means}. You get the "
                "episodes' figures. If they only missed a rare event, use method='exact'",
                stacklevel=4,
            )
        values = found.values
        if np.ptp(values) <= 1e-12 * np.abs(values).max() and not found.noise.any():
            # A certain return that is off only by its cut-off tail keeps a promise of just that.
            is_within = np.abs(values - self.threshold) <= found.errors
            values = np.where(is_within, self.threshold, values)
        return replace(self._summary(values, found.errors), n_episodes=pool.n_episodes), length

    def _shortfall(self, found: _Values) -> float:
        """How many times as large the pool should be."""
        variance = float(np.mean(found.noise**2))
        if not variance:
            return 0.0
        # Its error should be no larger than the one that the draws leave in the mean.
        allowed = float(found.values.var()) / max(self.n_draws, _MIN_DRAWS)
        shortfall = variance / allowed if allowed else math.inf
        if math.isnan(self.threshold):
            return shortfall
        floor = rate_with_interval(found.values, 0 * found.errors, self.threshold)[2]
        widening = rate_with_interval(found.values, found.errors, self.threshold)[2]
        room = max(_AIMED_WIDENING**2 - floor**2, _MIN_ROOM)
        return max(shortfall, (widening**2 - floor**2) / room)

    def _with_own_episodes(self, played: AgentInEnv, draws: Draws) -> Evaluation:
        """For paths or payments that depend on the vector, so that episodes cannot be shared."""
        rng = stream(self.seed, "rollouts")
        with source_for(played, rng, self.progress, is_linear=False) as source:

            def one_each() -> Array:
                return np.concatenate([source.returns(len(x), x, redrawn=False) for x in draws])

            source.bar.expect((self.n_rollouts or 2) * self.n_draws)
            rounds = [one_each()]
            affordable = min(max(source.budget // source.n_steps, 2), _MAX_OWN_EPISODES)
            n_more = (self.n_rollouts or affordable) - 1
            source.bar.expect(n_more * self.n_draws)
            returns = np.array(rounds + [one_each() for _ in range(n_more)])
        values, noise = returns.mean(axis=0), np.full(self.n_draws, _UNKNOWN_ERROR)
        if n_more:
            variances = returns.var(axis=0, ddof=1)
            # A few episodes can agree by chance, so no variance is taken to be below their mean.
            noise = np.sqrt(np.maximum(variances, variances.mean()) / len(returns))
        found = self._summary(values, _t_quantile(returns.size - self.n_draws) * noise)
        is_noisy = bool(np.mean(noise**2) > _MAX_NOISE_SHARE * values.var())
        found = replace(
            found,
            n_episodes=returns.size,
            needs_more_episodes=found.needs_more_episodes or is_noisy,
        )
        if played.model.reward_draw == "step":
            return found
        return replace(found, episode_satisfaction=satisfaction(returns.ravel(), self.threshold))

    def _episode_returns(self, played: AgentInEnv, draws: Draws, length: float) -> Array:
        """Each vector is paired with an episode. Where those are dear, they are used in turn."""
        model, rng = played.model, stream(self.seed, "episodes")
        redrawn = model.reward_draw == "step"

        def affordable(source: EpisodeSource, share: float) -> int:
            return min(self.n_draws, max(int(share * source.budget / length), 4 * N_GROUPS))

        if not redrawn and (played.why_not_exact or played.transform.function is None):
            with suppress(NotLinearError), source_for(played, rng, self.progress) as source:
                return _shared_returns(source, affordable(source, _SHARED_EPISODES_BUDGET), draws)
        vectors = Draws(model, _STEPWISE_VECTORS, rng).first if redrawn else draws.first
        with source_for(played, rng, self.progress, is_linear=False) as source:
            return source.returns(affordable(source, _OWN_EPISODES_BUDGET), vectors, redrawn)


def _shared_returns(source: EpisodeSource, n_episodes: int, draws: Draws) -> Array:
    features, known, cut = source.singles(n_episodes, TAIL_WEIGHT)
    returns, start = [], 0
    for batch in draws.weights(source.transform):
        rows, start = np.arange(start, start + len(batch)) % n_episodes, start + len(batch)
        uncertain = (sparse.csr_array(features[rows]) * batch).sum(axis=1)
        allowance = cut[rows] * source.reward_range(batch.min(axis=0), batch.max(axis=0))
        returns.append(uncertain + known[rows] + allowance)
    return np.concatenate(returns)


def _exact_values(played: AgentInEnv, draws: Draws) -> Array:
    batches = draws.weights(played.transform)
    return np.concatenate([played.exact_return.under(batch) for batch in batches])


def _pooled_values(pool: Pool, transform: RewardTransform, draws: Draws) -> _Values:
    features, known, parts = pool.features, pool.known, []
    for batch in draws.weights(transform):
        groups = batch @ features.T + known
        values, noise = groups.mean(axis=1), np.full(len(batch), _UNKNOWN_ERROR)
        if len(known) > 1:
            noise = groups.std(axis=1, ddof=1) / math.sqrt(len(known))
            noise[noise <= 1e-14 * np.abs(values)] = 0  # That much is rounding.
        errors = _t_quantile(len(known) - 1) * noise
        errors += pool.tail_error(batch.min(axis=0), batch.max(axis=0))
        parts.append((values, noise, errors))
    return _Values(*map(np.concatenate, zip(*parts, strict=True)))


def _disagrees(pool: Pool, found: _Values, played: AgentInEnv, draws: Draws) -> bool:
    """Whether the pool is further from the exact values than its noise and rounding allow."""
    if len(pool.known) < N_GROUPS:
        return False
    exact = played.exact_return.under(next(draws.weights(played.transform)))
    values, noise, errors = (each[: len(exact)] for each in found)
    allowed = _IMPOSSIBLE * math.sqrt(np.mean(noise**2))
    allowed += 1e-10 * np.abs(exact).mean() + 1e-6 * exact.std()
    allowed += np.max(errors - _t_quantile(N_GROUPS - 1) * noise)  # That of the cut-off tail.
    return math.sqrt(np.mean((values - exact) ** 2)) > allowed


def _t_quantile(degrees_of_freedom: int) -> float:
    return float(scipy.special.stdtrit(max(degrees_of_freedom, 1), _ERROR_LEVEL))
