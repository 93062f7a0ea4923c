"""Choose a set's size from the samples alone, with a proven confidence.

The samples are split at random. One part fits a sequence of sets, from the most cautious down, and
a plan for each. The other part tests each plan's promise with an exact binomial test, and the
descent stops at the first that fails. The plans are independent of the draws that test them, and a
wrong plan is accepted only if the first wrong one passes. So the returned promise is wrong with a
probability of at most 1 − confidence: this is fixed-sequence testing.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from planners.ambiguity.base import AmbiguitySet
from planners.ambiguity.cone import ConeSet
from planners.ambiguity.elliptical import Expectation
from planners.ambiguity.registry import named_set
from planners.arguments import DEFAULT_TOLERANCE, checked_mdp, fitted_together
from planners.arrays import Array
from planners.constraints import Constraint, rounding_notes
from planners.core.bisection import bracket
from planners.core.mdp import MDP
from planners.core.promises import keeps_promise
from planners.errors import NoGuaranteeError
from planners.planning import plan, search
from planners.results import Plan
from planners.solvers.problem import Problem
from planners.solvers.reductions import normalized
from planners.validation import checks
from planners.validation.labels import read_draws

logger = logging.getLogger(__name__)

# The candidates' κ. They are densest where most sequences end.
_MARGINS = np.concatenate(
    [[5000, 1000, 200, 60, 25, 14, 9], np.geomspace(7, 1, 28), [0.8, 0.6, 0.4, 0.2, 0.05]]
)
_SIZES = ("radius", "scale", "mean_bound")
_MIN_FITTING = 2
# The candidate Wasserstein radii, in units of ε times the return's deviation.
_RADII = np.append([1e4, 1e3], np.geomspace(100, 0.01, 28))
# A cone set's size is sought between these logarithms.
_LOG_SIZES = (-25.0, 25.0)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A calibrated set and the plan that was validated.

    The confidence belongs to this plan. A set of the same size refitted to all the samples gives
    another, which nothing has tested.

    Attributes:
        plan: The policy and its promise.
        ambiguity: The set that gives the plan, built on the fitting samples.
        parameter: ``"radius"``, ``"scale"`` or ``"mean_bound"``.
        size: The value chosen for it.
        n_validation: The number of samples held out.
        n_failures: How many of them broke the promise.

    Example:
        >>> samples = np.random.default_rng(0).normal(5, 1, (100, 2))
        >>> calibrate(MDP(np.ones((1, 2, 1)), 0.9), samples).parameter
        'scale'
    """

    plan: Plan
    ambiguity: AmbiguitySet
    parameter: str
    size: float
    n_validation: int
    n_failures: int


