"""From the return under each reward vector to a rate, with an honest interval."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from planners import Criterion
from planners.ambiguity.cvar import conditional_value_at_risk, value_at_risk
from planners.arrays import Array
from planners.core.promises import keeps_promise

HELD, FAILED, UNCLEAR = "held", "failed", "unclear"
#: The interval may be this many times as wide as it would be with exact values.
WIDEST = 1.3
# With episodes, the draws' part is taken at this level, since the two parts add only roughly.
_LEVEL = 0.965


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of ``evaluate``.

    Attributes:
        satisfaction: The share of reward vectors whose expected return reaches the threshold. It
            and the next two are NaN if there is no threshold.
        interval: Its 95% interval, which allows for both the draws and the episodes.
        episode_satisfaction: The share of single episodes that reach it. No plan promises this.
        mean: The mean of ``values``.
        quantile: Their ε-quantile: the highest threshold that would have held.
        cvar: The mean of their worst ε share.
        values: (n_draws,) the expected return under each reward vector.
        n_episodes: How many episodes ``values`` were estimated from. Zero if they are exact.
        needs_more_episodes: Whether more of them would make the figures much more precise.
        threshold: The return that was tested.
        epsilon: The share of reward vectors on which it was allowed to fail.
        criterion: Which return the figures are: the environment's discount, horizon and
            ``normalize``.
        side: ``"at_least"`` for a return. For a cost it is ``"at_most"``: the threshold is then a
            budget to stay within, and the quantile and the CVaR are those of the upper tail.
        cost: With a budget, the evaluation of the cost. Otherwise None.
        joint_satisfaction: The share of pairs of a reward vector and a cost vector on which both
            the promise and the budget are kept. NaN unless there are both.
        notes: Sentences on what the figures rest on, or leave out.
        verdict: ``"held"``, ``"failed"``, or ``"unclear"`` where the interval contains 1 − ε.

    Example:
        >>> evaluate(np.zeros(10, int), gym.make("MachineReplacement-v0"), threshold=10).verdict
        'held'
    """

    satisfaction: float
    interval: tuple[float, float]
    episode_satisfaction: float
    mean: float
    quantile: float
    cvar: float
    values: Array = field(repr=False)
    n_episodes: int = 0
    needs_more_episodes: bool = False
    threshold: float = math.nan
    epsilon: float = math.nan
    criterion: Criterion | None = None
    side: str = "at_least"
    cost: "Evaluation | None" = None
    joint_satisfaction: float = math.nan
    notes: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        low, high = self.interval
        return HELD if low >= 1 - self.epsilon else FAILED if high < 1 - self.epsilon else UNCLEAR

    def __repr__(self) -> str:
        lines = self._lines()
        if self.cost is not None:
            lines += self.cost._lines()
        if not math.isnan(self.joint_satisfaction):
            lines.append(f"The promise and the budget both held on {self.joint_satisfaction:.1%}")
        return "\n".join(lines)

    def _lines(self) -> list[str]:
        vectors, total, kept, level = "reward", "return", "reached", self.epsilon
        if self.side == "at_most":
            vectors, total, kept, level = "cost", "cost", "stayed within", 1 - self.epsilon
        source = f"estimated from {self.n_episodes:,} episodes" if self.n_episodes else "exact"
        lines = [
            f"Evaluation on {len(self.values):,} {vectors} vectors ({source})",
            f"  expected {total}: mean {self.mean:.6g}, {100 * level:g}% quantile "
            f"{self.quantile:.6g}, CVaR {self.cvar:.6g}",
        ]
        if not math.isnan(self.satisfaction):
            interval = "95% interval {:.1%} to {:.1%}".format(*self.interval)
            lines += [
                f"  it {kept} {self.threshold:.6g} on {self.satisfaction:.1%} ({interval})",
                f"  verdict at {100 - 100 * self.epsilon:g}%: {self.verdict}",
            ]
        if not math.isnan(self.episode_satisfaction):
            lines.append(f"  single episodes {kept} it {self.episode_satisfaction:.1%} of the time")
        if self.needs_more_episodes:
            lines.append("  more episodes would make these figures more precise; see n_rollouts")
        if self.criterion is not None:
            lines.append(f"  {total}: {self.criterion}".replace("rewards", f"{vectors}s"))
        return lines + [f"  {note}" for note in self.notes]


