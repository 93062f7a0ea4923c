"""The concave pieces of a Wasserstein promise, and the graduated way through them.

The adversary must bring a mass of m = εH samples down to the promise, with the budget B = θH. Give
up a set D of fewer than m samples, as if they failed for free, and let

    g_D(ψ) = (the sum of the m − |D| lowest returns outside D, less B‖ψ‖) / (m − |D|).

The promise y solves Σ (v₍ᵢ₎ − y)⁺ = B‖ψ‖ over the m lowest returns v. The positive part drops the
terms under y, and dropping any others can only lower the sum. So the promise is the highest g_D,
and each g_D is a safe objective or floor. A fractional m counts its last sample in part. With a
radius of 0, m is ⌊εH⌋ + 1, since exactly εH failures are allowed.

The empty D gives the worst-case CVaR. From there D grows in a few stages, each time to the samples
that the last solution serves worst, and then D and ψ are improved in turn.

Nonnegative support only raises the promise. In the last stage, a linear term gives the piece the
value and the gradient of that higher promise at the last solution. It is then no longer safe.
"""

import math

import numpy as np

from planners.ambiguity import transport
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array, Indices
from planners.core.covariance import FactorCovariance
from planners.solvers.conic_level import ConicLevel, Deviation, Tail
from planners.solvers.problem import Problem

N_STAGES = 6
# Returns that lie closer than this share of the unit are ties: in the early stages, and at last.
_EARLY_TIE, _LAST_TIE = 3e-3, 1e-6


class Piece(ConicLevel):
    """One g_D.

    Args:
        problem: Its set is the ball.
        given_up: D.
        stage: How far the graduated method has come. From ``N_STAGES`` on, D may have any size.
        correction: (k,) the linear term for nonnegative support.
    """

    is_exact = False

    def __init__(
        self,
        problem: Problem[Wasserstein],
        given_up: Indices | None = None,
        stage: int = 0,
        correction: Array | None = None,
    ) -> None:
        ball, features = problem.ambiguity, problem.features
        rows = np.arange(len(ball.samples))
        if given_up is not None:
            rows = np.setdiff1d(rows, given_up, assume_unique=True)
        mass = float(ball.tail_weights(problem.epsilon).sum()) - (len(ball.samples) - len(rows))
        identity = FactorCovariance(np.empty((ball.samples.shape[1], 0)), 1)
        length = Deviation(ball.budget / mass, identity.mapped(features.matrix))
        mean = problem.mdp.known_rewards if correction is None else features.rewards(correction)
        super().__init__(problem, mean, length, Tail(rows, mass))
        self._stage = stage
        self.is_preliminary = stage < N_STAGES

    def refined(self, occupancy: Array, attack: Array) -> "Piece":
        assert self.tail is not None
        # Of samples that tie, the one with the highest price holds the policy back most.
        prices = np.zeros(len(self.problem.ambiguity.samples))
        prices[self.tail.rows] = self.tail.mass * self.split(attack)[1]
        return piece_near(self.problem, occupancy, self._stage + 1, prices)

    def perturbed(self, occupancy: Array, rng: np.random.Generator) -> "Piece":
        ball = self.problem.ambiguity
        returns = ball.samples @ self.problem.features.feature_expectations(occupancy)
        returns += rng.exponential() * returns.std() * rng.standard_normal(len(returns))
        count = len(ball.tail_weights(self.problem.epsilon)) - 1
        return Piece(self.problem, np.argsort(returns)[:count], N_STAGES)

    def majorant(self, attack: Array) -> None:
        return None


def piece_near(
    problem: Problem[Wasserstein],
    occupancy: Array,
    stage: int = N_STAGES,
    prices: Array | float = 0.0,
) -> Piece:
    """Return a stage's piece for an occupancy. In the last stage, it equals the promise there."""
    ball, psi = problem.ambiguity, problem.features.feature_expectations(occupancy)
    weights, returns = ball.tail_weights(problem.epsilon), ball.samples @ psi
    level = transport.water_level(returns, weights, ball.budget * float(np.linalg.norm(psi)))
    count = min(int(np.sum(returns < level)), len(weights) - 1) if ball.radius else len(weights) - 1
    if stage < N_STAGES:
        count = math.ceil(stage / (N_STAGES - 1) * (len(weights) - 1))
    tie = problem.unit * (_EARLY_TIE if stage <= N_STAGES else _LAST_TIE)
    given_up = np.argsort(returns - tie * prices)[:count]
    piece = Piece(problem, given_up, stage)
    if stage < N_STAGES or not ball.is_clipped or not psi.any():
        return piece
    correction = ball.gradient(psi, problem.epsilon) - _gradient(piece, ball, psi)
    return Piece(problem, given_up, stage, correction)


def _gradient(piece: Piece, ball: Wasserstein, psi: Array) -> Array:
    """Return the gradient in ψ of a piece's uncertain part."""
    assert piece.tail is not None
    weights = transport.tail_weights(piece.tail.mass)
    lowest = transport.lowest((ball.samples @ psi)[piece.tail.rows], len(weights))
    kappa = piece.deviation.kappa if piece.deviation else 0.0
    mean = weights @ ball.samples[piece.tail.rows[lowest]] / piece.tail.mass
    return mean - kappa * psi / np.linalg.norm(psi)
