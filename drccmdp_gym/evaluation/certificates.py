"""What may be promised for any agent: of its expected return, or of one episode's."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from drccmdp_gym.agents.adapter import plan_of
from drccmdp_gym.agents.agent_in_env import AgentInEnv
from drccmdp_gym.agents.reward_transform import RewardTransform
from drccmdp_gym.evaluation.pool import GROWTH_MARGIN, Pool, source_for
from drccmdp_gym.evaluation.sources import EpisodeSource
from drccmdp_gym.evaluation.statistics import refutes_mean
from drccmdp_gym.rollout.check_wrappers import positive_slope
from drccmdp_gym.rollout.linearity import NotLinearError
from drccmdp_gym.seeding import Seed, stream
from planners import AmbiguitySet, Criterion, KnownMoments, NoGuaranteeError
from planners.arguments import epsilon_for
from planners.core.bisection import bracket
from planners.validation import checks

# The bootstrap of a pool's groups.
_RESAMPLES = 100
# A pool grows until the promise's standard error is this share of the rewards' deviation.
_PRECISION = 0.005
# A proven promise follows its episodes until the weight that is left is down to rounding.
_TAIL_WEIGHT = 1e-9
# It rests on this many episodes, whose cost is found by a pilot, times samples of the set.
_MOST_EPISODES, _FEWEST_EPISODES, _PILOT_EPISODES = 40_000, 200, 16
_MOST_RETURNS = 10_000_000
# Where it can, it plays this many times the fewest episodes that could show ε at all. For a small
# ε that may exceed the limits above, by up to this factor.
_EPISODE_MARGIN, _MOST_EXCESS = 10, 25
# Its search widens up to 2 to this power of the return's deviation, and ends at this share of it.
_DOUBLINGS, _SEARCH_PRECISION = 80, 1e-9


@dataclass(frozen=True)
class Certificate:
    """A return that is reached with probability 1 − ε under every distribution in a set.

    Attributes:
        value: What may be promised.
        interval: Where the best such promise lies. Its cautious end is ``value``.
        status: ``"exact"``, from a policy table. ``"estimated"``, from episodes, with an interval
            whose confidence is approximate. ``"proven"``, for one episode, with a proven one.
        confidence: The chance, over the episodes played, that ``value`` is a true promise.
        epsilon: The probability with which the promise may fail.
        episode: Whether it is about one episode's return, and not the expected return.
        n_episodes: How many episodes it rests on.
        criterion: Which return it is: the environment's discount, horizon and ``normalize``.
        notes: Sentences on what else it rests on, such as having asked a function many times.

    Example:
        >>> env = gym.make("MachineReplacement-v0")
        >>> moments = KnownMoments(env.unwrapped.rewards.mean, env.unwrapped.rewards.covariance)
        >>> certify_agent(np.zeros(10, int), env, moments).status
        'exact'
    """

    value: float
    interval: tuple[float, float]
    status: str
    confidence: float
    epsilon: float
    episode: bool
    n_episodes: int
    criterion: Criterion | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        subject = "one episode's return" if self.episode else "the expected return"
        grounds = "from the policy's table"
        if self.n_episodes:
            grounds = (
                f"with {100 * self.confidence:g}% confidence, from {self.n_episodes:,} episodes"
            )
        lines = [
            f"Certificate: {subject} reaches {self.value:.6g} with probability "
            f"{100 - 100 * self.epsilon:g}%",
            f"  {self.status}: {grounds}",
        ]
        if self.n_episodes:
            lines.append("  the best such promise is from {:.6g} to {:.6g}".format(*self.interval))
        if self.criterion is not None:
            lines.append(f"  return: {self.criterion}")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])


def certify_agent(
    agent: object,
    env: Any,
    ambiguity: AmbiguitySet | None = None,
    epsilon: float | None = None,
    *,
    episode: bool = False,
    confidence: float = 0.95,
    seed: Seed = 0,
    deterministic: bool | None = None,
    progress: bool | None = None,
) -> Certificate:
    """What ``agent`` can promise in ``env`` with probability 1 − ε, throughout the set.

    Args:
        agent: Anything that ``evaluate`` takes, unless it can see its rewards.
        env: As for ``evaluate``.
        ambiguity: What is known about the reward vector, before any wrapper changes it. It may be
            left out if that vector is certain, as behind a bare ``RandomWeights``.
        epsilon: The probability with which the promise may fail. By default 0.1.
        episode: Promise the return of one episode, and not the expected return.
        confidence: For a certificate that comes from episodes.
        seed: For those episodes.
        deterministic: As for ``evaluate``.
        progress: As for ``evaluate``.

    Returns:
        The promise, and the grounds on which it rests.

    Raises:
        ValueError: If the agent can see its rewards, or a wrapper does more to them than to shift
            them and scale them by a positive number.
        NoGuaranteeError: If no finite promise can be shown.

    Example:
        >>> env = gym.make("MachineReplacement-v0")
        >>> moments = KnownMoments(env.unwrapped.rewards.mean, env.unwrapped.rewards.covariance)
        >>> round(certify_agent(lambda age: int(age == 9), env, moments).value, 1)
        16.4
    """
    epsilon = epsilon_for(plan_of(agent), epsilon)
    confidence = checks.number("confidence", confidence, 0, 1)
    played = AgentInEnv(agent, env, deterministic)
    played.warn_of_time_limits()
    fitted = played.model.fitted(_certain_rewards(played) if ambiguity is None else ambiguity)
    certify = episode_certificate if episode else mean_certificate
    return certify(played, fitted, epsilon, confidence, seed, progress)


def mean_certificate(
    played: AgentInEnv,
    ambiguity: AmbiguitySet,
    epsilon: float,
    confidence: float = 0.95,
    seed: Seed = 0,
    progress: bool | None = False,
) -> Certificate:
    """The promise of the expected return: exact, or with a bootstrap interval from episodes."""
    criterion, notes = played.model.criterion, played.notes
    if not played.why_not_exact:
        with _refusing_nonlinear():
            slope = _slope(played, played.transform)
        psi, known = played.exact_return
        value = slope * ambiguity.guarantee(psi, epsilon) + known
        return Certificate(value, (value, value), "exact", 1.0, epsilon, False, 0, criterion, notes)

    rng = stream(seed, "certificate")
    with _refusing_nonlinear(), source_for(played, rng, progress) as source:
        slope, pool = _slope(played, source.transform), Pool(source)
        while True:
            n_groups = len(pool.known)
            counts = rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), _RESAMPLES)
            shares = np.vstack([np.ones(n_groups), counts]) / n_groups
            uncertain = [ambiguity.guarantee(psi, epsilon) for psi in shares @ pool.features]
            value, *resampled = (slope * np.array(uncertain) + shares @ pool.known).tolist()
            noise = float(np.std(resampled, ddof=1))
            deviation = slope * ambiguity.typical_deviation(pool.mean_return.feature_expectations)
            allowed = _PRECISION * deviation
            if noise <= allowed or math.isclose(value + noise, value, rel_tol=1e-13):
                break
            if not pool.grow(GROWTH_MARGIN * (noise / allowed) ** 2 if allowed else math.inf):
                break
    error = float(scipy.special.stdtrit(n_groups - 1, (1 + confidence) / 2)) * noise
    error += pool.tail_error(*slope * np.array(ambiguity.box(epsilon)))
    interval, n_episodes = (value - error, value + error), pool.n_episodes
    return Certificate(
        interval[0], interval, "estimated", confidence, epsilon, False, n_episodes, criterion, notes
    )


def episode_certificate(
    played: AgentInEnv,
    ambiguity: AmbiguitySet,
    epsilon: float,
    confidence: float = 0.95,
    seed: Seed = 0,
    progress: bool | None = False,
) -> Certificate:
    """A return that one episode reaches with probability 1 − ε, with a proven confidence.

    An episode returns Nᵀw and a known part, where that part and its feature sums N are independent
    of w. So its chance of falling short of y is at most the mean, over episodes, of the set's risk
    at N. That is a mean of numbers in [0, 1] which rises with y. A confidence bound on it can be
    wrong for the y that is returned only if it is wrong at the best true promise, so one is enough.
    """
    if played.model.reward_draw == "step":
        raise ValueError(
            "under reward_draw='step' an episode has no one reward vector, so a set of their "
            "distributions says nothing of its return. Use reward_draw='episode'"
        )
    # Raises now if the set can promise nothing, or is no set of distributions.
    anywhere = np.ones(played.model.space.size)
    ambiguity.guarantee(anywhere, epsilon)
    ambiguity.risk_curve(anywhere[None])
    rng = stream(seed, "certificate")
    with _refusing_nonlinear(), source_for(played, rng, progress) as source:
        slope = _slope(played, source.transform)
        n = _episode_count(source, ambiguity, epsilon, confidence)
        features, known, cut = source.singles(n, _TAIL_WEIGHT)
    risks = ambiguity.risk_curve(features)

    def mean_risk(threshold: float) -> float:
        return float(np.mean(risks((threshold - known) / slope)))

    def is_proven(threshold: float) -> bool:
        return refutes_mean(mean_risk(threshold), n, epsilon, confidence)

    def is_possible(threshold: float) -> bool:
        return not refutes_mean(1 - mean_risk(threshold), n, 1 - epsilon, confidence)

    typical = np.asarray(features.mean(axis=0))
    start = slope * ambiguity.guarantee(typical, epsilon) + float(known.mean())
    means = slope * (features @ ambiguity.centres) + known
    scale = slope * ambiguity.typical_deviation(typical) + float(means.std())
    scale = scale or 1e-6 * abs(start) or 1e-12  # A certain return has no scale but its size.
    value, top = _highest(is_proven, start, scale), _highest(is_possible, start, scale)
    # The search stops just short of a return that is certain, such as a whole number of points.
    nearest = float(means.min(where=means >= value, initial=math.inf))
    if nearest - value <= _SEARCH_PRECISION * scale and is_proven(nearest):
        value = nearest
    margin = float(cut.max()) * source.reward_range(*slope * np.array(ambiguity.box(epsilon)))
    interval = value - margin, max(top, value) + margin
    status = "estimated" if played.may_remember else "proven"  # The proof needs independence.
    criterion, notes = played.model.criterion, played.notes
    return Certificate(
        interval[0], interval, status, confidence, epsilon, True, n, criterion, notes
    )


def _certain_rewards(played: AgentInEnv) -> AmbiguitySet:
    rewards = played.model.rewards
    if rewards.covariance.variances.any():
        raise ValueError(
            "this environment's rewards are uncertain, so say what is known of them: pass a set, "
            "such as KnownMoments(rewards.mean, rewards.covariance)"
        )
    return KnownMoments(rewards.mean, 0)


def _episode_count(
    source: EpisodeSource, ambiguity: AmbiguitySet, epsilon: float, confidence: float
) -> int:
    # The count may not depend on the episodes that are counted, so a pilot is thrown away.
    source.singles(_PILOT_EPISODES, _TAIL_WEIGHT)
    affordable = 2 * source.budget * _PILOT_EPISODES // source.n_steps
    most = min(_MOST_EPISODES, _MOST_RETURNS // len(getattr(ambiguity, "samples", [0])))
    useful = math.ceil(-_EPISODE_MARGIN * math.log1p(-confidence) / epsilon)
    n = max(min(affordable, max(most, useful), _MOST_EXCESS * most), _FEWEST_EPISODES)
    if not refutes_mean(0.0, n, epsilon, confidence):
        raise NoGuaranteeError(
            f"{n:,} episodes cannot show epsilon {epsilon:g} with confidence {confidence:g}. Raise "
            "epsilon or lower the confidence"
        )
    return n


def _highest(holds: Callable[[float], bool], start: float, scale: float) -> float:
    """The highest y at which something holds that fails from some point on."""
    distances = scale * 2.0 ** np.arange(_DOUBLINGS)
    low = next((y for y in start - distances if holds(y)), None)
    if low is None:
        raise NoGuaranteeError(
            "no finite promise for one episode can be shown: this set's own least risk is too "
            "close to epsilon. Raise epsilon, or use a smaller set"
        )
    high = next((y for y in start + distances if not holds(y)), None)
    if high is None:
        return math.inf
    return bracket(lambda y: not holds(y), low, high, _SEARCH_PRECISION * scale)[0]


def _slope(played: AgentInEnv, transform: RewardTransform) -> float:
    return positive_slope(None if transform.function else transform.slope, played.player)


@contextmanager
def _refusing_nonlinear() -> Iterator[None]:
    try:
        yield
    except NotLinearError as error:
        raise ValueError(
            f"this agent gets no certificate: {error}. So the set does not describe its return, "
            "which evaluate still measures"
        ) from None
