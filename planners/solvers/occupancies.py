"""The polytope of occupancies, and the way back from a solver's point to a policy."""

import numpy as np
from scipy import sparse

from planners.ambiguity.base import AmbiguitySet
from planners.arrays import Array, Mask
from planners.core.clock import require_time, seconds_left, time_limit
from planners.core.mdp import MDP
from planners.solvers.policy_iteration import StationaryResponse, policy_iteration
from planners.solvers.problem import Problem, SolverResult

# Granted beyond the deadline, since a program that used all the time would otherwise prove nothing.
_SECONDS_FOR_A_BOUND = 0.1
# An action is noise if it loses this share of the spread, and has this share of a state's visits.
_CLEAR_LOSS, _RARE = 1e-5, 1e-3


def flow_constraints(mdp: MDP) -> tuple[sparse.csr_array, Array]:
    """Return A and b such that ρ ≥ 0 is an occupancy exactly when Aρ = b.

    Each unavailable pair adds a row that holds it at zero.
    """
    pairs = np.arange(mdp.n_pairs)
    leaving = sparse.csr_array((np.ones(mdp.n_pairs), (pairs // mdp.n_actions, pairs)))
    matrix = leaving - mdp.discount * mdp.transitions.T
    closed = np.flatnonzero(~mdp.available)
    if closed.size:
        matrix = sparse.vstack([matrix, sparse.eye_array(mdp.n_pairs, format="csr")[closed]])
    source = np.append((1 - mdp.discount) * mdp.initial, np.zeros(len(closed)))
    return sparse.csr_array(matrix), source


def playable(mdp: MDP) -> Mask:
    """Return the pairs to which some policy gives weight: (S, A), or (T, S, A) under a horizon."""
    if mdp.horizon is None:
        return mdp.available & (mdp.reachable if mdp.discount else mdp.initial > 0)[:, None]
    table, is_reached = (
        np.broadcast_to(mdp.allowed, (mdp.horizon, *mdp.shape)).copy(),
        mdp.initial > 0,
    )
    for pairs in table:
        require_time()
        pairs &= is_reached[:, None]
        is_reached = pairs.ravel() @ mdp.operator > 0
    return table


def policy_from(
    mdp: MDP, occupancy: Array, fallback: Array | None = None, negligible: float = 1e-15
) -> Array:
    """Return the policy behind an approximate occupancy.

    States with a ``negligible`` share of the mean visits get ``fallback``, by default uniform.
    """
    table = np.maximum(occupancy.reshape(mdp.shape), 0) * mdp.available
    visits = table @ np.ones(mdp.n_actions)
    unvisited = visits <= negligible * visits.mean()
    if unvisited.any():
        table[unvisited] = (mdp.available if fallback is None else fallback)[unvisited]
        visits = table @ np.ones(mdp.n_actions)
    return table / visits[:, None]


def without_noise(
    problem: Problem[AmbiguitySet], point: Array, response: StationaryResponse
) -> Array:
    """Return the policy of an interior-point solution, whose unused actions are only nearly zero.

    Actions that are both rare and clearly worse under the worst-case reward are dropped, unless
    that costs more than a sliver of the tolerance. Barely visited states get the greedy action.
    """
    mdp, greedy = problem.mdp, response.policy()
    raw = policy_from(mdp, point, greedy)
    occupancy = mdp.unchecked_occupancy(raw)
    loss = -response.advantages.ravel() / problem.scale(occupancy)
    noise = (loss > _CLEAR_LOSS) & (occupancy * mdp.n_states < np.minimum(loss, _RARE))
    if not occupancy[noise].any():
        return policy_from(mdp, occupancy, greedy)
    clean = policy_from(mdp, np.where(noise, 0, occupancy), greedy)
    floor = problem.guarantee(occupancy) - problem.target_gap(occupancy) / 10
    return clean if problem.guarantee(mdp.unchecked_occupancy(clean)) >= floor else raw


def result_from(
    problem: Problem[AmbiguitySet], point: Array, worst_reward: Array, method: str
) -> SolverResult:
    """Turn a primal point and the pairs' rewards in some attack into a policy and a bound."""
    accuracy = problem.tolerance * problem.unit / 100
    likeliest = policy_from(problem.mdp, point).argmax(axis=1)
    with time_limit(seconds_left() + _SECONDS_FOR_A_BOUND):
        response = policy_iteration(problem.mdp, worst_reward, accuracy, likeliest)
    policy = without_noise(problem, point, response) if point.any() else response.policy()
    return SolverResult(policy, response.bound, method)
