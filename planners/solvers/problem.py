"""What a solver is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from planners.ambiguity.base import AmbiguitySet
from planners.arrays import Array, Indices
from planners.core.features import FeatureMap
from planners.core.mdp import MDP

SetT = TypeVar("SetT", bound=AmbiguitySet, covariant=True)
#: Told the best promise and bound so far.
Reporter = Callable[[float, float], None]

# Independent risks average out too, so stakes that are only this many times smaller are ordinary.
_LEEWAY = 30
# Shares of the rewards' spread that cannot be told from zero: in a solver's value, and in the data.
_SOLVER_NOISE, _ROUNDING = 3e-8, 1e-14


class SolverResult(NamedTuple):
    """A policy and a proven bound on every policy. There is no value to take on trust."""

    policy: Array
    upper_bound: float
    method: str
    #: Why it stopped before the deadline with a gap, if there is more to say than that it did.
    reason: str = ""
    keeping: "Keeping | None" = None


class Keeping(NamedTuple):
    """How a solver's policy keeps the problem's floors."""

    #: A policy that keeps them with more room, to mix in if rounding has broken one.
    safe_policy: Array
    #: For each floor: what the promise gains as it is lowered, and by how much it may be broken.
    prices: Array
    allowances: Array


class Floor(NamedTuple):
    """The constraint that another problem's promise is at least ``limit``.

    The two problems have the same transitions and criterion, and their own rewards.
    """

    problem: "Problem"
    limit: float
    #: Set by presolve: the share of that problem's unit which cannot be told from zero.
    rounding: float = 0.0

    def slack(self, occupancy: Array) -> float:
        return self.problem.guarantee(occupancy) - self.limit


class ProvenInfeasibleError(Exception):
    """No policy keeps all floors. ``shares`` are their parts in the proof."""

    def __init__(self, shares: Array) -> None:
        self.shares = shares


def report_nothing(value: float, bound: float) -> None:
    """The reporter of a problem that nobody watches."""


@dataclass(frozen=True)
class Problem(Generic[SetT]):
    """Maximise the promise over the MDP's occupancies that keep the floors.

    Occupancies are flat (S·A,) arrays here. Solvers are given an MDP with normalised returns,
    so that each occupancy sums to one.
    """

    mdp: MDP
    ambiguity: SetT
    epsilon: float
    tolerance: float
    report: Reporter = report_nothing
    #: The spread of a good policy's rewards. Programs are divided by it, so units do not matter.
    unit: float = 1.0
    #: A decent action for each state, to start from.
    start: Indices | None = None
    #: Set where the caller gave no time limit, so that a search which gains little gives up.
    stops_when_idle: bool = False
    #: Whether the bound matters, or only the policy.
    wants_proof: bool = True
    floors: tuple[Floor, ...] = ()
    #: Floors that were left out to see if they bind. A search that breaks one may stop early.
    dropped_floors: tuple[Floor, ...] = ()

    @property
    def features(self) -> FeatureMap:
        return self.mdp.feature_map

    @cached_property
    def centres(self) -> Array:
        """Each pair's typical reward."""
        return self.features.rewards(self.ambiguity.centres)

    @cached_property
    def deviations(self) -> Array:
        return self.features.spread(self.ambiguity.deviations)

    def guarantee(self, occupancy: Array) -> float:
        psi = self.features.feature_expectations(occupancy)
        known = float(self.features.known_part(occupancy))
        return float(self.ambiguity.guarantee(psi, self.epsilon)) + known

    def spread(self, occupancy: Array) -> tuple[float, float]:
        """Return a central reward of those collected, and their mean distance from it.

        An offset does not change the distance, and nor does a reward that is not collected. Where
        it would be zero, the nearest other reward gives it.
        """
        centre, distances = self._distances(occupancy)
        own = float(occupancy @ distances)
        is_distinct = (distances > _ROUNDING * abs(centre)) & self.mdp.available.ravel()
        nearest = float(distances.min(where=is_distinct, initial=np.inf))
        if not own > 1e-3 * nearest:  # The nearest may be a penalty, which must not count.
            own = min(nearest, abs(centre) or 1.0)
        return centre, max(own, self._reach_of_outliers(occupancy, centre))

    def distance_to(self, occupancy: Array, limit: float) -> float:
        """Return about how far the collected rewards lie from ``limit``, which may be zero."""
        centre, distances = self._distances(occupancy)
        own = max(float(occupancy @ distances), self._reach_of_outliers(occupancy, centre))
        return max(own, abs(limit - centre))

    def _distances(self, occupancy: Array) -> tuple[float, Array]:
        """Return a central reward of those collected, and each pair's distance from it."""
        centres = self.centres
        remoteness = np.where(occupancy > 0, np.abs(centres - occupancy @ centres), np.inf)
        centre = float(centres[remoteness.argmin()])
        distances = np.abs(centres - centre)
        distances += self.deviations
        return centre, distances

    def _reach_of_outliers(self, occupancy: Array, centre: float) -> float:
        """Return how far under ``centre`` outlying samples bring the promise."""
        psi = self.features.feature_expectations(occupancy)
        rough = self.ambiguity.rough_guarantee(psi, self.epsilon)
        return centre - rough - float(self.features.known_part(occupancy))

    def scale(self, occupancy: Array) -> float:
        """Return the spread of the collected rewards, to which the tolerance is relative."""
        return self.spread(occupancy)[1]

    def gap_scale(self, occupancy: Array, value: float) -> float:
        """Return the scale by which the gap of a policy with the promise ``value`` is judged.

        It is ``scale``, unless far less is at stake than the pairs' rewards suggest: large risks
        may hedge each other, or have only an upside. It then shrinks with the return's deviation
        or with the promise. Either can be zero, so it stops at the rewards' smallest part.
        """
        scale = self.scale(occupancy)
        psi = self.features.feature_expectations(occupancy)
        deviation = self.ambiguity.return_deviation(psi)
        unhedged = float(occupancy @ self.deviations)
        is_hedged = _LEEWAY * deviation < unhedged
        if not is_hedged and _LEEWAY * abs(value) >= scale:
            return scale
        floor = self._smallest_part(occupancy, scale)
        stake = max(abs(value), floor)
        if is_hedged:
            # A solver falls just short of an optimum of zero, which says nothing of the stakes.
            if not -_SOLVER_NOISE * scale <= value <= _ROUNDING * scale:
                floor = min(floor, abs(value))
            elif self.mdp.features is None:  # Nor does any smaller part show them.
                floor = min(floor, 1.0)
            stake = min(stake, max(scale * deviation / unhedged, floor))
        return min(scale, _LEEWAY * stake)

    def _smallest_part(self, occupancy: Array, scale: float) -> float:
        """Return the least spread of the typical rewards, the known ones and each feature's."""
        everywhere = self.mdp.available.ravel() / self.mdp.available.sum()
        parts = [
            weights @ np.abs(rewards - weights @ rewards)
            for weights in (occupancy, everywhere)
            for rewards in (self.centres, self.mdp.known_rewards)
        ]
        if self.mdp.features is not None:
            parts.extend(occupancy @ abs(self.mdp.features) * self.ambiguity.deviations)
        return float(min((part for part in parts if part > _ROUNDING * scale), default=scale))

    def target_gap(self, occupancy: Array) -> float:
        """Return the gap that solvers aim for: half the tolerance, to leave room for rounding."""
        return self.tolerance * self.scale(occupancy) / 2

    def trivial_bound(self) -> float:
        """Return a bound on every promise that takes no search."""
        rewards = self.ambiguity.ceiling(self.features, self.epsilon)
        return float(rewards.max(where=self.mdp.available.ravel(), initial=-np.inf))

    def over_pairs(self) -> Self:
        """Return the same problem, with the features folded into the set as far as they can be."""
        ambiguity, features = self.ambiguity.over_pairs(self.features)
        if ambiguity is self.ambiguity:
            return self
        return replace(self, mdp=self.mdp.changed(feature_map=features), ambiguity=ambiguity)

    def on(self, mdp: MDP) -> Self:
        """Return the problem with its own rewards, and its floors', on another MDP's moves."""
        floors = tuple(floor._replace(problem=floor.problem.on(mdp)) for floor in self.floors)
        return replace(self, mdp=mdp.changed(feature_map=self.features), floors=floors)

    def with_full_support(self) -> Self:
        """Return the problem of the larger set. It reports nothing, as its bounds fail here."""
        larger = self.ambiguity.changed(support="full")
        return replace(self, ambiguity=larger, report=report_nothing)
