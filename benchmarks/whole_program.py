"""A plan as one plain program in cvxpy, which is the peer of constrained plans."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.harness import processor_time, timed
from planners import MDP, AmbiguitySet, Constraint, SampleCVaR


def _occupancy(mdp: MDP) -> tuple[cp.Expression, list[cp.Constraint]]:
    """S times the occupancy, which suits the solvers' tolerances, and its constraints."""
    leaving = sparse.kron(sparse.eye(mdp.n_states), np.ones((1, mdp.n_actions)), format="csr")
    total, source = cp.Variable(mdp.n_pairs), mdp.n_states * mdp.initial
    if mdp.horizon is None:
        kept = ~mdp.absorbing if mdp.discount == 1 else np.ones(mdp.n_states, dtype=bool)
        flows = (leaving - mdp.discount * mdp.transitions.T)[kept] @ total
        rows = [total >= 0, flows == mdp.criterion.scale * source[kept]]
        return total, rows if kept.all() else [*rows, leaving[~kept] @ total == 0]
    steps = mdp.horizon
    flows = sparse.kron(sparse.eye(steps), leaving)
    flows -= sparse.kron(sparse.eye(steps, k=-1), mdp.transitions.T)
    by_step = cp.Variable(steps * mdp.n_pairs, nonneg=True)
    summing = sparse.kron(mdp.criterion.weights(steps)[None], sparse.eye(mdp.n_pairs))
    source = np.pad(source, (0, (steps - 1) * mdp.n_states))
    return total, [flows @ by_step == source, total == summing @ by_step]


def _promise(ambiguity: AmbiguitySet, psi: cp.Expression, epsilon: float) -> cp.Expression:
    if isinstance(ambiguity, SampleCVaR):
        edge, samples = cp.Variable(), ambiguity.samples
        return edge - cp.sum(cp.pos(edge - samples @ psi)) / (epsilon * len(samples))
    if not ambiguity.kappa(epsilon):
        return ambiguity.mean @ psi
    deviation = cp.norm(ambiguity.covariance.root().T @ psi)
    return ambiguity.mean @ psi - ambiguity.kappa(epsilon) * deviation


def solve(
    mdp: MDP, ambiguity: AmbiguitySet, costs: Sequence[Constraint], time_limit: float = 600
) -> tuple[float, float]:
    """The solver's own processor time, without cvxpy's, and the promise at ε = 0.1.

    The solver is HiGHS for CVaR, and otherwise Clarabel. The promise is NaN if time ran out.
    """
    occupancy, rows = _occupancy(mdp)
    for cost in costs:
        level = -_promise(cost.ambiguity, -occupancy, cost.epsilon)
        rows.append(level <= mdp.n_states * cost.at_most)
    program = cp.Problem(cp.Maximize(_promise(ambiguity, occupancy, 0.1)), rows)
    solver = cp.HIGHS if isinstance(ambiguity, SampleCVaR) else cp.CLARABEL
    options = {"time_limit": float(time_limit)}
    with np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zero.
        data, chain, inverse = program.get_problem_data(solver, solver_opts=options)
    seconds, found = timed(
        lambda: chain.solve_via_data(program, data, solver_opts=options), processor_time
    )
    solution = chain.invert(found, inverse)
    is_solved = solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return seconds, solution.opt_val / mdp.n_states if is_solved else np.nan
