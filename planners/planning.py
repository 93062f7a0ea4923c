"""The entry points: pick a solver, then check its answer."""

import importlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.ambiguity.base import AmbiguitySet
from planners.ambiguity.cone import ConeSet
from planners.ambiguity.cvar import SampleCVaR
from planners.ambiguity.moments import MomentSet
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array
from planners.clock import hard_stop
from planners.distributions import Distribution
from planners.mdp import MDP, Axes
from planners.solvers.problem import Problem
from planners.solvers.scaling import Solver, solve_to_scale

METHODS = ("auto", "reference")


class _Default(float):
    """A number that shows that the caller gave none."""


DEFAULT_EPSILON, DEFAULT_TIME_LIMIT = _Default(0.1), _Default(60.0)
DEFAULT_TOLERANCE = 1e-6

# (family, support) -> the module under planners.solvers for each method, imported when needed.
_ROUTES: dict[tuple[type, str], tuple[str, str]] = {
    (ConeSet, "full"): ("columns", "reference.socp"),
    (MomentSet, "nonnegative"): ("nonnegative_moments", "reference.copositive"),
    (Wasserstein, "full"): ("wasserstein.driver", "reference.big_m"),
    (Wasserstein, "nonnegative"): ("wasserstein.driver", "reference.biconvex"),
    (SampleCVaR, "full"): ("cvar", "cvar"),
}


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy with its promise. Values are (1 − discount) times the discounted return.

    Attributes:
        policy: (S, A) action probabilities. Sample them: their argmax loses the guarantee.
        occupancy: The policy's (S, A) occupancy.
        value: The guarantee, recomputed from ``policy``.
        upper_bound: A proven bound on what any policy can guarantee.
        status: ``"optimal"`` if the two are within tolerance, else ``"feasible"``. A plan from a
            log is ``"estimated"``: so are its value and its occupancy, and its bound is infinite.
        method: The algorithm that found the policy.
        seconds: The time that planning took.
        epsilon: The risk level of the promise. None where a stored plan does not say, and for
            a promise about the mean return.
        notes: Sentences on why the search stopped short, or on what an estimate takes for granted.
        labels: The states and the actions of ``policy``, where they have names. An MDP that lists
            the same ones in another order reads the policy by them.

    Example:
        >>> plan(MDP(np.ones((1, 2, 1)), 0.9), KnownMoments([5, 5], [1, 4]))
        Plan: promises 2.31672 with probability 90%
          optimal: no policy can promise more
          policy: 2 actions, mixed in 1 of 1 states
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

    def __repr__(self) -> str:
        claim = (
            f"a mean return of {self.value:.6g}"
            if self.status == "estimated"
            else f"{self.value:.6g}"
        )
        if self.epsilon is not None:
            claim = f"{self.value:.6g} with probability {100 - 100 * self.epsilon:g}%"
        standing = {
            "optimal": "no policy can promise more",
            "feasible": f"it holds, but another policy may promise up to {self.upper_bound:.6g}",
        }.get(self.status, "it comes from a log")
        (n_states, n_actions), n_random = (
            self.policy.shape,
            np.sum(self.policy.max(axis=1) < 0.9999),
        )
        lines = [
            f"Plan: promises {claim}",
            f"  {self.status}: {standing}",
            f"  policy: {n_actions:,} actions, mixed in {n_random:,} of {n_states:,} states",
        ]
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])

    def __post_init__(self) -> None:
        # An edited policy would no longer be the one that the value belongs to.
        self.policy.flags.writeable = self.occupancy.flags.writeable = False


def plan(
    mdp: MDP,
    ambiguity: AmbiguitySet,
    epsilon: float = 0.1,
    *,
    method: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: float = DEFAULT_TIME_LIMIT,
    progress: bool = False,
) -> Plan:
    """The policy with the highest return that holds with probability 1 − ε throughout the set.

    Args:
        mdp: The model.
        ambiguity: What is known about the rewards.
        epsilon: The probability with which the promise may fail.
        method: ``"auto"`` for the fastest route, ``"reference"`` for the paper's own program.
        tolerance: The gap that counts as optimal, relative to the spread of the rewards that the
            policy collects.
        time_limit: Seconds after which the best policy so far is returned, with its bound.
            If you give none, a Wasserstein search also stops once it has ceased to gain.
        progress: Show the guarantee and the bound on standard error as they close in.

    Raises:
        NoGuaranteeError: If the set is too large for any finite promise.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> plan(mdp, KnownMoments(mean=[5, 5], covariance=[1, 4]), epsilon=0.1).policy.round(2)
        array([[0.8, 0.2]])
    """
    return search(mdp, ambiguity, epsilon, method, tolerance, time_limit, progress)


