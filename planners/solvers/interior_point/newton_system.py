"""The large linear system of an interior-point step.

With the terms' own variables gone, a step dx in the flows solves

    (Θ⁻¹ + UJUᵀ) dx − Γ dλ − Aᵀ dy = r,    A dx = p,    Γᵀ dx + h dλ − a dτ = e,    aᵀ dλ = 0.

UJUᵀ is the part of the levels' Hessian that is not diagonal, with signs J. Γ has a column for each
level, its gradient, and λ are their multipliers. τ is the goal's value, and a marks the objectives.
Only AΘAᵀ is large. U and Γ have few columns, and enter by Woodbury's identity. A general solver
factorises a system over the pairs too, which takes far longer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from planners.arrays import Array
from planners.core.clock import require_time
from planners.solvers.interior_point.factorisations import Compression
from planners.solvers.interior_point.flow_systems import FlowSystem
from planners.solvers.interior_point.terms import Hessian

# This share of the low-rank part is the least that the diagonal may be, or else Woodbury's identity
# loses all its digits where pairs have no variance of their own.
_DAMPING = 1e-12


class Unknowns(NamedTuple):
    """dx, dy, dλ and dτ. For each Hessian, ``amounts`` has −dx times its columns ``plus``."""

    flows: Array
    values: Array
    multipliers: Array
    goal: float
    amounts: list[Array]


class NewtonSystem:
    def __init__(
        self,
        flows: FlowSystem,
        barrier: Array,
        hessians: Sequence[Hessian],
        gradients: Array,
        compliances: Array,
        is_objective: Array,
    ) -> None:
        """Factorise the system.

        Args:
            flows: The flow constraints.
            barrier: The diagonal that keeps the flows positive.
            hessians: Those of all terms of all levels.
            gradients: Γ, as (S·A, levels).
            compliances: h, by how much each level's slack grows as its multiplier falls.
            is_objective: a.
        """
        self._flows, n_pairs = flows, flows.mdp.n_pairs
        diagonal = sum((hessian.diagonal for hessian in hessians), np.zeros(n_pairs))
        plus = np.hstack([np.empty((n_pairs, 0)), *(hessian.plus for hessian in hessians)])
        self._splits = np.cumsum([hessian.plus.shape[1] for hessian in hessians], dtype=int)
        self._compression = Compression(plus.T)
        rows = self._compression.rows
        self._columns = np.hstack([rows.T, *(hessian.minus for hessian in hessians), gradients])
        self._plus, self._levels = slice(len(rows)), slice(-1 - len(compliances), -1)
        corner = np.append(-np.ones(self._columns.shape[1] - len(compliances)), compliances)
        corner[self._plus] = 1
        #: The square roots of a diagonal that has to count among the columns, or else nothing.
        self._roots: Array = np.empty(0)
        if flows.is_occupancy:
            low_rank = self._columns[:, : -len(compliances)]
            damping = _DAMPING * np.einsum("ij,ij->i", low_rank, low_rank)
            barrier = np.maximum(barrier + diagonal[flows.pairs], damping[flows.pairs])
        elif diagonal.any():  # A pair's variance ties its flows at all steps together.
            self._roots, corner = np.sqrt(diagonal), np.append(np.ones(n_pairs), corner)
        self._theta = 1 / barrier
        self._factors = flows.factorised(self._theta)
        require_time()

        capacitance = np.zeros((len(corner) + 1, len(corner) + 1))
        capacitance[:-1, :-1] = self._projected_gram() + np.diag(corner)
        capacitance[self._levels, -1] = capacitance[-1, self._levels] = -is_objective
        self._scales = 1 / np.sqrt(np.maximum(np.abs(capacitance.diagonal()), 1))
        capacitance *= np.outer(self._scales, self._scales)
        self._capacitance = scipy.linalg.lapack.dgetrf(capacitance)[:2]

    def solve(self, dual_side: Array, flow_side: Array, level_side: Array) -> Unknowns:
        """Solve for the right-hand sides r, p and e."""
        flows, n_roots = self._flows, len(self._roots)
        change, values = self._project(dual_side, flow_side)
        moved = flows.occupancy(change)
        side = -np.concatenate([self._roots * moved[:n_roots], moved @ self._columns, [0]])
        side[self._levels] += level_side
        solution = scipy.linalg.lapack.dgetrs(*self._capacitance, self._scales * side)[0]
        solution *= self._scales
        amounts = solution[n_roots:]
        reward = self._columns @ amounts[:-1]
        reward[:n_roots] += self._roots * solution[:n_roots]
        more = self._project(flows.rewards(reward), 0 * flow_side)
        plus = self._compression.expanded(amounts[self._plus])
        return Unknowns(
            change + more[0],
            values + more[1],
            amounts[self._levels],
            amounts[-1],
            np.split(plus, self._splits)[:-1],
        )

    def _project(self, dual_side: Array, flow_side: Array) -> tuple[Array, Array]:
        """Return dx and dy with Θ⁻¹ dx − Aᵀ dy = r and A dx = p."""
        values = self._factors.solve(flow_side - self._flows.matrix @ (self._theta * dual_side))
        return self._theta * (dual_side + self._flows.transposed @ values), values

    def _projected_gram(self) -> Array:
        """Return each column's product with the step that each column, as a reward, would cause."""
        flows, columns, roots = self._flows, self._columns, self._roots
        moved = self._theta * flows.weights
        sizes = flows.occupancy(moved)
        if flows.is_occupancy:
            sides = flows.matrix @ (columns[flows.pairs] * moved[:, None])
        elif not roots.size:
            sides = flows.by_pair(moved) @ columns
        else:
            pairs = np.diag(sizes) - self._factors.inverse_gram(flows.by_pair(moved))
            mixed = pairs @ columns
            cross = roots[:, None] * mixed
            return np.block([[pairs * np.outer(roots, roots), cross], [cross.T, columns.T @ mixed]])
        rooted = columns * np.sqrt(sizes)[:, None]
        return rooted.T @ rooted - self._factors.inverse_gram(sides)
