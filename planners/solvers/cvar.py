"""The linear program that maximises sample CVaR (Rockafellar and Uryasev, 2000)."""

import numpy as np

from planners.ambiguity.cvar import SampleCVaR
from planners.ambiguity.transport import tail_mass
from planners.arrays import Array
from planners.solvers.occupancies import answer_from, occupancy_program
from planners.solvers.policy_iteration import best_response
from planners.solvers.problem import Answer, Problem


def solve(problem: Problem[SampleCVaR]) -> Answer:
    samples = problem.ambiguity.samples
    n_samples = len(samples)
    mass = tail_mass(n_samples, problem.epsilon)
    # CVaR is at most the mean, which gives a bound in case the program does not fit in the time.
    neutral = best_response(
        problem.mdp, samples.mean(axis=0), problem.unit / 100, problem.deadline, problem.start, 5
    )
    problem.report(-np.inf, neutral.bound)
    program = occupancy_program(problem)
    program.add_variables(level=1, shortfall=n_samples)
    program.nonnegative(np.zeros(n_samples), shortfall=1)
    rows = program.nonnegative(
        np.zeros(n_samples),
        occupancy=samples / problem.unit,
        level=-np.ones((n_samples, 1)),
        shortfall=1,
    )
    solution = program.maximise(problem.seconds_left, level=mass, shortfall=-1)
    reward = tail_shares(solution.dual[rows], mass) @ samples / mass
    return answer_from(problem, solution.primal["occupancy"], reward, "linear-program")


def tail_shares(shares: Array, mass: float) -> Array:
    """Approximate duals made feasible: in [0, 1] and summing to ``mass`` along the last axis."""
    shares = np.clip(np.nan_to_num(shares), 0, 1)
    total = shares.sum(axis=-1, keepdims=True)
    room = np.maximum(shares.shape[-1] - total, 1e-300)
    raised = shares + (1 - shares) * (np.maximum(mass - total, 0) / room)
    return raised * (mass / np.maximum(total, mass))