def search(
    mdp: MDP,
    ambiguity: AmbiguitySet,
    epsilon: float,
    method: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: float = DEFAULT_TIME_LIMIT,
    progress: bool = False,
    wants_proof: bool = True,
) -> Plan:
    """``plan``, for callers that may need only a good policy, and quickly."""
    started, stops_when_idle = time.perf_counter(), isinstance(time_limit, _Default)
    mdp, ambiguity = fitted_together(mdp, ambiguity)
    epsilon = checks.risk_level(epsilon)
    tolerance = checks.number("tolerance", tolerance, 0)
    time_limit = checks.number("time_limit", time_limit, 0, math.inf, "[]")
    solve = _solver(ambiguity, checks.choice("method", method, METHODS))
    grace = max(0.08 * time_limit, 0.2) if method == "auto" else math.inf
    with _reporter(progress) as report, hard_stop(started + time_limit + grace):
        problem = Problem(
            mdp,
            ambiguity,
            epsilon,
            tolerance,
            started + time_limit,
            report,
            stops_when_idle=stops_when_idle,
            wants_proof=wants_proof,
        )
        found = solve_to_scale(solve, problem)
        report(found.value, found.upper_bound)
    return Plan(
        policy=found.policy,
        occupancy=found.occupancy.reshape(mdp.shape),
        value=found.value,
        upper_bound=found.upper_bound,
        status="optimal" if found.is_optimal else "feasible",
        method=found.method,
        seconds=time.perf_counter() - started,
        epsilon=epsilon,
        notes=() if found.is_optimal else (f"The search stopped because {found.reason}.",),
        labels=mdp.named_axes,
    )


def certify(
    mdp: MDP, policy: ArrayLike | Plan, ambiguity: AmbiguitySet, epsilon: float = DEFAULT_EPSILON
) -> float:
    """What a given policy can promise with probability 1 − ε throughout the set.

    Args:
        mdp: The model.
        policy: (S, A) action probabilities, or a plan.
        ambiguity: What is known about the rewards.
        epsilon: The probability with which the promise may fail.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> round(certify(mdp, [[1, 0]], KnownMoments([5, 5], [1, 4]), epsilon=0.1), 2)
        2.0
    """
    mdp, fitted = fitted_together(mdp, ambiguity)
    totals, known = _totals(mdp, policy)
    return fitted.guarantee(totals, epsilon_for(policy, epsilon)) + known


def worst_case(
    mdp: MDP, policy: ArrayLike | Plan, ambiguity: AmbiguitySet, epsilon: float = DEFAULT_EPSILON
) -> Distribution:
    """A member of the set that breaks a threshold just above the guarantee with probability ε.

    It has ``mean``, ``covariance`` and ``sample(n, rng)``, and can be an environment's ``rewards``.

    Args:
        mdp: The model.
        policy: (S, A) action probabilities, or a plan.
        ambiguity: What is known about the rewards.
        epsilon: The probability with which the promise may fail.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> attack = worst_case(mdp, [[1, 0]], KnownMoments([5, 5], [1, 4]), epsilon=0.1)
        >>> attack.sample(1000, 0)[:, 0].min().round(2).item()
        2.0
    """
    mdp, fitted = fitted_together(mdp, ambiguity)
    return fitted.worst_distribution(_totals(mdp, policy)[0], epsilon_for(policy, epsilon))


def risk(mdp: MDP, policy: ArrayLike | Plan, ambiguity: AmbiguitySet, threshold: float) -> float:
    """The highest chance, in the set, that the expected return falls short of ``threshold``.

    It inverts ``certify``: it is the least ε at which ``threshold`` is guaranteed.

    Args:
        mdp: The model.
        policy: (S, A) action probabilities, or a plan.
        ambiguity: Any set but ``SampleCVaR``, which is not a set of distributions.
        threshold: A normalised return.

    Example:
        >>> mdp = MDP(np.ones((1, 2, 1)), discount=0.9)
        >>> round(risk(mdp, [[1, 0]], KnownMoments([5, 5], [1, 4]), threshold=2), 2)
        0.1
    """
    mdp, fitted = fitted_together(mdp, ambiguity)
    totals, known = _totals(mdp, policy)
    threshold = checks.number("threshold", threshold)
    # Taking off the known part rounds, and a certain return must still keep its own guarantee.
    return fitted.risk(totals, threshold - known - (known and 2 * math.ulp(threshold)))


