"""Covariances in factor form, Σ = F Fᵀ + diag(d) = L Lᵀ with the root L = [F, diag(√d)].

Every accepted form becomes this one, so the rest of the package needs only products with L and Lᵀ.
A vector of L's width is called *latent*.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from planners import checks
from planners.arrays import Array, Mask

# A relative asymmetry or negative eigenvalue below this is rounding, float32's included.
_ROUNDING = 1e-6


class FactorCovariance:
    """The covariance ``factors @ factors.T + diag(diagonal)``, which is never expanded.

    Args:
        factors: (S·A, rank), dense or sparse. A float64 array is not copied, so leave it unchanged.
        diagonal: One variance a pair, or one for all.
    """

    def __init__(self, factors: Any, diagonal: ArrayLike | None = None) -> None:
        if sparse.issparse(factors):
            factors = sparse.csr_array(factors, dtype=np.float64)
        else:
            factors = checks.real_array("factors", factors)
        if factors.ndim != 2:
            raise ValueError(f"factors must have shape (S*A, rank), got {factors.shape}")
        self.factors = factors
        self.n_pairs: int = factors.shape[0]
        self.shape = (self.n_pairs, self.n_pairs)
        self.rank: int = factors.shape[1]
        self.diagonal = _variances(0 if diagonal is None else diagonal, self.n_pairs)
        if sparse.issparse(factors):
            squares = factors.multiply(factors).sum(axis=1)
        else:
            squares = np.einsum("ij,ij->i", factors, factors)
        # A row's sum of squares is finite only if its entries are, which saves a pass over F.
        self.variances = checks.finite_array("factors", squares) + self.diagonal

    def __repr__(self) -> str:
        return f"FactorCovariance(n_pairs={self.n_pairs}, rank={self.rank})"

    def __matmul__(self, vector: ArrayLike) -> Array:
        dense = np.asarray(vector)
        return self.factors @ (self.factors.T @ dense) + (self.diagonal * dense.T).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype=dtype)

    def toarray(self) -> Array:
        """The full matrix, for inspection at small sizes."""
        product = self.factors @ self.factors.T
        return (product.toarray() if sparse.issparse(product) else product) + np.diag(self.diagonal)

    def deviation(self, weights: Array) -> float:
        """The standard deviation of ``weights @ R``."""
        return float(np.linalg.norm(self.to_latent(weights)))

    @cached_property
    def _diagonal_root(self) -> Array:
        """√d, or nothing where d is zero throughout."""
        return np.sqrt(self.diagonal) if self.diagonal.any() or not self.rank else np.empty(0)

    @property
    def width(self) -> int:
        return self.rank + len(self._diagonal_root)

    def to_latent(self, weights: Array) -> Array:
        """Lᵀ weights."""
        common = self.factors.T @ weights
        if not self._diagonal_root.size:
            return common
        return np.concatenate([common, self._diagonal_root * weights])

    def from_latent(self, latent: Array) -> Array:
        """L latent, for one latent vector or a row of them each."""
        common = latent[..., : self.rank] @ self.factors.T
        if self._diagonal_root.size:
            common += latent[..., self.rank :] * self._diagonal_root
        return common

    def root(self) -> sparse.csr_array:
        """L itself, for conic solvers."""
        blocks = [sparse.csr_array(self.factors)]
        if self._diagonal_root.size:
            blocks.append(sparse.diags_array(self._diagonal_root, format="csr"))
        return sparse.hstack(blocks, format="csr")

    def scaled(self, multipliers: Array | Mask | float) -> "FactorCovariance":
        """The covariance of ``multipliers * R``."""
        rows = np.broadcast_to(multipliers, self.n_pairs).astype(np.float64)
        return FactorCovariance(self.factors * rows[:, None], self.diagonal * rows**2)


def as_covariance(covariance: Any, n_pairs: int) -> FactorCovariance:
    """Factor form of a matrix (dense or sparse), of variances, or of factor form itself."""
    if isinstance(covariance, FactorCovariance):
        if covariance.n_pairs != n_pairs:
            raise ValueError(
                f"covariance covers {covariance.n_pairs} pairs but the mean has {n_pairs}"
            )
        return covariance
    if sparse.issparse(covariance):
        covariance = sparse.csc_array(covariance, dtype=np.float64)
        checks.finite_array("covariance", covariance.data)
    else:
        covariance = checks.finite_array("covariance", covariance)
    if covariance.shape == (n_pairs, n_pairs):
        return _factorise(covariance)
    if sparse.issparse(covariance) or (covariance.ndim and covariance.size != n_pairs):
        raise ValueError(
            f"covariance must have shape ({n_pairs}, {n_pairs}), or be {n_pairs} variances, "
            f"to match the mean; got {covariance.shape}"
        )
    return FactorCovariance(np.empty((n_pairs, 0)), covariance)


def _variances(value: ArrayLike, n_pairs: int) -> Array:
    array = checks.finite_array("the covariance's diagonal", value)
    if array.ndim and array.size != n_pairs:
        raise ValueError(f"the covariance's diagonal needs {n_pairs} entries, got {array.shape}")
    array = np.broadcast_to(array.ravel(), n_pairs)
    if n_pairs and array.min() < -1e-12 * max(array.max(), 1e-3):
        raise ValueError(
            f"covariance is not positive semidefinite: pair {array.argmin()} has the negative "
            f"variance {array.min():.6g}"
        )
    return np.maximum(array, 0)


def _factorise(matrix: Any) -> FactorCovariance:
    n_pairs = matrix.shape[0]
    variances = _variances(matrix.diagonal(), n_pairs)
    if (matrix != 0).sum() == np.count_nonzero(matrix.diagonal()):
        return FactorCovariance(np.empty((n_pairs, 0)), variances)
    # Correlations make the tolerances independent of each pair's units.
    scale = np.sqrt(np.maximum(variances, 1e-10 * variances.max() or 1e-100))
    correlation = matrix * (1 / scale)[:, None]
    correlation *= 1 / scale
    if abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError(
            "covariance must be symmetric; pass (C + C.T) / 2 if that is what is meant"
        )
    # A certain reward stands in as an independent one, and then gets a row of exact zeros.
    certain = variances == 0
    if sparse.issparse(matrix):
        root = _sparse_root(correlation + sparse.diags_array(certain.astype(np.float64)))
    else:
        correlation[certain, certain] = 1
        root = _dense_root(correlation)
    root *= np.where(certain, 0, scale)[:, None]
    return FactorCovariance(root)


def _dense_root(correlation: Array) -> Array:
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < -_ROUNDING * eigenvalues[-1]:
        raise ValueError(
            "covariance is not positive semidefinite: scaled to unit variances, it has the "
            f"eigenvalue {eigenvalues[0]:.3g}. Check it, or clip its negative eigenvalues"
        )
    kept = eigenvalues > 1e-14 * eigenvalues[-1]
    root = vectors[:, kept] * np.sqrt(eigenvalues[kept])
    # Eigenvectors come with arbitrary signs, and skewed reward families depend on them.
    return root * np.where(root.sum(axis=0) < 0, -1, 1)


def _sparse_root(correlation: Any) -> Any:
    """An LDLᵀ factorisation. A ridge lets singular input through, and is then taken out again."""
    for ridge in (1e-14, 1e-12, _ROUNDING):
        first, second = _ldl(correlation, ridge), _ldl(correlation, 4 * ridge)
        if first is not None and second is not None:
            lower, pivots = first
            # A pivot that grows with the ridge is made of it.
            real = np.flatnonzero(second[1] < 3 * pivots)
            return sparse.csr_array(lower[:, real] * np.sqrt(pivots[real]))
    raise ValueError("covariance is not positive semidefinite; check its off-diagonal entries")


def _ldl(correlation: Any, ridge: float) -> tuple[Any, Array] | None:
    """L and D, or None if the matrix is not positive definite."""
    try:
        lu = scipy.sparse.linalg.splu(
            sparse.csc_array(correlation + ridge * sparse.eye_array(correlation.shape[0])),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    definite = pivots.min() > 0 and np.array_equal(lu.perm_r, lu.perm_c)
    return (sparse.csr_array(lu.L)[lu.perm_r], pivots) if definite else None
