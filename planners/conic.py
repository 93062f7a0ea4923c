"""Conic programs handed straight to Clarabel.

The default routes solve many small programs, for which cvxpy's compilation would take longer than
the solve. No caller trusts the result: each repairs the point it gets and evaluates it afresh.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from planners.arrays import Array


class Solution(NamedTuple):
    primal: dict[str, Array]
    dual: Array


class ConicProgram:
    """Named vector variables, with constraints ``constant + Σ block @ variable ∈ cone``.

    A block is a matrix, or a number that stands for that multiple of the identity. Each method that
    adds constraints returns their place in the dual vector.
    """

    def __init__(self, **sizes: int) -> None:
        import clarabel

        self._clarabel = clarabel
        self._variables: dict[str, slice] = {}
        self._n_variables = 0
        self._cones: list[Any] = []
        self._constants: list[Array] = []
        self._entries: list[tuple[Any, Any, Any]] = []
        self._n_rows = 0
        self.add_variables(**sizes)

    def add_variables(self, **sizes: int) -> None:
        for name, size in sizes.items():
            self._variables[name] = slice(self._n_variables, self._n_variables + size)
            self._n_variables += size

    def zero(self, constant: Array, **blocks: Any) -> slice:
        self._cones.append(self._clarabel.ZeroConeT(len(constant)))
        return self._add_rows(constant, blocks)

    def nonnegative(self, constant: Array, **blocks: Any) -> slice:
        self._cones.append(self._clarabel.NonnegativeConeT(len(constant)))
        return self._add_rows(constant, blocks)

    def norm_at_most(self, limit: str, constant: Array, **blocks: Any) -> slice:
        """The expression's Euclidean norm is at most the scalar variable ``limit``."""
        self._cones.append(self._clarabel.SecondOrderConeT(len(constant) + 1))
        self._add_rows(np.zeros(1), {limit: 1})
        return self._add_rows(constant, blocks)

    def semidefinite(self, order: int, constant: Array, **blocks: Any) -> slice:
        """PSD matrices, each as its upper triangle by columns with off-diagonals times √2."""
        n_matrices = len(constant) // (order * (order + 1) // 2)
        self._cones += [self._clarabel.PSDTriangleConeT(order)] * n_matrices
        return self._add_rows(constant, blocks)

    def maximise(self, seconds: float = math.inf, **gains: Any) -> Solution:
        """The solver's last iterate, with zeros in place of anything that is not finite."""
        cost = np.zeros(self._n_variables)
        for name, gain in gains.items():
            cost[self._variables[name]] = -gain
        rows, columns, data = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((-data, (rows, columns)), (self._n_rows, self._n_variables))
        settings = self._clarabel.DefaultSettings()
        settings.verbose = False
        settings.time_limit = max(seconds, 1e-3)
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
        quadratic = sparse.csc_array((self._n_variables, self._n_variables))
        constant = np.concatenate(self._constants)
        result = self._clarabel.DefaultSolver(
            quadratic, cost, matrix, constant, self._cones, settings
        ).solve()
        point, dual = (np.nan_to_num(part, posinf=0, neginf=0) for part in (result.x, result.z))
        return Solution({name: point[place] for name, place in self._variables.items()}, dual)

    def _add_rows(self, constant: Array, blocks: dict[str, Any]) -> slice:
        for name, block in blocks.items():
            if np.isscalar(block):
                rows = columns = np.arange(len(constant))
                data = np.full(len(constant), block, dtype=np.float64)
            elif sparse.issparse(block):
                triplets = block.tocoo()
                rows, columns, data = triplets.row, triplets.col, triplets.data
            else:
                rows, columns = np.nonzero(block)
                data = block[rows, columns]
            self._entries.append((rows + self._n_rows, columns + self._variables[name].start, data))
        self._constants.append(constant)
        self._n_rows += len(constant)
        return slice(self._n_rows - len(constant), self._n_rows)
