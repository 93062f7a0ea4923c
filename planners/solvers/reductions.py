"""Other criteria as discounted MDPs with the same policies and the same returns.

Each reduction gives a discounted MDP and a matrix W ≥ 0. If ρ is a policy's normalised occupancy
there, then Wᵀρ is its occupancy here. So the pairs there pay W times the rewards here.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from planners.arrays import Array
from planners.core.features import FeatureMap
from planners.core.mdp import MDP
from planners.solvers.policy_iteration import MAX_ITERATIONS
from planners.solvers.problem import Floor, Problem, SetT, SolverResult

# Beyond this many steps, one step more is lost in the rounding of an episode's length.
_LONGEST_EPISODE = 1e12
# The most pairs and transitions of an MDP with a copy of each state for each step.
_MOST_PAIRS, _MOST_TRANSITIONS = 200_000, 5_000_000


def normalized(problem: Problem[SetT]) -> tuple[Problem[SetT], float]:
    """Return a problem whose occupancies sum to one, and the factor from its returns to these."""
    mdp, weights, factor = problem.mdp, None, 1.0
    if mdp.criterion.is_episodic:
        mdp, weights = _from_episodic(mdp)
    elif mdp.normalize:
        return problem, factor
    else:
        mdp, factor = mdp.normalized(), mdp.criterion.total_weight

    def moved(own: Problem) -> MDP:
        features = own.features if weights is None else _weighted(own.features, weights)
        return mdp.changed(feature_map=features)

    def report(value: float, bound: float) -> None:
        problem.report(factor * value, factor * bound)

    floors = tuple(
        Floor(replace(floor.problem, mdp=moved(floor.problem)), floor.limit / factor)
        for floor in problem.floors
    )
    return replace(problem, mdp=moved(problem), report=report, floors=floors), factor


def _from_episodic(mdp: MDP) -> tuple[MDP, sparse.csr_array]:
    """Return the Hoffman–Veinott transformation (Veinott, 1969) of a sum until termination.

    Take any μ > 0 on the ongoing states with Pμ ≤ γμ, such as the longest expected episode from
    each. Then P(s'|s, a) μ(s') / γμ(s) are probabilities, and what they lack leads to the end.
    """
    lengths = _longest_episodes(mdp)
    inverses = np.divide(1, lengths, out=np.zeros(mdp.n_states), where=mdp.ongoing)
    per_pair = np.repeat(inverses, mdp.n_actions)
    moves = sparse.diags_array(per_pair) @ mdp.transitions @ sparse.diags_array(lengths)
    staying = moves @ np.ones(mdp.n_states)
    discount = max(float(staying.max()), 0.5)  # Any higher one will do, and zero would not.
    end = sparse.eye_array(1, mdp.n_states, k=int(mdp.absorbing.argmax()))
    moves = moves / discount + sparse.csr_array(1 - staying[:, None] / discount) @ end
    starts = mdp.initial * lengths
    initial = starts / starts.sum() if starts.any() else mdp.initial
    weights = sparse.diags_array(starts.sum() / (1 - discount) * per_pair, format="csr")
    return MDP(moves, discount, initial, mdp.available), weights


def _longest_episodes(mdp: MDP) -> Array:
    """Return about the most steps that can be expected from each state, by policy iteration."""
    is_counted = mdp.available & mdp.ongoing[:, None]
    policy = is_counted / mdp.available.sum(axis=1, keepdims=True)
    lengths: Array = np.zeros(mdp.n_states)
    for _ in range(MAX_ITERATIONS):
        try:
            lengths = mdp.chain(policy).values(1.0 * mdp.ongoing, lengths, 0.01) * mdp.ongoing
        except (np.linalg.LinAlgError, RuntimeError):  # The system is singular to rounding.
            break
        if not (lengths[mdp.ongoing] > 0).all() or lengths.max() > _LONGEST_EPISODE:
            break
        later = np.where(is_counted, (mdp.operator @ lengths).reshape(mdp.shape), -np.inf)
        # The exact lengths fall by one a step. Half of that is enough.
        if np.all(later.max(axis=1) <= lengths - 0.5):
            return lengths
        policy = np.eye(mdp.n_actions)[later.argmax(axis=1)] * is_counted
    raise ValueError(
        f"every policy ends, but some take more than {_LONGEST_EPISODE:g} steps on average, which "
        "is too long to prove a bound with. Give a horizon, or a discount under 1"
    )


def fits_unrolled(mdp: MDP) -> bool:
    """Return whether an MDP with a horizon is small enough for a program over all its steps."""
    assert mdp.horizon is not None
    n_pairs, n_transitions = mdp.horizon * mdp.n_pairs, mdp.horizon * mdp.transitions.nnz
    return n_pairs <= _MOST_PAIRS and n_transitions <= _MOST_TRANSITIONS


def unrolled(mdp: MDP) -> MDP:
    """Return an MDP with a copy of each state for each step of the horizon, and then an end."""
    assert mdp.horizon is not None
    if not fits_unrolled(mdp):
        raise ValueError(
            f"a program over all steps takes at most {_MOST_PAIRS:,} pairs and "
            f"{_MOST_TRANSITIONS:,} transitions, with those of each step counted. Use the default "
            "method='auto', which scales"
        )
    n_steps, n_actions = mdp.horizon, mdp.n_actions
    onward = sparse.kron(sparse.eye_array(n_steps, k=1), mdp.transitions)
    onward = sparse.vstack([onward, sparse.csr_array((n_actions, onward.shape[1]))])
    ends = np.arange(onward.shape[0]) >= (n_steps - 1) * mdp.n_pairs
    moves = sparse.hstack([onward, sparse.csr_array(1.0 * ends[:, None])], format="csr")
    initial = np.pad(mdp.initial, (0, moves.shape[1] - mdp.n_states))
    allowed = np.broadcast_to(mdp.allowed, (n_steps, *mdp.shape)).reshape(-1, n_actions)
    available = np.vstack([allowed, np.arange(n_actions) == 0])
    discount = 1 - 1 / n_steps  # It weights all steps about alike.
    shares = (1 - discount) * discount ** np.arange(n_steps)
    weights = sparse.kron(
        (mdp.criterion.weights(n_steps) / shares)[:, None], sparse.eye_array(mdp.n_pairs)
    )
    weights = sparse.vstack([weights, sparse.csr_array((n_actions, mdp.n_pairs))], format="csr")
    discounted = MDP(moves, discount, initial, available)
    return discounted.changed(feature_map=_weighted(mdp.feature_map, sparse.csr_array(weights)))


def solve_unrolled(
    solve: Callable[[Problem[SetT]], SolverResult], problem: Problem[SetT]
) -> SolverResult:
    """Run a solver that needs stationary policies, on all the steps of a horizon at once."""
    mdp = problem.mdp
    whole = replace(problem, mdp=unrolled(mdp), start=None, dropped_floors=())
    found = solve(whole.over_pairs())
    return found._replace(policy=found.policy[:-1].reshape(-1, *mdp.shape))


def _weighted(features: FeatureMap, weights: sparse.csr_array) -> FeatureMap:
    matrix = weights if features.matrix is None else weights @ features.matrix
    return FeatureMap(matrix, None if features.known is None else weights @ features.known)
