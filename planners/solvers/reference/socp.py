"""The paper's second-order cone program: maximise y with μᵀρ − κ‖Σ^½ρ‖ ≥ y."""

import cvxpy as cp
import numpy as np

from planners.ambiguity.cone import ConeSet
from planners.solvers.conic_level import convex_kappa
from planners.solvers.occupancies import result_from
from planners.solvers.problem import Problem, SolverResult
from planners.solvers.reference.modelling import maximise, occupancy_variable


def solve(problem: Problem[ConeSet]) -> SolverResult:
    mdp, cone, kappa = problem.mdp, problem.ambiguity, convex_kappa(problem)
    # Unscaled, the solver's tolerances swamp the occupancies of a large MDP.
    occupancy, flow = occupancy_variable(mdp, total=mdp.n_states)
    threshold = cp.Variable()
    root = cone.covariance.root().T * (kappa / problem.unit)
    promise = cp.SOC(cone.mean / problem.unit @ occupancy - threshold, root @ occupancy)
    if not maximise(threshold, [flow, promise]):
        return result_from(problem, np.zeros(mdp.n_pairs), cone.mean, "reference-socp")
    dual = np.ravel(promise.dual_value[1])
    # Inside the unit ball, it is a worst case whatever the solver's accuracy.
    reward = cone.mean + kappa * cone.covariance.from_latent(dual / max(np.linalg.norm(dual), 1))
    return result_from(problem, occupancy.value, reward, "reference-socp")
