"""Tests of played steps against the outcomes that an MDP lists."""

import numpy as np
import scipy
from scipy import sparse

from planners import MDP
from planners.arrays import Array, Indices
from planners.core.outcomes import Outcomes  # Older pickles look for it in this module.

# The chance that a true table is rejected by one of the tests of frequencies.
_FALSE_ALARM = 1e-9
# Rewards may have passed through float32.
_REWARD_TOLERANCE = 1e-6


def outcomes_of(mdp: MDP) -> Outcomes:
    """The MDP's outcomes. If its rewards depend on the pair alone, those are its transitions."""
    if mdp.outcomes is not None:
        return mdp.outcomes
    moves = sparse.coo_array(mdp.transitions)
    pairs, next_states = (each.astype(np.intp) for each in moves.coords)
    return Outcomes(pairs, next_states, moves.data, np.zeros(moves.nnz))


def wrong_reward(
    mdp: MDP, pairs: Indices, next_states: Indices, rewards: Array, means: Array
) -> str:
    """A played reward that the table cannot explain, in words. Empty if there is none.

    ``means`` are the played pairs' rewards by the table.
    """
    outcomes, deviations = outcomes_of(mdp), rewards - means
    is_listed = np.zeros(len(pairs), dtype=bool)
    allowed = _REWARD_TOLERANCE * (np.abs(rewards) + np.abs(means))
    for pair, next_state in set(zip(pairs.tolist(), next_states.tolist(), strict=True)):
        rows = slice(*np.searchsorted(outcomes.pairs, [pair, pair + 1]))
        listed = outcomes.deviations[rows][outcomes.next_states[rows] == next_state]
        steps = np.flatnonzero((pairs == pair) & (next_states == next_state))
        misses = deviations[steps, None] - listed
        is_listed[steps] = np.any(np.abs(misses) <= allowed[steps, None], axis=1)
    if is_listed.all():
        return ""
    step = int(is_listed.argmin())
    return f"{mdp.describe_pair(int(pairs[step]))} paid {rewards[step]:g}, which is not listed"


def wrong_start(initial: Array, starts: Indices) -> str:
    """How these start states refute a start distribution. Empty if they do not."""
    counts = np.bincount(starts, minlength=len(initial))
    state = _least_likely(counts, len(starts), initial)
    if state is None:
        return ""
    return (
        f"{counts[state]:,} of {len(starts):,} episodes began in state {state}, whose probability "
        f"should be {initial[state]:.3g}"
    )


def wrong_move(mdp: MDP, pairs: Indices, next_states: Indices) -> str:
    """How these steps refute an MDP's transitions. Empty if they do not."""
    visits = np.bincount(pairs, minlength=mdp.n_pairs)
    counts = sparse.csr_array((np.ones(len(pairs)), (pairs, next_states)), mdp.transitions.shape)
    rows, columns = (counts + mdp.transitions * (visits[:, None] > 0)).nonzero()
    seen, stated = counts[rows, columns], mdp.transitions[rows, columns]
    cell = _least_likely(seen, visits[rows], stated)
    if cell is None:
        return ""
    return (
        f"{mdp.describe_pair(int(rows[cell]))} led to {mdp.state_labels[columns[cell]]} in "
        f"{seen[cell]:,.0f} of {visits[rows[cell]]:,} steps, where the table has {stated[cell]:.3g}"
    )


def _least_likely(counts: Array | Indices, trials: Indices | int, chances: Array) -> int | None:
    """The binomial count that is furthest out in a tail, if that is too far to be chance."""
    counts, chances = counts.astype(int), np.clip(chances, 0, 1)
    at_most = scipy.special.bdtr(counts, trials, chances)
    at_least = scipy.special.bdtr(trials - counts, trials, 1 - chances)
    tails = np.minimum(at_most, at_least)
    return int(tails.argmin()) if tails.min() < _FALSE_ALARM / (2 * len(tails)) else None
