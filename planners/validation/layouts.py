"""The ways in which transitions and rewards are written down, turned into one."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from planners.arrays import Array, Indices, MatrixLike
from planners.validation import checks
from planners.validation.labels import NO_REWARDS_BY_STEP, axis_labels, is_pandas
from planners.validation.matching import order_on_axis
from planners.validation.sizes import require_size

#: The label of a state that is added to absorb the episodes that have ended.
TERMINAL = "<terminal>"


def unlabelled_array(name: str, value: object) -> Array:
    """An array for a model without labels. A pandas axis that is numbered from 0 is sorted."""
    array = checks.real_array(name, value)
    for axis, index in enumerate(value.axes if is_pandas(value) else []):
        order = order_on_axis(range(len(index)), axis_labels(index), name)
        if order is not None:
            array = array.take(order, axis)
    return array


def by_pair(name: str, by_action: Iterable[MatrixLike]) -> sparse.csr_array:
    """(S·A, S), from pymdptoolbox's (A, S, S) array or its list of one matrix an action."""
    expected = f"{name} must be (A, S, S), or a list of one (S, S) matrix an action"
    try:
        blocks = [
            sparse.csr_array(
                block if sparse.issparse(block) else unlabelled_array("a matrix", block),
                dtype=np.float64,
            )
            for block in by_action
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}: {error}") from None
    shapes = sorted({block.shape for block in blocks})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise ValueError(f"{expected}; got matrices of shapes {shapes}")
    stacked = sparse.vstack(blocks, format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(blocks), -1).T.ravel()]


def rewards_by_move(rewards: Any, transitions: sparse.csr_array) -> tuple[Array, Array]:
    """What each stored entry of ``transitions`` pays, and each pair's mean (S·A,).

    ``rewards`` are on states, on pairs or on moves, in pymdptoolbox's layouts.
    """
    n_pairs, n_states = transitions.shape
    n_actions = n_pairs // n_states
    pairs, targets = transitions.tocoo().coords
    expected = f"rewards must be (S,), (S, A) or (A, S, S), with S = {n_states} and A = {n_actions}"
    is_list = isinstance(rewards, list | tuple) or getattr(rewards, "dtype", None) == np.dtype("O")
    if not (is_list and any(sparse.issparse(x) or (is_pandas(x) and x.ndim == 2) for x in rewards)):
        rewards = rewards.toarray() if sparse.issparse(rewards) else rewards
        rewards = checks.real_array("rewards", rewards)
        if rewards.shape == (n_states,):
            rewards = np.repeat(rewards, n_actions)
        if rewards.shape in ((n_states, n_actions), (n_pairs,)):
            return rewards.ravel()[pairs], rewards.flatten()
        if rewards.shape != (n_actions, n_states, n_states):
            hint = f". If they are (T, S, A): {NO_REWARDS_BY_STEP}" if rewards.ndim == 3 else ""
            raise ValueError(f"{expected}; got {rewards.shape}{hint}")
    table = by_pair("rewards", rewards)
    if table.shape != transitions.shape:
        raise ValueError(expected)
    # Only the moves that can happen are read, so that the others may hold anything.
    paid = table[pairs, targets]
    return paid, np.asarray(np.bincount(pairs, transitions.data * paid, n_pairs), float)


def from_listed_pairs(
    rewards: ArrayLike, moves: MatrixLike, states: ArrayLike | None, actions: ArrayLike | None
) -> tuple[Array, sparse.coo_array]:
    """(S, A) rewards and (S·A, S) transitions, from QuantEcon's list of the pairs on offer."""
    rewards = checks.real_array("R", rewards)
    moves = sparse.coo_array(checks.real_matrix("Q", moves))
    states, actions = np.asarray(states), np.asarray(actions)
    shapes = {each.shape for each in (rewards, states, actions)} | {moves.shape[:-1]}
    if len(shapes) > 1 or rewards.ndim != 1 or {states.dtype.kind, actions.dtype.kind} - set("iu"):
        raise ValueError(
            "with s_indices and a_indices, which are whole numbers, all three and Q need one "
            "entry or row for each pair on offer"
        )
    n_states, n_actions = moves.shape[1], int(actions.max()) + 1
    require_size(n_states, n_actions, "Number the actions from 0, without gaps")
    pairs = states.astype(np.intp) * n_actions + actions.astype(np.intp)
    is_inside = min(states.min(), actions.min()) >= 0 and states.max() < n_states
    if not is_inside or len(np.unique(pairs)) < len(pairs):
        raise ValueError(f"each pair must be listed once, with a state from 0 to {n_states - 1}")
    table = np.full(n_states * n_actions, -np.inf)
    table[pairs] = rewards
    entries = moves.data, (pairs[moves.row], moves.col)
    return table.reshape(n_states, -1), sparse.coo_array(entries, (len(table), n_states))


def pair_matrix(transitions: MatrixLike) -> sparse.csr_array:
    """A private (S·A, S) CSR copy."""
    if not isinstance(transitions, sparse.sparray | sparse.spmatrix):
        transitions = checks.real_array("transitions", transitions)
    shape = transitions.shape
    if len(shape) == 3 and shape[0] == shape[2] and min(shape) > 0:
        transitions = transitions.reshape(shape[0] * shape[1], shape[2])
    elif len(shape) != 2 or min(shape) == 0 or shape[0] % shape[1]:
        hint = "; for (A, S, S) use MDP.from_mdptoolbox" if len(shape) == 3 else ""
        raise ValueError(f"transitions must have shape (S, A, S) or (S*A, S), got {shape}{hint}")
    n_pairs, n_states = transitions.shape
    require_size(n_states, n_pairs // n_states)
    matrix = sparse.csr_array(transitions, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    if max(matrix.nnz, matrix.shape[0]) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def expected_rewards(pairs: Indices, chances: Array, rewards: Array, n_pairs: int) -> Array:
    """Each pair's mean over its listed transitions; zero for a pair with none."""
    sums = np.bincount(pairs, chances, n_pairs)
    return np.bincount(pairs, chances * rewards, n_pairs) / np.where(sums > 0, sums, 1)
