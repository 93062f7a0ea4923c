"""Means over seeds, with 95% intervals that keep their coverage from two seeds on."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from planners.arrays import Array

_UPPER_LEVEL = 0.975


class Estimate(NamedTuple):
    """A figure and the ends of its interval. They are NaN where the seeds are too few."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan


def mean(values: Array) -> Estimate:
    """The mean of one value for each seed, with Student's t interval."""
    return _trimmed_mean(values, n_trimmed=0)


def interquartile_mean(values: Array) -> Estimate:
    """The mean without the lowest and the highest quarter of the seeds, rounded down."""
    return _trimmed_mean(values, n_trimmed=len(values) // 4)


def _trimmed_mean(values: Array, n_trimmed: int) -> Estimate:
    """Yuen's (1974) t interval, from the winsorised variance. With no trimming it is Student's."""
    if len(values) == 0 or np.isnan(values).any():
        return Estimate()
    kept = np.sort(values)[n_trimmed : len(values) - n_trimmed]
    centre, degrees_of_freedom = float(kept.mean()), len(kept) - 1
    if degrees_of_freedom == 0 or not math.isfinite(centre):
        return Estimate(centre)
    winsorised = np.clip(values, kept[0], kept[-1])
    squares = np.sum((winsorised - winsorised.mean()) ** 2)
    error = math.sqrt(squares / (len(kept) * degrees_of_freedom))
    margin = float(scipy.special.stdtrit(degrees_of_freedom, _UPPER_LEVEL)) * error
    return Estimate(centre, centre - margin, centre + margin)
