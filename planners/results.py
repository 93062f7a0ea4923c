"""What planning gives back."""

from dataclasses import dataclass

import numpy as np

from planners.arrays import Array
from planners.core.criterion import Criterion
from planners.validation.policies import Axes

# An action with this probability or more counts as certain, in a plan's print.
_DETERMINISTIC = 0.9999


@dataclass(frozen=True)
class ConstraintResult:
    """How a plan keeps one constraint.

    Attributes:
        name: The constraint's.
        side: ``"at_most"`` or ``"at_least"``.
        limit: What was asked for. It may be infinite.
        level: The limit that the policy keeps, recomputed from it. It is never beyond ``limit``,
            unless that leaves no room. It may then be beyond it by rounding, and the plan's notes
            say so.
        shadow_price: About how much the promise gains for each unit by which the limit is loosened.
            It is the solver's estimate, and zero where the limit does not bind.
        epsilon: The probability with which the level may be broken. None for a limit on the mean.

    Example:
        >>> cost = Constraint(Expectation([1, 0]), at_most=0.5, name="cost")
        >>> result = plan(MDP(np.ones((1, 2, 1)), 0.9), Expectation([5, 3]), constraints=[cost])
        >>> print(result.constraints[0])
        cost: at most 0.5 on average; level 0.5, shadow price about 2
    """

    name: str
    side: str
    limit: float
    level: float
    shadow_price: float
    epsilon: float | None

    def __str__(self) -> str:
        chance = "on average"
        if self.epsilon is not None:
            chance = f"with probability {100 - 100 * self.epsilon:g}%"
        price = f"about {self.shadow_price:.3g}" if self.shadow_price else "0"
        return (
            f"{self.name}: {self.side.replace('_', ' ')} {self.limit:.6g} {chance}; "
            f"level {self.level:.6g}, shadow price {price}"
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy with its promise.

    Attributes:
        policy: (S, A) action probabilities, or (T, S, A) under a horizon of T steps. Sample them:
            their argmax loses the promise.
        occupancy: The policy's (S, A) occupancy, over all steps.
        value: The promise, recomputed from ``policy``.
        upper_bound: A proven bound on what any policy can promise.
        status: ``"optimal"`` if the two are within tolerance, else ``"feasible"``. A plan from a
            log is ``"estimated"``: so are its value and its occupancy, and its bound is infinite.
        method: The algorithm that found the policy.
        seconds: The time that planning took.
        epsilon: The risk level of the promise. None where a stored plan does not say, and for
            a promise about the mean return.
        notes: Sentences on why the search stopped short, on limits that are kept only up to
            rounding, or on what an estimate takes for granted.
        labels: The states and the actions of ``policy``, where the MDP has labels. An MDP that
            lists the same ones in another order reads the policy by them.
        estimated_value: For a plan from a log, the best estimate of what ``value`` bounds from
            below: the policy's mean return, or its promise in the set. Otherwise None.
        logger_value: The same estimate for the policy that was logged.
        lowest_reward: What a plan from a log assumed that an unseen step pays at least. None
            where a set describes the rewards.
        criterion: Which return the values are. None where an older stored plan does not say: they
            are then (1 − discount) times the discounted sum.
        constraints: For each constraint, its name, limit, level and shadow price. The upper bound
            is then over the policies that keep them all.

    Example:
        >>> plan(MDP(np.ones((1, 2, 1)), 0.9), KnownMoments([5, 5], [1, 4]))
        Plan: promises 2.31672 with probability 90%
          optimal: no policy can promise more
          policy: 2 actions, mixed in 1 of 1 states
          return: (1 - discount) times the sum of the rewards, discounted by 0.9
    """

    policy: Array
    occupancy: Array
    value: float
    upper_bound: float
    status: str
    method: str
    seconds: float
    epsilon: float | None = None
    notes: tuple[str, ...] = ()
    labels: Axes | None = None
    estimated_value: float | None = None
    logger_value: float | None = None
    lowest_reward: float | None = None
    criterion: Criterion | None = None
    constraints: tuple[ConstraintResult, ...] = ()

    def __repr__(self) -> str:
        claim = f"{self.value:.6g}"
        if self.epsilon is not None:
            claim += f" with probability {100 - 100 * self.epsilon:g}%"
        elif self.status == "estimated":
            claim = f"a mean return of {claim}"
        rivals = "policy that keeps the constraints" if self.constraints else "policy"
        standing = {
            "optimal": f"no {rivals} can promise more",
            "feasible": (
                f"it holds, but another policy may promise up to {self.upper_bound:.6g}, which is "
                f"{self.upper_bound - self.value:.3g} more"
            ),
        }.get(self.status, "it comes from a log")
        n_states, n_actions = self.policy.shape[-2:]
        is_mixed = self.policy.max(axis=-1) < _DETERMINISTIC
        n_random = np.sum(is_mixed.reshape(-1, n_states).any(axis=0))
        lines = [
            f"Plan: promises {claim}",
            f"  {self.status}: {standing}",
            *(f"  {line}" for line in log_figures(self) + constraint_lines(self)),
            f"  policy: {n_actions:,} actions, mixed in {n_random:,} of {n_states:,} states",
            f"  return: {self.criterion or '(1 - discount) times the discounted sum'}",
        ]
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])

    def __post_init__(self) -> None:
        # An edited policy would no longer be the one that the value belongs to.
        self.policy.flags.writeable = self.occupancy.flags.writeable = False


def constraint_lines(plan: Plan) -> list[str]:
    """A line for each constraint, and the union bound on the chance that all of them hold."""
    lines = list(map(str, plan.constraints))
    risks = [each.epsilon for each in plan.constraints if each.epsilon is not None]
    if risks:
        which = "all limits" if len(risks) == len(lines) else "all limits but those on averages"
        chance = max(100 - 100 * sum(risks), 0)
        lines.append(f"{which} hold together with probability at least {chance:g}%")
    return lines


def log_figures(plan: Plan) -> list[str]:
    """The lines that go with a promise from a log. Other plans, and older ones, have none."""
    if plan.estimated_value is None or plan.logger_value is None:
        return []
    if plan.lowest_reward is None:
        kind = "worst-case value-at-risk"
        floor = "none, since the set describes the rewards"
    else:
        kind = "return"
        floor = f"{plan.lowest_reward:.6g}; the promise may fail if a step can pay less"
    return [
        f"estimated {kind}: {plan.estimated_value:.6g}",
        f"logger's {kind}: {plan.logger_value:.6g}",
        f"reward floor assumed: {floor}",
    ]
