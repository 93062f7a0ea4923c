"""Factorisations for the steps of an interior-point method."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy
from scipy import sparse

from planners.arrays import Array
from planners.core.clock import require_time
from planners.core.markov import ORDER_FOR_GRIDS

# The diagonal is raised by these shares in turn, until rounding leaves the matrix definite.
_BOOSTS = (1e-14, 1e-11, 1e-8)
# The columns that LAPACK's QR takes at a time.
_BLOCK = 32


class Factorisation(Protocol):
    def solve(self, side: Array) -> Array:
        """Return M⁻¹ times a vector."""

    def inverse_gram(self, sides: Array) -> Array:
        """Return SᵀM⁻¹S for a matrix S."""


class Cholesky:
    """M = LLᵀ for a dense M."""

    def __init__(self, matrix: Array) -> None:
        self._root = _cholesky(matrix, matrix.diagonal())

    def solve(self, side: Array) -> Array:
        half = scipy.linalg.blas.dtrsv(self._root, side, lower=True)
        return scipy.linalg.blas.dtrsv(self._root, half, lower=True, trans=True)

    def inverse_gram(self, sides: Array) -> Array:
        half = scipy.linalg.blas.dtrsm(1, self._root, sides.T, side=1, lower=True, trans_a=True)
        return half @ half.T


class BlockCholesky:
    """M = LLᵀ for a block tridiagonal M.

    L's diagonal blocks are inverted, since products are several times faster than solves with them.
    """

    def __init__(self, diagonal: Sequence[Array], above: Sequence[Array]) -> None:
        """Take the square blocks on the diagonal, and those just above them."""
        self._inverses: list[Array] = []
        #: The blocks of Lᵀ just above its diagonal.
        self._links: list[Array] = []
        for number, block in enumerate(diagonal):
            require_time()
            sizes = block.diagonal()
            if number:
                link = self._inverses[-1] @ above[number - 1]
                self._links.append(link)
                block = block - link.T @ link
            root = _cholesky(block, sizes)
            self._inverses.append(scipy.linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0])

    def solve(self, side: Array) -> Array:
        parts = self._forward(side)
        parts[-1] = parts[-1] @ self._inverses[-1]
        for number in reversed(range(len(self._links))):
            rest = parts[number] - self._links[number] @ parts[number + 1]
            parts[number] = rest @ self._inverses[number]
        return parts.ravel()

    def inverse_gram(self, sides: Array) -> Array:
        half = self._forward(sides).reshape(sides.shape)
        return half.T @ half

    def _forward(self, sides: Array) -> Array:
        """Return L⁻¹ times ``sides``, with a first axis for the blocks."""
        blocks = sides.reshape(len(self._inverses), -1, *sides.shape[1:])
        parts = np.empty(blocks.shape)
        parts[0] = self._inverses[0] @ blocks[0]
        for number, link in enumerate(self._links, 1):
            parts[number] = self._inverses[number] @ (blocks[number] - link.T @ parts[number - 1])
        return parts


class SparseLU:
    """SuperLU, in the order that suits grids unless some rows are far longer than the others."""

    def __init__(self, matrix: sparse.sparray, has_hubs: bool) -> None:
        options = ORDER_FOR_GRIDS | ({"permc_spec": "COLAMD"} if has_hubs else {})
        try:
            self.solve = scipy.sparse.linalg.splu(sparse.csc_array(matrix), **options).solve
        except RuntimeError:
            raise np.linalg.LinAlgError from None

    def inverse_gram(self, sides: Array) -> Array:
        return sides.T @ self.solve(sides)


class Compression:
    """QR = a matrix, where R is the ``rows``: they have its Gram matrix, and are at most square."""

    def __init__(self, matrix: Array) -> None:
        self.rows, self._reflectors = matrix, None
        n_rows, n_columns = matrix.shape
        if n_rows > n_columns:
            self._reflectors = scipy.linalg.lapack.dgeqrt(min(_BLOCK, n_columns), matrix)[:2]
            self.rows = np.triu(self._reflectors[0][:n_columns])

    def expanded(self, vector: Array) -> Array:
        """Return Q times a vector."""
        if self._reflectors is None:
            return vector
        padded = np.zeros((len(self._reflectors[0]), 1))
        padded[: len(vector), 0] = vector
        return scipy.linalg.lapack.dgemqrt(*self._reflectors, padded)[0][:, 0]


def _cholesky(matrix: Array, sizes: Array) -> Array:
    """Return L, after adding a tiny share of ``sizes`` to the diagonal."""
    for boost in _BOOSTS:
        raised = matrix.copy()
        raised.flat[:: len(raised) + 1] += boost * sizes
        root, failed = scipy.linalg.lapack.dpotrf(raised.T, lower=True, overwrite_a=True)
        if not failed:
            return root
    raise np.linalg.LinAlgError
