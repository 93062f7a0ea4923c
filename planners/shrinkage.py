"""The Ledoit–Wolf (2004) covariance estimate, in factor form."""

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.arrays import Array
from planners.covariance import FactorCovariance

SHRINKAGES = ("identity", "variances", "none")


def estimate_moments(
    samples: ArrayLike, shrinkage: str = "identity"
) -> tuple[Array, FactorCovariance]:
    """The sample mean, in the shape of one sample, and a shrunk covariance.

    ``shrinkage`` is the target: a multiple of the ``"identity"`` (the original), the sample
    ``"variances"`` (the same applied to correlations), or ``"none"``. Columns that never vary, such
    as a terminal state's, take no part and keep zero variance.
    """
    checks.choice("shrinkage", shrinkage, SHRINKAGES)
    matrix = checks.sample_matrix(samples)
    n_samples = len(matrix)
    if n_samples < 2:
        raise ValueError("estimating a covariance needs at least 2 samples, got 1")
    mean = matrix.mean(axis=0)
    varies = np.ptp(matrix, axis=0) > 0
    centred = (matrix - mean) * varies / np.sqrt(n_samples)
    target = np.einsum("ij,ij->j", centred, centred)
    if shrinkage == "none" or not varies.any():
        weight = 0.0
    else:
        if shrinkage == "identity":
            target = varies * target[varies].mean()
        weight = _intensity(centred[:, varies] / np.sqrt(target[varies]))
    if n_samples > len(mean):
        centred = np.linalg.qr(centred, mode="r")
    covariance = FactorCovariance(np.sqrt(1 - weight) * centred.T, weight * target)
    return mean.reshape(np.shape(samples)[1:]), covariance


def _intensity(rows: Array) -> float:
    """The weight on the identity, for rows whose Gram matrix S has a mean diagonal of one."""
    n_samples, size = rows.shape
    gram = rows @ rows.T if n_samples < size else rows.T @ rows
    squared_norm = np.sum(gram**2)
    distance = squared_norm - size
    noise = np.sum(np.einsum("ij,ij->i", rows, rows) ** 2) - squared_norm / n_samples
    return float(np.clip(noise / distance, 0, 1)) if distance > 1e-12 * size else 1.0
