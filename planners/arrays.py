"""The kinds of array that the packages pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
#: A dense or sparse matrix as a user may give it.
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
#: One that has been checked: a float64 array, or CSR.
Matrix: TypeAlias = Array | sparse.csr_array

#: A floor for a divisor, so that 0/0 gives 0.
TINY = 1e-300


def one_hot(indices: Indices, size: int) -> Array:
    """A row for each index, such as the policy that takes one action in each state."""
    table = np.zeros((len(indices), size))
    table[np.arange(len(indices)), indices] = 1
    return table


def sums_by(places: ArrayLike, values: Array, size: int) -> Array:
    """For each of ``size`` places, the sum of the ``values`` that go there."""
    return np.asarray(np.bincount(np.asarray(places), values, size), dtype=np.float64)