def calibrate(
    mdp: MDP,
    samples: ArrayLike,
    ambiguity: str = "bounded-covariance",
    epsilon: float = 0.1,
    *,
    constraints: Sequence[Constraint] = (),
    confidence: float = 0.9,
    parameter: str | None = None,
    seed: int | np.random.Generator = 0,
    time_limit: float | None = None,
    **options: Any,
) -> Calibration:
    """Find the smallest set whose promise is shown, with ``confidence``, to hold out of sample.

    Args:
        mdp: The model.
        samples: Independent draws of the reward vector, (H, k); without features, (H, S, A) too.
        ambiguity: The name of a set that has a size, such as ``"kl"`` or ``"wasserstein"``.
        epsilon: The probability with which the promise may fail.
        constraints: Limits that every candidate must keep, as for ``plan``. Their sets are used as
            they are, and the confidence is not about them. Do not build them from ``samples``, or
            from data drawn together with those: the test needs plans that have not seen them.
        confidence: The probability, over data sets, that the promise is true.
        parameter: The size to choose. By default the set's radius, or else its scale.
        seed: For the split.
        time_limit: Seconds for each candidate's plan. The default is that of ``plan``.
        **options: The set's other options.

    Returns:
        The set, its size, and the plan that was tested.

    Raises:
        InfeasibleError: If it is proven that no policy keeps the constraints.
        NoGuaranteeError: If there are too few samples, or if even the largest set fails.
        ValueError: If the set has no size, or the samples do not fit the MDP.

    Example:
        >>> samples = np.random.default_rng(0).normal(5, 1, (100, 2))
        >>> found = calibrate(MDP(np.ones((1, 2, 1)), 0.9), samples, "kl", confidence=0.9)
        >>> found.plan.value < 5
        True
    """
    epsilon, confidence = checks.risk_level(epsilon), checks.number("confidence", confidence, 0, 1)
    named = named_set(ambiguity)
    parameter = size_parameter(ambiguity, parameter)
    if parameter in options:
        raise ValueError(f"calibration chooses {parameter}, so leave it out")
    given = read_draws(samples)
    if np.isneginf(given.values[0]).any():
        mdp = fitted_together(mdp, Expectation.from_samples(given))[0]  # type: ignore[arg-type]
    draws = checked_mdp(mdp).reward_space.arranged("samples", given) * mdp.used_features
    draws = np.random.default_rng(seed).permutation(draws)
    fewest = math.ceil(math.log1p(-confidence) / math.log1p(-epsilon))
    n_to_fit = _fitting_size(mdp, ambiguity, parameter, options)
    too_few = NoGuaranteeError(
        f"too few samples: showing epsilon {epsilon:g} with confidence {confidence:g} takes at "
        f"least {fewest + n_to_fit} ({fewest} to validate and {n_to_fit} to fit), and "
        f"there are {len(draws)}. Collect more, raise epsilon or lower the confidence"
    )
    if len(draws) < fewest + _MIN_FITTING:
        raise too_few
    n_validation = _validation_size(len(draws), fewest, n_to_fit, epsilon, confidence)
    fitting, validation = draws[n_validation:], draws[:n_validation]

    def build(size: float) -> AmbiguitySet:
        return named.from_samples(fitting, **options, **{parameter: size})

    accepted = None
    for size in _candidate_sizes(mdp, fitting, epsilon, parameter, build):
        candidate = build(size)
        result = search(
            mdp,
            candidate,
            epsilon,
            time_limit=time_limit,
            constraints=constraints,
            wants_proof=False,
        )
        occupancy, features = result.occupancy.ravel(), mdp.feature_map
        psi, known = features.feature_expectations(occupancy), features.known_part(occupancy)
        returns = validation @ psi + known
        n_failures = int(np.sum(~keeps_promise(returns, result.value)))
        logger.info("%s %.4g: %d of %d samples fail", parameter, size, n_failures, n_validation)
        if scipy.special.bdtr(n_failures, n_validation, epsilon) > 1 - confidence:
            break
        accepted = Calibration(result, candidate, parameter, size, n_validation, n_failures)
    if accepted is None and len(fitting) < n_to_fit:
        raise too_few
    if accepted is None:
        raise NoGuaranteeError(
            f"even the largest {ambiguity} set broke its promise on the held-out samples. "
            f"It was fitted to {len(fitting)}, and a reward that is the same in all of them counts "
            "as certain. Use more samples, or a set that can grow further, such as "
            "bounded-covariance"
        )
    return replace(accepted, plan=_with_bound(mdp, accepted, constraints, time_limit))


def _with_bound(
    mdp: MDP, accepted: Calibration, constraints: Sequence[Constraint], time_limit: float | None
) -> Plan:
    """Return the tested plan with a proper bound, which the search for a size does not seek."""
    tested, ambiguity = accepted.plan, accepted.ambiguity
    if tested.status == "optimal":
        return tested
    assert tested.epsilon is not None
    try:
        proof = plan(mdp, ambiguity, tested.epsilon, constraints=constraints, time_limit=time_limit)
    except NoGuaranteeError:  # Time ran out before it kept the constraints.
        return tested
    bound = max(min(proof.upper_bound, tested.upper_bound), tested.value)
    problem, factor = normalized(
        Problem(mdp, ambiguity.fitted(mdp), tested.epsilon, DEFAULT_TOLERANCE)
    )
    occupancy = problem.mdp.occupancy(tested.policy).ravel()
    scale = factor * problem.gap_scale(occupancy, tested.value / factor)
    is_optimal = bound - tested.value <= DEFAULT_TOLERANCE * scale
    why = (
        proof.notes[0] if proof.status == "feasible" else "A slightly better policy was not tested."
    )
    notes = [] if is_optimal else [why]
    return replace(
        tested,
        upper_bound=bound,
        status="optimal" if is_optimal else "feasible",
        seconds=tested.seconds + proof.seconds,
        notes=(*notes, *rounding_notes(tested.constraints)),
    )


