"""Conic programs handed straight to Clarabel.

The default routes solve many small programs, for which cvxpy's compilation would take longer than
the solve. No caller trusts the result: each repairs the point it gets and evaluates it afresh.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from planners.arrays import Array, Indices, Matrix
from planners.core.clock import require_time, seconds_left

# Cautious costs on one core: to assemble an entry, and to start Python with SciPy.
_SECONDS_AN_ENTRY = 1.5e-7
_SECONDS_TO_START = 0.5
# The same within Clarabel: for a floating-point operation, a matrix entry and a cone.
_SECONDS_A_FLOP, _SECONDS_A_NONZERO, _SECONDS_A_CONE = 1e-9, 2e-6, 2e-5
# A row with more entries than this fills in when the system is factorised.
_LONG_ROW = 50
# How long Clarabel may ignore its clock in this process: in seconds, or as a share of those left.
_BLIND_SECONDS, _BLIND_SHARE = 0.15, 0.1
# The share of its time after which Clarabel is asked to stop, before its process is killed.
_SHARE_BEFORE_KILL = 0.85

#: A matrix, or a number that stands for that multiple of the identity.
Block: TypeAlias = Matrix | sparse.sparray | float


class Solution(NamedTuple):
    primal: dict[str, Array]
    dual: Array


class ConicProgram:
    """Named vector variables, with constraints ``constant + Σ block @ variable ∈ cone``.

    Each method that adds constraints returns their place in the dual vector.
    """

    def __init__(self, **sizes: int) -> None:
        self._variables: dict[str, slice] = {}
        self._n_variables = 0
        self._cones: list[tuple[str, int]] = []
        self._units: dict[str, Array] = {}
        self._constants: list[Array] = []
        self._entries: list[tuple[Indices, Indices, Array]] = []
        self._n_rows = 0
        #: The relative gap and infeasibility at which the solver stops.
        self.accuracy = 1e-9
        self.add_variables(**sizes)

    @property
    def n_entries(self) -> int:
        return sum(len(data) for *_, data in self._entries)

    def add_variables(self, **sizes: int) -> None:
        for name, size in sizes.items():
            self._variables[name] = slice(self._n_variables, self._n_variables + size)
            self._n_variables += size

    def set_units(self, **units: Array) -> None:
        """Have the solver measure these variables in other units. Nothing else changes."""
        self._units |= units

    def zero(self, constant: Array, **blocks: Block) -> slice:
        self._cones.append(("ZeroConeT", len(constant)))
        return self._add_rows(constant, blocks)

    def nonnegative(self, constant: Array, **blocks: Block) -> slice:
        self._cones.append(("NonnegativeConeT", len(constant)))
        return self._add_rows(constant, blocks)

    def norm_at_most(self, limit: str, constant: Array, **blocks: Block) -> slice:
        """The expression's Euclidean norm is at most the scalar variable ``limit``."""
        self._cones.append(("SecondOrderConeT", len(constant) + 1))
        self._add_rows(np.zeros(1), {limit: 1})
        return self._add_rows(constant, blocks)

    def semidefinite(self, order: int, constant: Array, **blocks: Block) -> slice:
        """PSD matrices, each as its upper triangle by columns with off-diagonals times √2."""
        n_matrices = len(constant) // (order * (order + 1) // 2)
        self._cones += [("PSDTriangleConeT", order)] * n_matrices
        return self._add_rows(constant, blocks)

    def maximise(self, **gains: Array | float) -> Solution:
        """Return the solver's last iterate by the deadline, or all zeros if it has none by then."""
        from planners.core import conic_worker

        cost, units = np.zeros(self._n_variables), np.ones(self._n_variables)
        for name, gain in gains.items():
            cost[self._variables[name]] = -gain
        for name, own in self._units.items():
            units[self._variables[name]] = own
        require_time(_SECONDS_AN_ENTRY * self.n_entries)
        rows, columns, data = map(np.concatenate, zip(*self._entries, strict=True))
        shape = (self._n_rows, self._n_variables)
        matrix = sparse.csc_array((-data * units[columns], (rows, columns)), shape)
        constant = np.concatenate(self._constants)
        program = (cost * units, matrix, constant, self._cones, self.accuracy)
        seconds = seconds_left()
        if self._longest_step(matrix) <= max(_BLIND_SECONDS, _BLIND_SHARE * seconds):
            point, dual = conic_worker.solve(*program, seconds)
        else:
            point, dual = _solve_apart(program, seconds) or (0 * cost, np.zeros(self._n_rows))
        point *= units
        return Solution({name: point[place] for name, place in self._variables.items()}, dual)

    def _longest_step(self, matrix: sparse.csc_array) -> float:
        """Return a cautious guess at the seconds for which Clarabel may not look at its clock."""
        lengths = np.bincount(matrix.indices, minlength=self._n_rows)
        n_equations = sum(size for name, size in self._cones if name == "ZeroConeT")
        # Equations, which come first, and long rows may all fill in when the system is factorised.
        n_coupled = np.sum(lengths[:n_equations] > 1) + np.sum(lengths[n_equations:] > _LONG_ROW)
        n_long = np.sum(lengths > _LONG_ROW)
        flops = float(n_coupled) ** 3 / 3 + 2.0 * n_long * matrix.nnz
        return (
            _SECONDS_A_FLOP * flops
            + _SECONDS_A_NONZERO * matrix.nnz
            + _SECONDS_A_CONE * len(self._cones)
        )

    def _add_rows(self, constant: Array, blocks: dict[str, Block]) -> slice:
        for name, block in blocks.items():
            require_time(_SECONDS_AN_ENTRY * np.size(block))
            data: Array
            if isinstance(block, int | float):
                rows = columns = np.arange(len(constant))
                data = np.full(len(constant), block, dtype=np.float64)
            elif isinstance(block, sparse.sparray):
                triplets = block.tocoo()
                rows, columns, data = triplets.row, triplets.col, triplets.data
            else:
                rows, columns = np.nonzero(block)
                data = block[rows, columns]
            self._entries.append((rows + self._n_rows, columns + self._variables[name].start, data))
        self._constants.append(constant)
        self._n_rows += len(constant)
        return slice(self._n_rows - len(constant), self._n_rows)


def column_sizes(matrix: Matrix) -> Array:
    """Return each column's largest absolute entry, or one for a column of zeros."""
    largest = abs(matrix).max(axis=0)
    sizes = largest.toarray() if sparse.issparse(largest) else largest
    return np.where(sizes > 0, sizes, 1.0)


def _solve_apart(program: tuple[object, ...], seconds: float) -> tuple[Array, Array] | None:
    """Solve in another process, which unlike Clarabel's own steps can be stopped at any moment."""
    if seconds <= _SECONDS_TO_START:
        return None
    try:
        finished = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("conic_worker.py"))],
            input=pickle.dumps((*program, _SHARE_BEFORE_KILL * (seconds - _SECONDS_TO_START))),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            capture_output=True,
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return None
    if finished.returncode:
        cause = finished.stderr.decode(errors="replace").strip() or "perhaps it ran out of memory"
        raise RuntimeError(f"the conic solver's process failed: {cause}")
    return pickle.loads(finished.stdout)