def epsilon_for(policy: object, epsilon: float) -> float:
    """``epsilon``, with a warning if it is only the default and a plan was made for another."""
    own = policy.epsilon if isinstance(policy, Plan) else None
    if isinstance(epsilon, _Default) and own not in (None, epsilon):
        warnings.warn(
            f"this plan was made for epsilon {own:g}, but the default {epsilon:g} is used here. "
            f"Pass epsilon={own:g}, or whichever you mean",
            stacklevel=3,
        )
    return checks.risk_level(epsilon)


def _totals(mdp: MDP, policy: ArrayLike | Plan) -> tuple[Array, float]:
    """ψ, and the known part of the return."""
    occupancy = mdp.occupancy(table_or_plan(policy)).ravel()
    return mdp.feature_map.totals(occupancy), float(mdp.feature_map.known_part(occupancy))


def table_or_plan(policy: ArrayLike | Plan) -> Any:
    if callable(policy) or hasattr(policy, "predict"):
        raise ValueError(
            f"this takes a table of probabilities or a Plan, and got a {type(policy).__name__}. "
            "For a model or any other agent, use drccmdp_gym.certify_agent(agent, env, ambiguity), "
            "or get its table from drccmdp_gym.policy_of(agent, env)"
        )
    return policy


def fitted_together(mdp: MDP, ambiguity: AmbiguitySet) -> tuple[MDP, AmbiguitySet]:
    """The MDP without the actions that the set bans, and the set checked and in its order."""
    mdp, ambiguity = checked_mdp(mdp), checked_set(ambiguity)
    if mdp.features is None and ambiguity.faulty.any() and ambiguity.banned.any():
        sources = mdp.pair_space.sources("the set", ambiguity.layout)
        banned = ambiguity.banned if sources is None else ambiguity.banned[sources] & (sources >= 0)
        mdp = mdp.replaced(available=mdp.available & ~banned.reshape(mdp.shape))
    return mdp, ambiguity.fitted(mdp)


def checked_mdp(mdp: object) -> MDP:
    if isinstance(mdp, MDP):
        return mdp
    hint = "Build one with MDP(transitions, discount)"
    if isinstance(mdp, tuple):
        hint = "read_mdp and mdp_from_env give two things: mdp, mean = read_mdp(...)"
    elif hasattr(mdp, "unwrapped"):
        hint = "An environment's is env.get_wrapper_attr('mdp'), or mdp_from_env(env, discount)[0]"
    elif isinstance(mdp, AmbiguitySet | Plan):
        hint = "The MDP comes first"
    elif hasattr(mdp, "next_states"):
        hint = "For a log, use plan_from_log or certify_from_log"
    raise ValueError(f"mdp must be an MDP, and got a {type(mdp).__name__}. {hint}")


def checked_set(ambiguity: object) -> AmbiguitySet:
    if isinstance(ambiguity, AmbiguitySet):
        return ambiguity
    hint = "For samples use KnownMoments.from_samples(samples), and for means Expectation(mean)"
    if isinstance(ambiguity, str):
        hint = "Names are for commands, compare and calibrate"
    elif isinstance(ambiguity, type):
        hint = f"Call it with your data, as in {ambiguity.__name__}.from_samples(samples)"
    elif hasattr(ambiguity, "sample"):
        hint = "For a distribution, use KnownMoments(rewards.mean, rewards.covariance)"
    raise ValueError(
        "ambiguity must be a set, such as KnownMoments(mean, covariance), and got a "
        f"{type(ambiguity).__name__}. {hint}"
    )


def _solver(ambiguity: AmbiguitySet, method: str) -> Solver:
    support = getattr(ambiguity, "support", "full")
    for family in type(ambiguity).__mro__:
        if modules := _ROUTES.get((family, support)):
            name = modules[METHODS.index(method)]
            return importlib.import_module(f"planners.solvers.{name}").solve
    raise ValueError(f"no solver handles {type(ambiguity).__name__} with {support} support")


@contextmanager
def _reporter(progress: bool) -> Iterator[Callable[[float, float], None]]:
    if not progress:
        yield lambda value, bound: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="planning [{elapsed}] {desc}") as line:

        def report(value: float, bound: float) -> None:
            text = f"guarantee {value:.8g}, bound {bound:.8g}, gap {max(bound - value, 0):.2g}"
            line.set_description_str(text, refresh=False)
            line.update()

        yield report
