"""The sets that are built directly on samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from planners.ambiguity.base import AmbiguitySet
from planners.arrays import Array, Indices, Mask
from planners.labels import picked, read_draws

# Enough samples to find a pair's scale.
_SCALE_SAMPLES = 101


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
