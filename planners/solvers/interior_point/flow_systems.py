"""The flow constraints of a whole program, and the linear systems that interior points solve.

The program's variables x ≥ 0 are the *flows* through the pairs that some policy can play. Under a
horizon each step has its own. They belong to a policy exactly when Ax = b. An interior-point step
solves systems with the matrix AΘAᵀ, for a positive diagonal Θ.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from planners.arrays import Array, Indices, Matrix, one_hot, sums_by
from planners.core.finite_horizon import forward_pass
from planners.core.markov import fill_of
from planners.core.mdp import MDP
from planners.solvers.interior_point.factorisations import (
    BlockCholesky,
    Cholesky,
    Factorisation,
    SparseLU,
)
from planners.solvers.occupancies import playable

# A system of at most this many states is dense. So is a matrix with one entry in so many.
_ALWAYS_DENSE, _DENSE_MOVES, _SPARSITY = 200, 80, 25
# A sparse factorisation is used if the states are this many times the width of its front.
_NARROW_FRONT = 8
# However narrow its front, a sparse factorisation spends this many operations on each row.
_SPARSE_ROW = 40_000
# The most products of entries that forming a sparse system may take.
_MOST_PRODUCTS = 1e8


class FlowSystem(ABC):
    """The constraints ``matrix @ x = source``.

    Attributes:
        places: Each flow's place in a flattened policy table.
        pairs: The pair of each flow.
        weights: What a unit of each flow adds to its pair's occupancy.
    """

    matrix: Matrix
    transposed: Matrix
    source: Array
    #: Whether each pair has one flow, which is its occupancy.
    is_occupancy: bool

    def __init__(self, mdp: MDP, weights: Array) -> None:
        """``weights`` has an entry for each step, or just one."""
        self.mdp, self._is_played = mdp, playable(mdp)
        self.places: Indices = np.flatnonzero(self._is_played)
        self.pairs = self.places % mdp.n_pairs
        self.weights = weights[self.places // mdp.n_pairs]

    def occupancy(self, flows: Array) -> Array:
        return sums_by(self.pairs, self.weights * flows, self.mdp.n_pairs)

    def rewards(self, reward: Array) -> Array:
        """Return what a unit of each flow earns, given each pair's reward."""
        return self.weights * reward[self.pairs]

    def policy(self, flows: Array, fallback: Indices) -> Array:
        """Return the policy of approximate flows. States with none get the ``fallback`` actions."""
        table = np.zeros(self._is_played.shape)
        table.flat[self.places] = np.maximum(flows, 0)
        unvisited = table.sum(axis=-1) == 0
        table[unvisited, fallback[unvisited]] = 1
        return table / table.sum(axis=-1, keepdims=True)

    def by_pair(self, flows: Array) -> Array:
        """Return the dense matrix whose column for each pair is A times that pair's ``flows``."""
        places, columns, entries = self._entries
        shape = len(self.source), self.mdp.n_pairs
        return sums_by(places, entries * flows[columns], math.prod(shape)).reshape(shape)

    @cached_property
    def _entries(self) -> tuple[Indices, Indices, Array]:
        entries = sparse.coo_array(self.matrix)
        rows, columns = (each.astype(np.intp) for each in entries.coords)
        return rows * self.mdp.n_pairs + self.pairs[columns], columns, entries.data

    @abstractmethod
    def interior(self) -> Array:
        """Return positive flows that roughly meet the constraints."""

    @abstractmethod
    def operations(self, n_sides: int) -> float:
        """Return about the multiplications to factorise a system and solve for ``n_sides``."""

    @abstractmethod
    def factorised(self, theta: Array) -> Factorisation:
        """Factorise AΘAᵀ, or raise ``LinAlgError`` if rounding has made it singular."""


def flow_system(mdp: MDP) -> FlowSystem:
    return StationaryFlows(mdp) if mdp.horizon is None else FiniteHorizonFlows(mdp)


