"""What a solver is given, and what it returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

from planners.ambiguity.base import AmbiguitySet
from planners.arrays import Array, Indices
from planners.mdp import MDP

SetT = TypeVar("SetT", bound=AmbiguitySet, covariant=True)


class Answer(NamedTuple):
    """An (S, A) policy and a proven bound on every policy. There is no value to take on trust."""

    policy: Array
    upper_bound: float
    method: str


@dataclass(frozen=True)
class Problem(Generic[SetT]):
    mdp: MDP
    ambiguity: SetT
    epsilon: float
    tolerance: float
    deadline: float
    #: Told the best guarantee and bound so far.
    report: Callable[[float, float], None]
    #: A typical reward of a good policy, and the typical distance from it. Programs are written
    #: in these terms, so that neither an offset nor the units matter.
    centre: float = 0.0
    unit: float = 1.0
    #: A decent action for each state, to start from.
    start: Indices | None = None

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    def scale(self, occupancy: Array) -> float:
        """The spread of the rewards that this occupancy collects."""
        return self.ambiguity.spread(occupancy, self.epsilon)[1]

    def target_gap(self, occupancy: Array) -> float:
        """The gap that solvers aim for: inside the tolerance, to leave room for rounding."""
        return self.tolerance * self.scale(occupancy) / 2

    def guarantee(self, occupancy: Array) -> float:
        return self.ambiguity.guarantee(occupancy, self.epsilon)

    def with_share_of_time(self, share: float) -> Self:
        return replace(self, deadline=time.perf_counter() + share * self.seconds_left)

    def with_set(self, ambiguity: AmbiguitySet) -> "Problem[Any]":
        """Another set's problem. It reports nothing, as its bounds do not hold here."""
        other: Problem[Any] = self
        return replace(other, ambiguity=ambiguity, report=lambda *_: None)

    def with_full_support(self) -> "Problem[SetT]":
        return self.with_set(self.ambiguity.changed(support="full"))
