"""What every ambiguity set provides, and the two families that share most of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.arrays import Array, Mask
from planners.covariance import FactorCovariance, as_covariance
from planners.distributions import Distribution
from planners.shrinkage import estimate_moments

SUPPORTS = ("full", "nonnegative")


@dataclass(frozen=True, eq=False)
class AmbiguitySet(ABC):
    """A set of distributions of the reward vector. Occupancies here are flat."""

    #: The shape in which one reward vector was given, so that a transposed table is caught.
    layout: tuple[int, ...] = field(init=False, repr=False)

    @abstractmethod
    def guarantee(self, occupancy: Array, epsilon: float) -> float:
        """The highest y with P(ρᵀR ≥ y) ≥ 1 − ε under every distribution in the set."""

    @abstractmethod
    def worst_distribution(self, occupancy: Array, epsilon: float) -> Distribution:
        """A member of the set under which no higher y holds."""

    @abstractmethod
    def restricted(self, available: Mask) -> Self:
        """The same set with a certain reward of zero on the pairs that are not available."""

    @property
    @abstractmethod
    def magnitudes(self) -> Array:
        """Each reward's root mean square: the scale that tolerances are relative to."""

    def set_fields(self, **fields: Any) -> None:
        """Replace a frozen field by its checked form."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class ConeSet(AmbiguitySet):
    """A set whose guarantee is μᵀρ − κ √(ρᵀΣρ). Subclasses supply κ and the worst case."""

    mean: Any
    covariance: Any

    def __post_init__(self) -> None:
        mean = checks.reward_vector("mean", self.mean)
        self.set_fields(
            layout=np.shape(self.mean),
            mean=mean,
            covariance=as_covariance(self.covariance, len(mean)),
        )

    @classmethod
    def from_samples(
        cls, samples: ArrayLike, *args: Any, shrinkage: str = "identity", **options: Any
    ) -> Self:
        """The set around the sample mean and the Ledoit–Wolf covariance.

        Further arguments are the set's own. ``shrinkage`` is the target: ``"identity"``,
        ``"variances"`` (better where the pairs' variances differ widely) or ``"none"``.
        """
        return cls(*estimate_moments(samples, shrinkage), *args, **options)

    @abstractmethod
    def kappa(self, epsilon: float) -> float:
        """How many standard deviations below the mean the promise lies."""

    def guarantee(self, occupancy: Array, epsilon: float) -> float:
        risk = self.kappa(epsilon) * self.covariance.deviation(occupancy)
        return float(self.mean @ occupancy - risk)

    def restricted(self, available: Mask) -> Self:
        covariance = self.covariance.scaled(available)
        return replace(self, mean=self.mean * available, covariance=covariance)

    @cached_property
    def magnitudes(self) -> Array:
        return np.sqrt(self.mean**2 + self.covariance.variances)


def harmful_direction(covariance: FactorCovariance, occupancy: Array) -> Array:
    """The unit latent vector along which the return falls fastest; zero if it is certain."""
    latent = covariance.to_latent(occupancy)
    norm = np.linalg.norm(latent)
    return -latent / norm if norm > 0 else latent


@dataclass(frozen=True, eq=False)
class SampleSet(AmbiguitySet):
    """A set built directly on observed reward vectors."""

    samples: Any

    def __post_init__(self) -> None:
        samples = checks.sample_matrix(self.samples).copy()
        self.set_fields(layout=np.shape(self.samples)[1:], samples=samples)

    @classmethod
    def from_samples(cls, samples: ArrayLike, *args: Any, **options: Any) -> Self:
        """The constructor, under the name that every set shares."""
        return cls(samples, *args, **options)

    def restricted(self, available: Mask) -> Self:
        return replace(self, samples=self.samples * available)

    @cached_property
    def magnitudes(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->j", self.samples, self.samples) / len(self.samples))
