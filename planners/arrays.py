"""The kinds of array that the packages pass around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def one_hot(indices: Indices, size: int) -> Array:
    """A row for each index, such as the policy that takes one action in each state."""
    table = np.zeros((len(indices), size))
    table[np.arange(len(indices)), indices] = 1
    return table
