"""The paper's copositive programs, corrected, with copositive taken as PSD plus nonnegative.

A quadratic with the matrix M = [[W, q/2], [qᵀ/2, r]] must be at least 0 on the orthant, at least τ
where the promise fails, and at most ετ in expectation. This is the printed program divided by its
multiplier λ, which makes it convex.
"""

import math

import cvxpy as cp
import numpy as np

from planners.ambiguity.moments import KnownMoments, MomentSet
from planners.arrays import Array
from planners.solvers import search
from planners.solvers.occupancies import policy_from
from planners.solvers.problem import Problem, SolverResult
from planners.solvers.reference.modelling import maximise, occupancy_variable, psi_expression

MAX_PAIRS = 60


def solve(problem: Problem[MomentSet]) -> SolverResult:
    mdp, form = problem.mdp, problem.ambiguity.two_point_form(problem.epsilon)
    if len(form.mean) > MAX_PAIRS:
        raise ValueError(
            f"the copositive reference program takes at most {MAX_PAIRS} uncertain rewards, and "
            f"this MDP has {len(form.mean)}. Use the default method='auto', which scales"
        )
    if form.centered and form.mean_bound:
        raise ValueError(
            "the paper has no copositive program for centered=True. Use the default method='auto'"
        )
    # The approximation is an inner one and bounds nothing from above. The two-point form does.
    proof = search.solve(problem)
    point, _ = solve_program(problem)
    return SolverResult(policy_from(mdp, point), proof.upper_bound, "reference-sdp")


def solve_program(problem: Problem[MomentSet]) -> tuple[Array, float]:
    """Return the solver's own occupancy and objective."""
    mdp, form = problem.mdp, problem.ambiguity.two_point_form(problem.epsilon)
    size = len(form.mean)
    size_unit = float(np.sqrt(form.mean**2 + form.covariance.variances).mean()) or 1.0
    unit = float(np.sqrt(form.covariance.variances.mean())) or size_unit
    covariance = form.covariance.scaled(1 / unit)
    # The quadratic is written in z = (R − μ)/unit. In R itself, μμᵀ swamps Σ and costs digits.
    to_rewards = np.eye(size + 1) / size_unit * unit
    to_rewards[:, size] = np.append(form.mean / size_unit, 1)
    occupancy, flow = occupancy_variable(problem.mdp)
    margin, height = cp.Variable(), cp.Variable(nonneg=True)
    matrix = cp.Variable((size + 1, size + 1), symmetric=True)
    quadratic, linear, constant = matrix[:size, :size], 2 * matrix[:size, size], matrix[size, size]

    expectation = form.scale * cp.sum(cp.multiply(covariance.toarray(), quadratic)) + constant
    if form.mean_bound:
        expectation += math.sqrt(form.mean_bound) * cp.norm(covariance.root().T @ linear)
    half = cp.reshape(psi_expression(mdp, occupancy) / 2, (size, 1), order="C")
    corner = cp.reshape(margin - height, (1, 1), order="C")
    failing = matrix + cp.bmat([[np.zeros((size, size)), half], [half.T, corner]])

    constraints = [flow, expectation <= problem.epsilon * height]
    for copositive in (matrix, failing):
        entrywise = cp.Variable(matrix.shape, symmetric=True)
        constraints += [entrywise >= 0, copositive - to_rewards.T @ entrywise @ to_rewards >> 0]
    if not isinstance(problem.ambiguity, KnownMoments):
        constraints.append(quadratic >> 0)
    threshold = problem.centres / unit @ occupancy - margin
    if not maximise(threshold, constraints):
        return np.zeros(mdp.n_pairs), math.nan
    return occupancy.value, float(threshold.value) * unit
