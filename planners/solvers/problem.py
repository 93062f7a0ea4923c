"""What a solver is given, and what it returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

from planners.ambiguity.base import AmbiguitySet
from planners.arrays import Array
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

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    @cached_property
    def unit(self) -> float:
        """A typical reward's size. Programs are divided by it, so that units do not matter."""
        return float(self.ambiguity.magnitudes[self.mdp.available.ravel()].mean()) or 1.0

    def scale(self, occupancy: Array) -> float:
        """The size of the rewards that this occupancy collects.

        A huge penalty on an action that it avoids does not loosen the tolerance, except through
        the floor that rounding imposes.
        """
        magnitudes = self.ambiguity.magnitudes
        return max(float(occupancy @ magnitudes), 1e-7 * float(magnitudes.max())) or 1.0

    def target_gap(self, occupancy: Array) -> float:
        """The gap that solvers aim for: inside the tolerance, to leave room for rounding."""
        return self.tolerance * self.scale(occupancy) / 2

    def guarantee(self, occupancy: Array) -> float:
        return self.ambiguity.guarantee(occupancy, self.epsilon)

    def with_full_support(self) -> Self:
        """The same problem without nonnegativity. It reports nothing, as its bounds do not hold."""
        supported: Any = self.ambiguity
        return replace(self, ambiguity=replace(supported, support="full"), report=lambda *_: None)
