"""Branching on the feature expectations themselves, which needs k + 1 coordinates at any size.

The polytope of reachable points is known only by the points and halfspaces found so far. A point
that beats the incumbent, and is inside the halfspaces, is projected on the points. A best response
along the way back then either finds a nearer point, or a halfspace that cuts it off.
"""

from dataclasses import dataclass

import numpy as np

from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array, Mask
from planners.core.clock import seconds_left
from planners.solvers.mixture import Column
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.feature_polytope import FeaturePolytope, nearest_mixture
from planners.solvers.wasserstein.incumbent import Incumbent
from planners.solvers.wasserstein.space import Space

_MAX_RESPONSES = 12
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class FeatureSpace(Space):
    problem: Problem[Wasserstein]
    polytope: FeaturePolytope
    #: x is ``axes @ point − lowest``, in the units of returns.
    axes: Array
    lowest: Array

    def halfspaces(self) -> tuple[Array, Array]:
        corner = np.append(self.origin, self.known)
        steps = np.vstack([self.directions, self.known_slopes])
        # Without the margin, rounding could close a flat polytope's two sides on each other.
        margin = _ROUNDING * (self.problem.unit + self.limits.max())
        normals, offsets = self.polytope.normals, self.polytope.offsets
        return offsets + margin - normals @ corner, -normals @ steps

    def is_feasible(self, x: Array, radii: Array) -> Mask:
        constants, slopes = self.halfspaces()
        return (constants + x @ slopes.T >= -0.02 * radii @ np.abs(slopes).T).all(axis=1)

    def column_near(self, x: Array, floor: float) -> Column | None:
        problem, accuracy = self.problem, self.problem.tolerance * self.problem.unit / 20
        for _ in range(_MAX_RESPONSES):
            offsets = self.polytope.points @ self.axes.T - self.lowest - x
            weights = nearest_mixture(offsets)
            away = -weights @ offsets
            distance = float(np.linalg.norm(away))
            if distance <= accuracy or not seconds_left():
                break
            away /= distance
            beyond = away @ (x + self.lowest) - self.polytope.respond(away @ self.axes)
            if beyond > distance / 2 - accuracy:
                break
        *psi, known = weights @ self.polytope.points[: len(weights)]
        value = problem.ambiguity.guarantee(np.array(psi), problem.epsilon) + known
        return self.polytope.column(weights) if value > floor else None


def feature_space(problem: Problem[Wasserstein], best: Incumbent) -> FeatureSpace:
    """Return coordinates of which the first is the return under the incumbent's worst case.

    The policies that may beat the incumbent form a thin cap in that direction. The last coordinates
    are those along which the polytope is flat, as where features repeat.
    """
    ball, polytope = problem.ambiguity, FeaturePolytope(problem)
    size = len(best.psi)
    # Each entry of ψ in the units of returns, and then the typical return.
    units = np.where(ball.deviations > 0, ball.deviations, np.ptp(ball.samples, axis=0))
    largest = 1 if problem.mdp.features is None else abs(problem.mdp.features).max()
    units[units == 0] = 1e-3 * problem.unit / (largest or 1)
    scaling = np.vstack([np.eye(size, size + 1) * units[:, None], np.append(ball.centres, 1)])
    gradient = np.append(ball.gradient(best.psi, problem.epsilon), 1)
    for direction in (*scaling, *-scaling, gradient):
        polytope.respond(direction)
    spreads, axes = np.linalg.svd((polytope.points - polytope.points[0]) @ scaling.T)[1:]
    rank = int(np.sum(spreads > 1e-9 * problem.unit))
    uphill = axes[:rank] @ np.linalg.solve(scaling.T, gradient)
    if rank:
        axes[:rank] = np.linalg.qr(np.column_stack([uphill, np.eye(rank)]))[0].T @ axes[:rank]
    axes = axes @ scaling
    lowest = np.array([-polytope.respond(-axis) for axis in axes])
    highest = np.array([polytope.respond(axis) for axis in axes])
    steps = np.linalg.inv(axes)
    corner = steps @ lowest
    return FeatureSpace(
        origin=corner[:-1],
        directions=steps[:-1],
        known=float(corner[-1]),
        known_slopes=steps[-1],
        starts=np.arange(size + 1),
        limits=np.maximum(highest - lowest, 0) + 0.1 * _ROUNDING * problem.unit,
        problem=problem,
        polytope=polytope,
        axes=axes,
        lowest=lowest,
    )
