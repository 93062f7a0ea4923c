"""The cone program in Clarabel, for the instances on which columns converge slowly."""

import numpy as np

from planners.ambiguity.cone import ConeSet
from planners.arrays import Array
from planners.solvers.occupancies import answer_from, occupancy_program
from planners.solvers.problem import Answer, Problem


def fits(problem: Problem[ConeSet]) -> bool:
    """Whether the program fits in memory."""
    return problem.mdp.n_pairs <= 200_000 and problem.ambiguity.covariance.factors.size <= 2e7


def is_cheap(problem: Problem[ConeSet]) -> bool:
    """Whether the covariance adds little to the cost of a factorisation."""
    return fits(problem) and problem.ambiguity.covariance.factors.size <= 200 * problem.mdp.n_pairs


def solve(problem: Problem[ConeSet], kappa: float) -> Answer:
    cone = problem.ambiguity
    program = occupancy_program(problem)
    program.add_variables(risk=1)
    root = cone.covariance.root().T * (kappa / problem.unit)
    rows = program.norm_at_most("risk", np.zeros(root.shape[0]), occupancy=root)
    solution = program.maximise(problem.seconds_left, occupancy=cone.mean / problem.unit, risk=-1)
    reward = reward_from_dual(cone, kappa, solution.dual[rows])
    return answer_from(problem, solution.primal["occupancy"], reward, "interior-point")


def reward_from_dual(cone: ConeSet, kappa: float, dual: Array) -> Array:
    """μ + κLu, with the cone constraint's dual u pulled into the unit ball."""
    return cone.mean + kappa * cone.covariance.from_latent(
        dual / np.maximum(np.linalg.norm(dual), 1)
    )
