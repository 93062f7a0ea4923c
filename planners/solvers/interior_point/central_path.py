"""Mehrotra's (1992) predictor and corrector, for a goal whose levels are all conic.

It maximises τ over flows x ≥ 0 with Ax = b, where each objective's level is at least τ and each
floor's is at least its aim. Levels are in their own units. The flows and the floors may be
infeasible on the way.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planners.arrays import Array
from planners.solvers.conic_level import ConicLevel
from planners.solvers.goal import Dual, Goal
from planners.solvers.interior_point.cones import Orthant, Pair, SecondOrderCone, Step
from planners.solvers.interior_point.flow_systems import FlowSystem
from planners.solvers.interior_point.newton_system import NewtonSystem
from planners.solvers.interior_point.terms import NormTerm, TailTerm, Term

_MOST_STEPS = 80
_FRACTION_TO_BOUNDARY = 0.99
# From here on, a step is refined to make up for the cancellation in Woodbury's identity.
_REFINED_GAP = 1e-4


class Iterate(NamedTuple):
    flows: Array
    #: By how much each flow falls short of the best in its state, under the dual's reward.
    losses: Array
    dual: Dual | None
    #: The duality gap, or the largest infeasibility if that is larger.
    error: float


class _Direction(NamedTuple):
    """A step for each pair, as in ``CentralPath._pairs``, and for the free variables y and τ."""

    steps: list[Step]
    values: Array
    goal: float

    def plus(self, other: "_Direction") -> "_Direction":
        pairs = zip(self.steps, other.steps, strict=True)
        steps = [Step(own.primal + its.primal, own.dual + its.dual) for own, its in pairs]
        return _Direction(steps, self.values + other.values, self.goal + other.goal)


class _Residuals(NamedTuple):
    """What the dual equations, and those of the flows, the levels and the terms, still lack."""

    dual: Array
    flows: Array
    levels: Array
    terms: list[Array]

    def plus(self, other: "_Residuals") -> "_Residuals":
        terms: list[Array] = [own + its for own, its in zip(self.terms, other.terms, strict=True)]
        return _Residuals(
            self.dual + other.dual, self.flows + other.flows, self.levels + other.levels, terms
        )


class CentralPath:
    """Iterating gives ever better points, until rounding stops them."""

    def __init__(self, goal: Goal, levels: list[ConicLevel], flows: FlowSystem) -> None:
        self._goal, self._levels, self._flows = goal, levels, flows
        self._means = np.array([level.mean / level.unit for level in levels])
        #: Each term with the number of its level.
        self._terms: list[tuple[Term, int]] = []
        for number, level in enumerate(levels):
            if level.deviation:
                kappa, covariance = level.deviation
                self._terms.append((NormTerm(covariance.scaled(kappa / level.unit)), number))
            if level.tail:
                samples = level.problem.ambiguity.samples[level.tail.rows] / level.unit
                tail = TailTerm(samples, level.problem.features, level.tail.mass)
                self._terms.append((tail, number))
        n_objectives = len(goal.objectives)
        self._is_objective = 1.0 * (np.arange(len(levels)) < n_objectives)
        self._aims = np.append(np.zeros(n_objectives), goal.aims)

        start = flows.interior()
        occupancy = flows.occupancy(start)
        multipliers = np.where(self._is_objective, 1 / n_objectives, 1.0)
        size = 1 + multipliers @ np.abs(self._means) @ occupancy
        product = size / len(start)
        #: The flows with their losses, the levels' slacks with their multipliers, and the terms'.
        self._pairs: list[Pair] = [
            Orthant(start, product / start),
            Orthant(np.ones(len(levels)), multipliers),
            *(term.start(occupancy, multipliers[j], product) for term, j in self._terms),
        ]
        # The cones together get as large a share of the gap as the flows do. With the usual single
        # share each, they come so near their boundaries that it takes twice as many steps.
        cone_weight = max(len(start) / len(levels), 1)
        self._weights = [cone_weight if isinstance(x, SecondOrderCone) else 1 for x in self._pairs]
        self._degree = np.dot(self._weights, [pair.degree for pair in self._pairs])
        self._values, self._tau = np.zeros(len(flows.source)), 0.0

    def __iter__(self) -> Iterator[Iterate]:
        residuals = self._residuals()
        for _ in range(_MOST_STEPS):
            try:
                with np.errstate(all="raise", under="ignore"):
                    self._predict_and_correct(residuals)
                    residuals = self._residuals()
            except (np.linalg.LinAlgError, ArithmeticError, ValueError):
                return
            infeasibility = np.abs(residuals.flows).sum() / self._flows.source.sum()
            others = (residuals.dual, residuals.levels, *residuals.terms)
            error = max(self._gap(), infeasibility, *(np.abs(each).max() for each in others))
            if not np.isfinite(error):
                return
            yield Iterate(self._pairs[0].primal, self._pairs[0].dual, self._dual(), error)

    def _dual(self) -> Dual | None:
        multipliers = self._pairs[1].dual
        parts: list[list[Array]] = [[np.empty(0)] for _ in self._levels]
        for (term, number), pair in zip(self._terms, self._pairs[2:], strict=True):
            parts[number].append(term.attack(pair.dual) / multipliers[number])
        pairs = zip(self._levels, parts, strict=True)
        attacks = [level.attack(*level.split(np.concatenate(own))) for level, own in pairs]
        return self._goal.dual(multipliers, attacks)

    def _gap(self) -> float:
        return float(sum(pair.primal @ pair.dual for pair in self._pairs))

    def _residuals(self) -> _Residuals:
        point = [Step(pair.primal, pair.dual) for pair in self._pairs]
        linear = self._effect(_Direction(point, self._values, self._tau))
        return linear._replace(
            flows=linear.flows + self._flows.source, levels=linear.levels + self._aims
        )

    def _effect(self, direction: _Direction) -> _Residuals:
        """Return what a whole step adds to the residuals."""
        flows, (own, slacks, *others) = self._flows, direction.steps
        occupancy = flows.occupancy(own.primal)
        reward = slacks.dual @ self._means
        levels = slacks.primal + self._is_objective * direction.goal - self._means @ occupancy
        terms = []
        for (term, number), step in zip(self._terms, others, strict=True):
            terms.append(term.mismatch(occupancy, step.primal))
            reward += term.reward(step.dual)
            levels[number] -= term.value(occupancy, step.primal)
        dual = flows.rewards(reward) + flows.transposed @ direction.values + own.dual
        return _Residuals(dual, -(flows.matrix @ own.primal), levels, terms)

    def _predict_and_correct(self, residuals: _Residuals) -> None:
        system, gap = self._newton_system(residuals), self._gap()
        affine = self._direction(system, residuals, [-pair.dual for pair in self._pairs])
        primal, dual = self._step_lengths(affine, 1)
        moves = list(zip(self._pairs, affine.steps, strict=True))
        left = sum((x.primal + primal * dx.primal) @ (x.dual + dual * dx.dual) for x, dx in moves)
        product = (left / gap) ** 2 * gap / self._degree
        targets = [
            pair.corrected_target(step, weight * product)
            for (pair, step), weight in zip(moves, self._weights, strict=True)
        ]
        direction = self._direction(system, residuals, targets)
        if gap < _REFINED_GAP:
            rest = residuals.plus(self._effect(direction))
            direction = direction.plus(self._direction(system, rest, [0 * x for x in targets]))

        primal, dual = self._step_lengths(direction, _FRACTION_TO_BOUNDARY)
        self._pairs = [
            type(pair)(pair.primal + primal * step.primal, pair.dual + dual * step.dual)
            for pair, step in zip(self._pairs, direction.steps, strict=True)
        ]
        self._tau += primal * direction.goal
        self._values = self._values + dual * direction.values

    def _newton_system(self, residuals: _Residuals) -> NewtonSystem:
        own, slacks, *others = self._pairs
        gradients, compliances = self._means.copy(), slacks.primal / slacks.dual
        still, hessians = np.zeros(gradients.shape[1]), []
        for (term, number), pair, lack in zip(self._terms, others, residuals.terms, strict=True):
            response = term.step(pair, 0 * lack, 1.0, np.zeros(len(pair.dual)))
            gradients[number] += term.reward(response.dual)
            compliances[number] += term.value(still, response.primal)
            hessians.append(term.hessian(pair))
        barrier = own.dual / own.primal
        return NewtonSystem(
            self._flows, barrier, hessians, gradients.T, compliances, self._is_objective
        )

    def _direction(
        self, system: NewtonSystem, residuals: _Residuals, targets: list[Array]
    ) -> _Direction:
        """Return the step that removes the residuals, and meets each pair's target."""
        flows, (own, slacks, *others) = self._flows, self._pairs
        terms = list(zip(self._terms, others, targets[2:], residuals.terms, strict=True))
        still = np.zeros(flows.mdp.n_pairs)
        reward, level_side = still, residuals.levels + targets[1] * slacks.primal / slacks.dual
        for (term, number), pair, target, lack in terms:
            if target.any() or lack.any():
                drift = term.step(pair, lack, 0.0, target)
                reward = reward + term.reward(drift.dual)
                level_side[number] -= term.value(still, drift.primal)
        dual_side = residuals.dual + targets[0] + flows.rewards(reward)
        found = system.solve(dual_side, residuals.flows, level_side)

        occupancy = flows.occupancy(found.flows)
        steps = [
            Step(found.flows, targets[0] - own.dual / own.primal * found.flows),
            Step((targets[1] - found.multipliers) * slacks.primal / slacks.dual, found.multipliers),
        ]
        for ((term, number), pair, target, lack), amounts in zip(terms, found.amounts, strict=True):
            image = term.image_step(pair, occupancy, amounts) + lack
            steps.append(term.step(pair, image, found.multipliers[number], target))
        return _Direction(steps, found.values, found.goal)

    def _step_lengths(self, direction: _Direction, share: float) -> tuple[float, float]:
        """Each side goes as far as it can, but only a ``share`` of the way to its boundary."""
        moves = list(zip(self._pairs, direction.steps, strict=True))
        primal = max(pair.shrinkage(pair.primal, step.primal) for pair, step in moves)
        dual = max(pair.shrinkage(pair.dual, step.dual) for pair, step in moves)
        return share / max(primal, share), share / max(dual, share)