def size_parameter(ambiguity: str, parameter: str | None = None) -> str:
    """Return the option of a named set that calibration chooses."""
    sizes = [name for name in _SIZES if name in named_set(ambiguity).option_names]
    if not sizes:
        raise ValueError(
            f"{ambiguity} has no size to calibrate; use a set that has one, such as "
            "bounded-covariance, kl or wasserstein"
        )
    return sizes[0] if parameter is None else checks.choice("parameter", parameter, sizes)


def _fitting_size(mdp: MDP, ambiguity: str, parameter: str, options: dict[str, Any]) -> int:
    """Return the fewest samples to fit to: two, if some size makes up for any estimate's error."""
    size = _MIN_FITTING
    if ambiguity in ("variation", "hellinger", "chi2"):  # Their κ stays under about 8.
        size = 10
    if parameter == "mean_bound" and not options.get("centered"):  # The scale caps its κ.
        size = 60
    if options.get("shrinkage") == "none":  # A singular estimate has riskless policies.
        size += int(mdp.used_features.sum()) + 2
    return size


def _validation_size(
    n_samples: int, fewest: int, n_to_fit: int, epsilon: float, confidence: float
) -> int:
    """Return about half the samples: the nearest count at which the test forgives one more failure.

    Between two such counts, further samples only make the test stricter than it has to be.
    """
    counts = np.arange(fewest, max(n_samples - n_to_fit, fewest) + 1)
    _, firsts = np.unique(scipy.stats.binom.ppf(1 - confidence, counts, epsilon), return_index=True)
    return int(min(counts[firsts], key=lambda count: abs(count - n_samples / 2)))


def _candidate_sizes(
    mdp: MDP,
    fitting: Array,
    epsilon: float,
    parameter: str,
    build: Callable[[float], AmbiguitySet],
) -> Iterator[float]:
    """Yield falling sizes, which depend on the fitting samples alone."""
    example = build(1.0)
    if isinstance(example, ConeSet):
        yield from _cone_sizes(example, parameter, epsilon)
    else:
        # A radius θ lowers the promise by at least θ‖ψ‖/ε, below a quantile that is low already.
        psi = mdp.feature_expectations(plan(mdp, Expectation.from_samples(fitting)))
        deviations = np.std(fitting, axis=0)
        spread = float(deviations.mean())
        if psi.any():
            spread = float(np.std(fitting @ psi) / np.linalg.norm(psi))
            spread = max(spread, deviations @ np.abs(psi) / np.abs(psi).sum())
        yield from (epsilon * spread * _RADII).tolist()
        yield 0.0


def _cone_sizes(cone: ConeSet, parameter: str, epsilon: float) -> list[float]:
    """Return, for each of the margins, the largest size whose κ is within it."""

    def kappa(log_size: float) -> float:
        try:
            return cone.changed(**{parameter: math.exp(log_size)}).kappa(epsilon)
        except NoGuaranteeError:
            return math.inf

    def is_beyond(log_size: float, margin: float) -> bool:
        return kappa(log_size) > margin

    sizes = set()
    for margin in _MARGINS[kappa(_LOG_SIZES[0]) < _MARGINS]:
        within, _ = bracket(partial(is_beyond, margin=margin), *_LOG_SIZES, tolerance=5e-11)
        sizes.add(math.exp(within))
    if parameter != "scale" and kappa(-math.inf) >= 0:
        sizes.add(0.0)
    return sorted(sizes, reverse=True)