def summarise(values: Array, errors: Array | float, threshold: float, epsilon: float) -> Evaluation:
    """``errors`` is how far each value may be off, or the number 0 if they are exact."""
    rate, interval, widening = math.nan, (math.nan, math.nan), 1.0
    if not math.isnan(threshold):
        rate, interval, widening = rate_with_interval(values, errors, threshold)
    return Evaluation(
        satisfaction=rate,
        interval=interval,
        episode_satisfaction=math.nan,
        mean=float(values.mean()),
        quantile=value_at_risk(values, epsilon),
        cvar=conditional_value_at_risk(values, epsilon),
        values=values,
        needs_more_episodes=widening > WIDEST,
        threshold=threshold,
        epsilon=epsilon,
    )


def as_cost(negated: Evaluation) -> Evaluation:
    """The evaluation of a cost, from that of its negative."""
    return replace(
        negated,
        mean=0.0 - negated.mean,
        quantile=0.0 - negated.quantile,
        cvar=0.0 - negated.cvar,
        values=0.0 - negated.values,
        threshold=0.0 - negated.threshold,
        side="at_most",
        notes=(),  # They are about the agent, and the returns' evaluation has them.
    )


def with_cost(returns: Evaluation, cost: Evaluation) -> Evaluation:
    """The returns' evaluation with the cost's, and the share of draws on which both hold."""
    joint = math.nan
    if not math.isnan(returns.threshold):
        is_kept = keeps_promise(returns.values, returns.threshold)
        joint = float((is_kept & keeps_promise(-cost.values, -cost.threshold)).mean())
    return replace(returns, cost=cost, joint_satisfaction=joint)


def rate_with_interval(
    values: Array, errors: Array | float, threshold: float
) -> tuple[float, tuple[float, float], float]:
    """The rate, its interval, and how many times as wide the episodes make that.

    The draws give a Clopper–Pearson interval. The episodes' error is shared by all draws, so it is
    how far the rate moves when every value moves together. The two add in squares.
    """
    n_kept = int(keeps_promise(values, threshold).sum())
    rate, (low, high) = n_kept / len(values), clopper_pearson(n_kept, len(values))
    worst = min(satisfaction(values - errors, threshold), rate)
    best = max(satisfaction(values + errors, threshold), rate)
    least, most = (
        (low, high) if np.isscalar(errors) else clopper_pearson(n_kept, len(values), _LEVEL)
    )
    lower = max(rate - math.hypot(rate - least, rate - worst), 0.0)
    upper = min(rate + math.hypot(most - rate, best - rate), 1.0)
    return rate, (lower, upper), (upper - lower) / (high - low)


def satisfaction(values: Array, threshold: float) -> float:
    return math.nan if math.isnan(threshold) else float(keeps_promise(values, threshold).mean())


def clopper_pearson(successes: int, trials: int, level: float = 0.95) -> tuple[float, float]:
    """The exact interval for a binomial rate."""
    failures, inverse = trials - successes, scipy.special.betaincinv
    low = inverse(successes, failures + 1, (1 - level) / 2) if successes else 0.0
    high = inverse(successes + 1, failures, (1 + level) / 2) if failures else 1.0
    return float(low), float(high)


def refutes_mean(observed: float, n: int, mean: float, confidence: float) -> bool:
    """Whether ``n`` independent numbers in [0, 1] prove that their expectation is under ``mean``.

    The smaller of Hoeffding's and Bentkus's p-values decides (Bates et al., 2021).
    """
    if observed >= mean:
        return False
    divergence = scipy.special.rel_entr([observed, 1 - observed], [mean, 1 - mean]).sum()
    bentkus = math.e * scipy.special.bdtr(math.ceil(n * observed), n, mean)
    return bool(min(math.exp(-n * divergence), bentkus) <= 1 - confidence)