class StationaryFlows(FlowSystem):
    """The flows are the occupancy itself, and there is a constraint for each reachable state."""

    is_occupancy = True

    def __init__(self, mdp: MDP) -> None:
        super().__init__(mdp, np.ones(1))
        states = np.flatnonzero(self._is_played.any(axis=1))
        self.source = (1 - mdp.discount) * mdp.initial[states]
        rows = np.searchsorted(states, self.pairs // mdp.n_actions)
        moves = mdp.operator if len(states) <= _DENSE_MOVES else mdp.transitions
        moves = moves[self.pairs][:, states]
        if sparse.issparse(moves) and _SPARSITY * moves.nnz <= np.prod(moves.shape):
            leaving = sparse.eye_array(len(states), format="csr")[rows]
            self.transposed = leaving - mdp.discount * moves
            self.matrix = self.transposed.T.tocsr()
        else:
            self.transposed = one_hot(rows, len(states)) - mdp.discount * moves
            self.matrix = self.transposed.T

    def interior(self) -> Array:
        mdp = self.mdp
        uniform = mdp.available / mdp.available.sum(axis=1, keepdims=True)
        visits = mdp.chain(uniform).occupancy(mdp.initial, 0.1 / (1 - mdp.discount))
        return ((visits[:, None] * uniform).ravel()[self.pairs] + 1 / len(self.pairs)) / 2

    def operations(self, n_sides: int) -> float:
        size, n_flows = len(self.source), len(self.pairs)
        if isinstance(self.matrix, np.ndarray):
            forming = size * n_flows * (size / 2 + n_sides)
        else:
            forming = self._n_products
            if forming > _MOST_PRODUCTS:
                return np.inf
        if self._front is None:
            return forming + size**2 * (size / 6 + n_sides)
        # Sparse arithmetic is slower for each operation, so it is counted as a wider front.
        width = _NARROW_FRONT * self._front[0]
        return forming + size * (_SPARSE_ROW + width * (width / 6 + n_sides))

    def factorised(self, theta: Array) -> Factorisation:
        if isinstance(self.matrix, np.ndarray):
            root = self.matrix * np.sqrt(theta)
            return Cholesky(root @ root.T)
        weighted = self.matrix.copy()
        weighted.data *= theta[weighted.indices]
        system = weighted @ self.transposed
        if self._front is None:
            return Cholesky(system.toarray())
        return SparseLU(system, has_hubs=self._front[1])

    @property
    def _n_products(self) -> float:
        assert isinstance(self.transposed, sparse.csr_array)
        lengths = np.diff(self.transposed.indptr).astype(float)
        return float(lengths @ lengths)

    @cached_property
    def _front(self) -> tuple[float, bool] | None:
        """The front's width and whether there are hubs, if the system is better left sparse."""
        size = len(self.source)
        if isinstance(self.matrix, np.ndarray) or size <= _ALWAYS_DENSE:
            return None
        width, has_hubs = fill_of(self.matrix @ self.transposed)
        return (width, has_hubs) if _NARROW_FRONT * width < size else None


class FiniteHorizonFlows(FlowSystem):
    """The flows are the pairs' probabilities at each step, and AΘAᵀ is block tridiagonal."""

    is_occupancy = False

    def __init__(self, mdp: MDP) -> None:
        assert mdp.horizon is not None
        self._n_steps = mdp.horizon
        super().__init__(mdp, mdp.criterion.weights(mdp.horizon))
        self.source = np.pad(mdp.initial, (0, (mdp.horizon - 1) * mdp.n_states))
        leaving = sparse.kron(
            sparse.eye_array(len(self.source)), np.ones((mdp.n_actions, 1)), format="csr"
        )
        arriving = sparse.kron(sparse.eye_array(mdp.horizon, k=1), mdp.transitions, format="csr")
        self.transposed = sparse.csr_array(leaving - arriving)[self.places]
        self.matrix = self.transposed.T.tocsr()

    def interior(self) -> Array:
        uniform = self._is_played / np.maximum(self._is_played.sum(axis=2, keepdims=True), 1)
        steps = forward_pass(self.mdp.operator, self.mdp.initial, uniform, self._n_steps)
        flows = np.concatenate(list(steps))[self.places]
        return (flows + self._n_steps / len(flows)) / 2

    def operations(self, n_sides: int) -> float:
        n_states, n_pairs = self.mdp.n_states, self.mdp.n_pairs
        n_sides = min(n_sides, n_pairs)
        a_step = n_states**2 * (n_states + n_pairs / 2 + 1.5 * n_sides) + n_states * n_sides**2 / 2
        return self._n_steps * a_step

    def factorised(self, theta: Array) -> Factorisation:
        mdp, table = self.mdp, np.zeros(self._is_played.shape)
        table.flat[self.places] = theta
        leaving = table.sum(axis=2)
        diagonal = [np.diag(np.where(row > 0, row, 1.0)) for row in leaving]  # 1 if never reached.
        above = []
        for step in range(self._n_steps - 1):
            root = self._moves * np.sqrt(table[step]).reshape(-1, 1)
            diagonal[step + 1] += root.T @ root
            above.append(-(table[step, :, None] @ self._moves.reshape(*mdp.shape, -1))[:, 0])
        return BlockCholesky(diagonal, above)

    @cached_property
    def _moves(self) -> Array:
        return self.mdp.transitions.toarray()
