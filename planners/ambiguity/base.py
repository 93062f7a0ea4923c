"""What every ambiguity set provides, and the two families that share most of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from planners.arrays import Array, Indices, Mask
from planners.covariance import as_covariance
from planners.distributions import Distribution
from planners.labels import Labelled, Layout, order_of, picked, read_draws, read_vector
from planners.mdp import MDP
from planners.reward_space import RewardSpace
from planners.shrinkage import ShrunkCovariance, sample_mean

SUPPORTS = ("full", "nonnegative")
# Enough samples to find a pair's scale.
_SCALE_SAMPLES = 101


@dataclass(frozen=True, eq=False)
class AmbiguitySet(ABC):
    """A set of distributions of the reward vector.

    A set is built before it meets an MDP, which gives its labels their meaning and says which
    pairs count. So the methods that take a flat occupancy are for the result of ``fitted``.
    """

    layout: Layout = field(init=False, repr=False)

    @abstractmethod
    def guarantee(self, occupancy: Array, epsilon: float) -> float:
        """The highest y with P(ρᵀR ≥ y) ≥ 1 − ε under every distribution in the set."""

    @abstractmethod
    def worst_distribution(self, occupancy: Array, epsilon: float) -> Distribution:
        """A member of the set under which no higher y holds."""

    def fitted(self, mdp: MDP) -> Self:
        """The set in the MDP's order, with a certain zero on the pairs that are not available."""
        return self.arranged(mdp.reward_space, mdp.available.ravel())

    def arranged(self, space: RewardSpace, kept: Mask | bool = True) -> Self:
        """The set in the order of ``space``, if the entries that it needs are sound."""
        sources = space.sources("the set", self.layout)
        if sources is None and np.all(kept) and not self.faulty.any():
            return self
        sources = np.arange(space.size) if sources is None else sources
        faulty = self.faulty[sources] & (sources >= 0)
        if (broken := np.flatnonzero(faulty & space.needed)).size:
            raise ValueError(f"{space.describe(broken[0])} {self.fault(sources[broken[0]])}")
        selected = self.selected(np.where(kept & ~faulty, sources, -1))
        return selected.changed(layout=Layout((space.size,)))

    @property
    @abstractmethod
    def faulty(self) -> Mask:
        """The entries that hold something impossible, which is fine unless an MDP needs them."""

    @abstractmethod
    def fault(self, entry: int) -> str:
        """What is wrong with a faulty entry, as the rest of a sentence about it."""

    @abstractmethod
    def selected(self, sources: Indices) -> Self:
        """The set over the entries ``sources``. A source of −1 stands for a certain zero."""

    @property
    @abstractmethod
    def centres(self) -> Array:
        """Each reward's typical value."""

    @property
    @abstractmethod
    def deviations(self) -> Array:
        """How far each reward typically strays from its centre."""

    @abstractmethod
    def box(self, epsilon: float) -> tuple[Array, Array]:
        """Lows and highs around every reward vector that a worst case needs."""

    @abstractmethod
    def ceiling(self, epsilon: float) -> Array:
        """Rewards, of which the highest is at least what any policy can guarantee."""

    @abstractmethod
    def recentred(self, centre: float, idle: Mask, epsilon: float) -> tuple[Self, float]:
        """The set with up to ``centre`` taken off its rewards, and the amount that was taken.

        Guarantees fall by just that amount. ``idle`` rewards are never collected, and may change.
        """

    def spread(self, occupancy: Array, epsilon: float) -> tuple[float, float]:
        """A central reward of those collected, and their mean distance from it.

        The distance is the scale of every tolerance. An offset does not change it, and nor does a
        reward that is not collected. Where it would be zero, the nearest other reward gives it.
        """
        centres = self.centres
        remoteness = np.where(occupancy > 0, np.abs(centres - occupancy @ centres), np.inf)
        centre = float(centres[remoteness.argmin()])
        distances = np.abs(centres - centre)
        distances += self.deviations
        own = float(occupancy @ distances)
        nearest = float(distances.min(where=distances > 1e-14 * abs(centre), initial=np.inf))
        # The nearest may be a penalty, which must not count.
        return centre, own if own > 1e-3 * nearest else min(nearest, abs(centre) or 1.0)

    def set_fields(self, **fields: Any) -> None:
        """Replace frozen fields by their checked forms, while the set is being built."""
        vars(self).update(fields)

    def changed(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked."""
        copy = object.__new__(type(self))
        for name, value in vars(self).items():
            if not isinstance(getattr(type(self), name, None), cached_property):
                vars(copy)[name] = value
        copy.set_fields(**fields)
        return copy

    def refuse_if_useless(self) -> None:
        """Raise at once if no MDP could use the set."""
        if self.faulty.all():
            raise ValueError(f"pair 0 {self.fault(0)}")


@dataclass(frozen=True, eq=False)
class ConeSet(AmbiguitySet):
    """A set whose guarantee is μᵀρ − κ √(ρᵀΣρ), the mean return less κ standard deviations.

    A subclass is a frozen dataclass that supplies ``kappa`` and ``worst_distribution``.
    """

    mean: Any
    covariance: Any

    def __post_init__(self) -> None:
        mean, layout = read_vector("mean", self.mean)
        covariance = as_covariance(self.covariance, len(mean))
        if layout.labels and covariance.labels:
            is_rigid = covariance.is_rigid
            if layout.labels != covariance.labels:
                order = order_of(layout.labels, covariance.labels, "mean and covariance")
                covariance = covariance.selected(order)
                covariance.labels = layout.labels
        else:
            is_rigid = bool(covariance.labels) or not np.isscalar(self.covariance)
        layout = Layout(layout.shape, layout.labels or covariance.labels, is_rigid)
        self.set_fields(layout=layout, mean=mean, covariance=covariance)
        self.refuse_if_useless()

    @classmethod
    def from_samples(
        cls, samples: ArrayLike, *args: Any, shrinkage: str = "identity", **options: Any
    ) -> Self:
        """The set around the sample mean and the Ledoit–Wolf covariance.

        Further arguments are the set's own. ``shrinkage`` is the target: ``"identity"``,
        ``"variances"`` (better where the pairs' variances differ widely) or ``"none"``.
        """
        draws = read_draws(samples)
        mean = Labelled(sample_mean(draws.values), draws.layout)
        return cls(mean, ShrunkCovariance(draws, shrinkage), *args, **options)

    @abstractmethod
    def kappa(self, epsilon: float) -> float:
        """How many standard deviations below the mean the promise lies."""

    def guarantee(self, occupancy: Array, epsilon: float) -> float:
        risk = self.kappa(epsilon) * self.covariance.deviation(occupancy)
        return float(self.mean @ occupancy - risk)

    def harmful_step(self, occupancy: Array) -> Array:
        """The likeliest change in the rewards that lowers the return by one standard deviation."""
        return self.covariance.from_latent(self.covariance.harmful_direction(occupancy))

    @cached_property
    def faulty(self) -> Mask:
        return ~np.isfinite(self.mean) | self.covariance.faulty

    def fault(self, entry: int) -> str:
        if np.isfinite(self.mean[entry]):
            return self.covariance.fault(entry)
        return "has a mean or a sample that is NaN, infinite or masked"

    def selected(self, sources: Indices) -> Self:
        covariance = self.covariance.selected(sources)
        return self.changed(mean=picked(self.mean, sources), covariance=covariance)

    @property
    def centres(self) -> Array:
        return self.mean

    @cached_property
    def deviations(self) -> Array:
        return np.sqrt(self.covariance.variances)

    def box(self, epsilon: float) -> tuple[Array, Array]:
        reach = abs(self.kappa(epsilon)) * np.sqrt(self.covariance.variances)
        return self.mean - reach, self.mean + reach

    def ceiling(self, epsilon: float) -> Array:
        return self.mean

    def recentred(self, centre: float, idle: Mask, epsilon: float) -> tuple[Self, float]:
        covariance = self.covariance
        if covariance.variances[idle].any():
            covariance = covariance.scaled(1.0 * ~idle)
        mean = np.where(idle, 0, self.mean - centre)
        return self.changed(mean=mean, covariance=covariance), centre


@dataclass(frozen=True, eq=False)
class SampleSet(AmbiguitySet):
    """A set built directly on observed reward vectors."""

    samples: Any

    def __post_init__(self) -> None:
        samples, layout = read_draws(self.samples)
        self.set_fields(layout=layout, samples=samples)
        self.refuse_if_useless()

    @classmethod
    def from_samples(cls, samples: ArrayLike, *args: Any, **options: Any) -> Self:
        """The constructor, under the name that every set shares."""
        return cls(samples, *args, **options)

    @cached_property
    def faulty(self) -> Mask:
        return ~np.isfinite(self.samples).all(axis=0)

    def fault(self, entry: int) -> str:
        row = np.isfinite(self.samples[:, entry]).argmin()
        return f"is NaN, infinite or masked in row {row} of the samples"

    def selected(self, sources: Indices) -> Self:
        return self.changed(samples=picked(self.samples, sources))

    @property
    def centres(self) -> Array:
        return self._quantiles[1]

    @property
    def deviations(self) -> Array:
        return (self._quantiles[2] - self._quantiles[0]) / 2

    @cached_property
    def _quantiles(self) -> Array:
        """The median, and one deviation to each side. Unlike moments, they ignore outliers."""
        some = np.sort(self.samples[:: -(-len(self.samples) // _SCALE_SAMPLES)], axis=0)
        margin = round(0.16 * (len(some) - 1))
        return some[[margin, len(some) // 2, -1 - margin]]

    def box(self, epsilon: float) -> tuple[Array, Array]:
        return self.samples.min(axis=0), self.samples.max(axis=0)

    def ceiling(self, epsilon: float) -> Array:
        return self.samples.max(axis=0)

    def spread(self, occupancy: Array, epsilon: float) -> tuple[float, float]:
        # Outliers count to the extent that they reach the guarantee.
        centre, distance = super().spread(occupancy, epsilon)
        return centre, max(distance, centre - self.rough_guarantee(occupancy, epsilon))

    def rough_guarantee(self, occupancy: Array, epsilon: float) -> float:
        """The guarantee, or a lower one that is quicker to find."""
        return self.guarantee(occupancy, epsilon)

    def floored(self, floor: float) -> Self:
        """The set with no sample under ``floor``. No guarantee is lower in it."""
        return self.changed(samples=np.maximum(self.samples, floor))

    def recentred(self, centre: float, idle: Mask, epsilon: float) -> tuple[Self, float]:
        samples = self.samples.copy()
        samples[:, idle] = centre
        offset = self.largest_offset(samples, centre, epsilon)
        samples -= offset
        return self.changed(samples=samples), offset

    def largest_offset(self, samples: Array, centre: float, epsilon: float) -> float:
        """As much of ``centre`` as can be taken off ``samples`` without changing the problem."""
        return centre
