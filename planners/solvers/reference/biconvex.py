"""The paper's biconvex program for nonnegative Wasserstein sets, by alternation.

For a fixed ρ, each sample's multiplier λᵢ follows from its nearest failing point. For fixed λ the
program is an SOCP. All the λᵢ share a free factor 1/β there; without it ‖ρ‖ could never grow.
The method is local, so it runs from a few starts and takes its bound from elsewhere.
"""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from planners.ambiguity.transport import clipped_moves
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array
from planners.core.clock import OutOfTimeError, seconds_left, time_limit
from planners.solvers.mixture import Column, column_of
from planners.solvers.occupancies import policy_from
from planners.solvers.problem import Problem, SolverResult
from planners.solvers.reference.modelling import maximise, occupancy_variable, psi_expression
from planners.solvers.wasserstein.incumbent import Incumbent, respond
from planners.solvers.wasserstein.sample_bound import sample_bounds

MAX_ENTRIES = 200_000
_MAX_ROUNDS = 50


def solve(problem: Problem[Wasserstein]) -> SolverResult:
    entries = problem.ambiguity.samples.size
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"the biconvex reference program takes at most {MAX_ENTRIES:,} sample entries, and "
            f"this set has {entries:,}. Use the default method='auto', which scales"
        )
    starts = _starts(problem)
    best = Incumbent(problem, starts[0])
    for column in starts:
        current = Incumbent(problem, column)
        for _ in range(_MAX_ROUNDS):
            if not seconds_left() or not current.offer(_step(problem, current)):
                break
        best.offer(current.column)
    bound = problem.trivial_bound()
    with suppress(OutOfTimeError), time_limit(seconds_left(), grace=0.0):
        for each in sample_bounds(problem, best):
            bound = min(bound, each)
    return SolverResult(policy_from(problem.mdp, best.occupancy), bound, "reference-biconvex")


def _starts(problem: Problem[Wasserstein]) -> list[Column]:
    """Return the best policies for the mean and for a low quantile, and the uniform one."""
    mdp, features, samples = problem.mdp, problem.features, problem.ambiguity.samples
    ends = np.quantile(samples, [problem.epsilon, 1 - problem.epsilon], axis=0)
    rewards = [features.rewards(samples.mean(axis=0)), features.box(*ends)[0]]
    uniform = Column.of(mdp, policy_from(mdp, np.zeros(mdp.n_pairs)))
    return [*(column_of(mdp, respond(problem, reward)) for reward in rewards), uniform]


def _multipliers(ball: Wasserstein, psi: Array, level: float) -> Array:
    """Return λᵢ‖ψ‖: one for a straight move, more for a clipped one, zero if the sample fails."""
    moves = clipped_moves(ball.samples, psi, psi, max(level, 0))
    lengths = np.linalg.norm(moves, axis=1)
    visited = psi > 1e-12
    steps = np.max(moves[:, visited] / psi[visited], axis=1, initial=0)
    holding = (ball.samples @ psi >= level - 1e-12 * abs(level)).astype(np.float64)
    return np.divide(steps * np.linalg.norm(psi), lengths, out=holding, where=lengths > 0)


def _step(problem: Problem[Wasserstein], current: Incumbent) -> Column:
    ball, mdp = problem.ambiguity, problem.mdp
    unit = float(np.mean(ball.centres + ball.deviations)) or 1.0
    samples = ball.samples / unit
    multipliers = _multipliers(ball, current.psi, current.value - current.known)
    occupancy, flow = occupancy_variable(mdp)
    threshold, norm, reach = cp.Variable(), cp.Variable(), cp.Variable(nonneg=True)
    slacks = cp.Variable(len(samples), nonpos=True)
    clipping = cp.Variable(samples.shape, nonneg=True)
    psi = psi_expression(mdp, occupancy)
    margins = cp.multiply(multipliers, samples @ psi - threshold)
    distances = margins - cp.sum(cp.multiply(clipping, samples), axis=1)
    constraints = [
        flow,
        norm * ball.radius / unit - cp.mean(slacks) <= reach * problem.epsilon,
        distances >= reach + slacks,
        cp.norm(clipping - cp.outer(multipliers, psi), axis=1) <= norm,
    ]
    if not ball.radius:  # The first constraint is vacuous then: keep the holding samples above y.
        constraints = [flow, margins >= 0]
    known = mdp.known_rewards / unit @ occupancy
    if not maximise(threshold + known, constraints):
        return current.column
    return Column.of(mdp, policy_from(mdp, occupancy.value))
