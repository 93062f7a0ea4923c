"""The levels of moment sets with nonnegative support.

The cone of full support is a lower bound on the promise, and is exact wherever its two points are
nonnegative. So it is solved first. Only if the support binds does the dual of the two-point form
(``planners.ambiguity.two_point``) take over. That takes the place of the copositive programs of
Nguyen, Lisser and Singh (arXiv 2212.08126).
"""

import numpy as np

from planners.ambiguity.completion import complete
from planners.ambiguity.moments import KnownMoments, MomentSet
from planners.ambiguity.two_point import TwoPoints, is_nonnegative
from planners.arrays import Array, Matrix
from planners.core.clock import seconds_left
from planners.core.conic import ConicProgram
from planners.core.covariance import FactorCovariance
from planners.solvers.conic_level import ConicLevel, Deviation
from planners.solvers.levels import Affine, DualReader, FeatureLevel, Level
from planners.solvers.problem import Problem

# The largest two-point program, in uncertain entries and in entries of the covariance's factors.
_MOST_ENTRIES, _MOST_FACTOR_ENTRIES = 200_000, 2e7


class FullSupportLevel(ConicLevel):
    """The cone. It has the set's own latent vectors, so that its attacks give two points."""

    def __init__(self, problem: Problem[MomentSet]) -> None:
        moments, phi = problem.ambiguity, problem.mdp.features
        self._form = moments.two_point_form(problem.epsilon)
        covariance = moments.covariance
        if phi is not None:
            covariance = FactorCovariance(phi @ covariance.root())
        super().__init__(problem, problem.centres, Deviation(self._form.kappa, covariance))
        self.is_exact = not (self._form.is_exposed.any() or isinstance(moments, KnownMoments))

    def refined(self, occupancy: Array, attack: Array) -> Level | None:
        covariance = self._form.covariance
        fits = (
            covariance.n_pairs <= _MOST_ENTRIES and covariance.factors.size <= _MOST_FACTOR_ENTRIES
        )
        binds = not is_nonnegative(self._two_points(attack))
        return TwoPointLevel(self.problem) if binds and fits else None

    def majorant(self, attack: Array) -> Array:
        points = self._two_points(attack)
        if not is_nonnegative(points):
            points = self._form.into_orthant(points)
        return _member_reward(self.problem, points)

    def _two_points(self, attack: Array) -> TwoPoints:
        direction = attack if self.deviation else np.zeros(self._form.covariance.width)
        return self._form.attack_along(direction)


class TwoPointLevel(FeatureLevel):
    """An attack is the latent shift of the two points, and then their latent split."""

    is_always_large = True

    def __init__(self, problem: Problem[MomentSet]) -> None:
        super().__init__(problem)
        self._form = problem.ambiguity.two_point_form(problem.epsilon)
        self.is_exact = not isinstance(problem.ambiguity, KnownMoments)

    def first_attack(self) -> Array:
        return np.zeros(2 * self._form.covariance.width)

    def reward(self, attack: Array) -> Array:
        return self.problem.features.rewards(self._two_points(attack).bad)

    def majorant(self, attack: Array) -> Array:
        return _member_reward(self.problem, self._two_points(attack))

    def add_to(self, program: ConicProgram, name: str, image: Affine) -> DualReader:
        constant, block, variable, _ = image
        psi, scale = f"{name}_psi", self.problem.mdp.n_states  # S·ψ has entries near one.
        program.add_variables(**{psi: len(constant) - 1})
        program.zero(scale * constant[1:], **{psi: -1, variable: scale * block[1:]})
        gains, read_points = self._form.add_to(program, psi, self.unit)
        terms: dict[str, Matrix | float] = {key: gain[None] for key, gain in gains.items()}
        terms |= {name: -scale, variable: scale / self.unit * block[:1]}
        row = program.nonnegative(scale / self.unit * constant[:1], **terms)

        def read(dual: Array) -> tuple[float, Array]:
            multiplier = float(dual[row][0])
            points = read_points(dual / max(multiplier, 1e-50))
            return scale * multiplier, np.append(points.shift, points.split)

        return read

    def _two_points(self, attack: Array) -> TwoPoints:
        points = self._form.attack(*np.split(attack, 2))
        # They were nonnegative when they were read, so anything under zero is rounding.
        return points._replace(bad=np.maximum(points.bad, 0), good=np.maximum(points.good, 0))


def _member_reward(problem: Problem[MomentSet], points: TwoPoints) -> Array:
    """Return the pairs' rewards at the bad point of a true member of the set, near ``points``.

    Known moments are a smaller set than the two-point form's, so its points must be completed to
    a member. The bad one needs a mass just over ε, as a promise may fail with exactly ε.
    """
    moments, epsilon = problem.ambiguity, problem.epsilon
    if not isinstance(moments, KnownMoments):
        return problem.features.rewards(points.bad)
    form = moments.two_point_form(epsilon + 1e-8 * epsilon * (1 - epsilon))
    for share in (1.0, 0.9, 0.5):
        milder = form.weakened(points, share)
        if complete(form, milder) is not None:
            return problem.features.rewards(milder.bad)
        if not seconds_left():
            break
    return moments.ceiling(problem.features, epsilon)
