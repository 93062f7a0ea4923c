"""A goal as one program over all policies, for where column generation converges slowly.

Our own interior-point method comes first, and Clarabel takes what that cannot solve. Neither is
trusted: each gives policies to evaluate, and a dual whose best response is the bound.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
from scipy import sparse

from planners.arrays import Indices
from planners.core.clock import seconds_left
from planners.core.conic import ConicProgram
from planners.core.threads import one_thread
from planners.solvers.conic_level import ConicLevel
from planners.solvers.goal import Goal
from planners.solvers.interior_point.central_path import CentralPath, Iterate
from planners.solvers.interior_point.flow_systems import FlowSystem, flow_system
from planners.solvers.levels import Affine
from planners.solvers.mixture import Column

# Limits on memory: the flows, the transitions between them, and the entries of a dense matrix.
_MOST_FLOWS, _MOST_TRANSITIONS, _MOST_ENTRIES = 200_000, 2e7, 3e7
# The most multiplications in a step. That is a dense system of 8,000 states.
_MOST_OPERATIONS = 9e10
# A step of fewer multiplications than this loses more to threads than it gains.
_WORTH_THREADS = 5e9
# Once the error is this small, so many steps that do not lower it mean that rounding has won.
_NEARLY_DONE, _MOST_IDLE_STEPS = 1e-5, 3


class WholeProgram:
    def __init__(self, goal: Goal) -> None:
        self._goal, self._mdp = goal, goal.levels[0].problem.mdp
        self._conic = [level for level in goal.levels if isinstance(level, ConicLevel)]

    @cached_property
    def operations(self) -> float:
        """About how many multiplications a step takes. Infinite if there is no such program."""
        mdp, levels = self._mdp, self._goal.levels
        n_steps = mdp.horizon or 1
        if (
            not all(level.has_conic_form for level in levels)
            or n_steps * mdp.n_pairs > _MOST_FLOWS
            or n_steps * mdp.transitions.nnz > _MOST_TRANSITIONS
        ):
            return math.inf
        n_sides = len(levels) + sum(map(self._rank, self._conic))
        n_rows = max(mdp.n_pairs, n_steps * mdp.n_states)
        if n_rows * min(n_sides, mdp.n_pairs) > _MOST_ENTRIES:
            return math.inf
        n_sides = min(n_sides, mdp.n_pairs + 2 * len(levels))
        operations = self._flows.operations(n_sides) + n_sides**2 * (mdp.n_pairs / 2 + n_sides / 3)
        return operations if operations <= _MOST_OPERATIONS else math.inf

    def solutions(self, accuracy: float) -> Iterator[Iterate]:
        """Yield ever better points for as long as they are asked for.

        The first has an error of about ``accuracy``, in the goal's unit.
        """
        if len(self._conic) == len(self._goal.levels):
            yield from self._by_central_path(accuracy)
        yield self._by_clarabel()

    def columns(self, found: Iterate, fallback: Indices) -> list[Column]:
        """Return a point's policy, and then the same without the actions that it all but shuns."""
        mdp, flows = self._mdp, self._flows
        # At the optimum a flow or its loss is zero. Each is measured against its usual size.
        n_steps = mdp.horizon or 1
        is_noise = found.flows * len(found.flows) / n_steps < found.losses * n_steps
        policies = [flows.policy(found.flows, fallback)]
        if is_noise.any():
            policies.append(flows.policy(np.where(is_noise, 0, found.flows), fallback))
        return [Column.of(mdp, policy) for policy in policies]

    @cached_property
    def _flows(self) -> FlowSystem:
        return flow_system(self._mdp)

    def _rank(self, level: ConicLevel) -> int:
        """Return the columns that a level's Hessian adds to the system."""
        rank = 0
        if level.deviation:
            covariance = level.deviation.covariance
            rank += covariance.rank + 1 if self._flows.is_occupancy else covariance.width
        if level.tail:
            rank += min(len(level.tail.rows), level.problem.ambiguity.samples.shape[1])
        return rank

    def _by_central_path(self, accuracy: float) -> Iterator[Iterate]:
        best, shown, n_idle = None, None, 0
        for found in CentralPath(self._goal, self._conic, self._flows):
            n_idle += 1
            if best is None or found.error < best.error:
                best, n_idle = found, 0
            if best.error <= accuracy:
                shown, accuracy = best, best.error / 4
                yield best
            if (best.error < _NEARLY_DONE and n_idle >= _MOST_IDLE_STEPS) or not seconds_left():
                break
        if best is not None and best is not shown:
            yield best

    def threads(self) -> AbstractContextManager:
        """Return the context in which to solve it."""
        return one_thread() if self.operations < _WORTH_THREADS else nullcontext()

    def _by_clarabel(self) -> Iterate:
        flows, levels, size = self._flows, self._goal.levels, len(self._flows.pairs)
        scale = self._mdp.n_states  # The variable is S times the flows, which is about one.
        # A pair with outsize rewards matters at a tiny flow already.
        stretch = np.ones(size)
        for problem in (level.problem for level in levels):
            sizes = (np.abs(problem.centres) + problem.deviations) / (100 * problem.unit)
            stretch = np.maximum(stretch, sizes[flows.pairs])
        program = ConicProgram(flows=size)
        program.set_units(flows=1 / stretch)
        program.zero(-scale * flows.source, flows=flows.matrix)
        places = flows.pairs, np.arange(size)
        summing = sparse.csr_array((flows.weights, places), (self._mdp.n_pairs, size))
        variable = "flows"
        if not flows.is_occupancy:  # A level's dense rows then need not span all the steps.
            program.add_variables(occupancy=self._mdp.n_pairs)
            program.zero(np.zeros(self._mdp.n_pairs), flows=summing, occupancy=-1)
            variable, summing = "occupancy", sparse.eye_array(self._mdp.n_pairs)
        rows = program.nonnegative(np.zeros(size), flows=sparse.diags_array(stretch))
        matrices = [sparse.csr_array(level.matrix() @ summing / scale) for level in levels]
        images = [Affine(np.zeros(matrix.shape[0]), matrix, variable, False) for matrix in matrices]
        solution, dual = self._goal.solve(program, images)
        losses = scale * stretch * solution.dual[rows]
        return Iterate(solution.primal["flows"] / scale, losses, dual, math.inf)
