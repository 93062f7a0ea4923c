"""Where episodes end, and whether every policy ends them. Transitions are (S·A, S) here."""

import numpy as np
import scipy
from scipy import sparse

from planners.arrays import Indices, Mask


def sure_successors(transitions: sparse.csr_array, available: Mask) -> Indices:
    """Return for each state the one that all its actions surely lead to, or −1."""
    is_sure = np.diff(transitions.indptr) == 1
    targets = np.full(available.size, -1)
    targets[is_sure] = transitions.indices[transitions.indptr[:-1][is_sure]]
    table = targets.reshape(available.shape)
    lowest = table.min(axis=1, where=available, initial=len(available))
    return np.where(lowest == table.max(axis=1, where=available, initial=-1), lowest, -1)


def lasting_pairs(transitions: sparse.csr_array, allowed: Mask) -> Mask:
    """Return the (S, A) ``allowed`` pairs from which such pairs can surely be played for ever.

    They remain when we keep dropping those that may lead to a state with no pair left.
    """
    staying, n_actions = allowed.flatten(), allowed.shape[1]
    table = staying.reshape(allowed.shape)
    dropped = np.flatnonzero(~table.any(axis=1))
    arrivals = sparse.csr_array(transitions.T)
    while dropped.size:
        leaving = arrivals[dropped].indices
        touched = np.unique(leaving[staying[leaving]] // n_actions)
        staying[leaving] = False
        dropped = touched[~table[touched].any(axis=1)]
    return table


def endless_loop(transitions: sparse.csr_array, allowed: Mask) -> Indices:
    """Return ``allowed`` pairs that can be played for ever, one a state, or none if none can."""
    table = lasting_pairs(transitions, allowed)
    states = np.flatnonzero(table.any(axis=1))
    pairs = states * allowed.shape[1] + table[states].argmax(axis=1)
    return pairs[_recurrent_class(transitions[pairs][:, states])] if pairs.size else pairs


def _recurrent_class(chain: sparse.csr_array) -> Mask:
    _, classes = scipy.sparse.csgraph.connected_components(chain, connection="strong")
    sources, targets = (classes[each] for each in chain.nonzero())
    return classes == np.setdiff1d(classes, sources[sources != targets])[0]
