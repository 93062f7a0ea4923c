"""MDPs as whole arrays: ours, pymdptoolbox's, QuantEcon's or ICU-Sepsis's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drccmdp_gym.io import termination
from drccmdp_gym.io.sources import Source
from drccmdp_gym.io.unread import Refusal, report_unread
from planners import MDP
from planners.arrays import Array, Mask
from planners.validation.labels import NO_REWARDS_BY_STEP
from planners.validation.layouts import rewards_by_move
from planners.validation.matching import letters

#: The names of the transitions and the rewards, and the arrays that may come with them. The names
#: tell the layouts apart, since the shapes may not.
_LAYOUTS = {
    ("transitions", "rewards"): ("initial", "available"),
    ("P", "R"): ("initial", "available"),
    ("Q", "R"): ("initial", "s_indices", "a_indices"),
    ("tx_mat", "r_mat"): ("d_0",),
}


def read(source: Source, refusals: Sequence[Refusal]) -> tuple[MDP, Array]:
    """The MDP in an ``.npz``, with a placeholder for its discount, and its mean rewards (S·A,)."""
    arrays, discount = source.arrays, termination.PLACEHOLDER_DISCOUNT
    names = next((names for names in _LAYOUTS if set(names) <= arrays.keys()), None)
    if names is None:
        raise ValueError(
            f"{source.name} needs the arrays transitions (S, A, S) and rewards, or pymdptoolbox's "
            "P and R, or QuantEcon's Q and R, or ICU-Sepsis's tx_mat and r_mat. It has "
            f"{', '.join(arrays)}"
        )
    options: dict[str, Any] = {key: arrays[key][()] for key in _LAYOUTS[names] if key in arrays}
    flags = {
        kind: key
        for kind, keys in termination.COLUMNS.items()
        for key in arrays
        if letters(key) in keys
    }
    used = (arrays[key] for key in (*names, *options, *flags.values()))
    report_unread(source.name, source.arrays_beside(*used), refusals)
    if "d_0" in options:
        options["initial"] = options.pop("d_0")

    transitions, rewards = (arrays[name] for name in names)
    if names[0] == "Q":
        mdp, mean = MDP.from_quantecon(rewards, transitions, discount, **options)
        paid = mean[mdp.transitions.tocoo().row]
    else:
        if names[0] == "P":
            mdp = MDP.from_mdptoolbox(transitions, discount, **options)
        else:
            mdp = MDP(transitions, discount, **options)
            rewards = _by_action(f"{source.name}: {names[1]}", rewards, mdp)
        _, mean = rewards_by_move(rewards, mdp.transitions)
        mdp = mdp.replaced(available=mdp.available.ravel() & ~np.isneginf(mean))
        paid, mean = rewards_by_move(rewards, mdp.transitions)
        mean = mdp.pair_space.vector(names[1], np.where(mdp.available.ravel(), mean, 0))

    marked = {
        kind: _marked_transitions(source, key, mdp, is_by_action=names[0] == "P")
        for kind, key in flags.items()
    }
    ends = termination.terminated_of(marked, mdp.transitions.nnz)
    return termination.with_outcomes(mdp, mean, mdp.transitions.tocoo(), paid, ends)


def _by_action(name: str, rewards: NDArray, mdp: MDP) -> NDArray:
    """(S, A, S) rewards as pymdptoolbox's (A, S, S). Those with fewer axes stay as they are."""
    if rewards.ndim != 3:
        return rewards
    if rewards.shape != (*mdp.shape, mdp.n_states):
        raise ValueError(
            f"{name} must be (S, A) or (S, A, S), with (S, A) = {mdp.shape}; got {rewards.shape}. "
            f"If it is (T, S, A): {NO_REWARDS_BY_STEP}"
        )
    return rewards.swapaxes(0, 1)


def _marked_transitions(source: Source, key: str, mdp: MDP, is_by_action: bool) -> Mask:
    """A flag for each stored transition, from flags on next states, on pairs or on transitions."""
    flags: NDArray = source.arrays[key]
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{source.name}: {key} must hold true and false, or 1 and 0")
    pairs, targets = mdp.transitions.tocoo().coords
    if "s_indices" in source.arrays:
        raise ValueError(
            f"{source.name}: {key} cannot be read beside s_indices. Save Q as (S, A, S), or the "
            "MDP as a table with a column terminated"
        )
    if flags.shape == (mdp.n_states,):
        return flags[targets] == 1
    if flags.shape in (mdp.shape, (mdp.n_pairs,)):
        return flags.ravel()[pairs] == 1
    if flags.ndim == 3 and is_by_action:
        flags = flags.swapaxes(0, 1)
    if flags.shape not in ((*mdp.shape, mdp.n_states), mdp.transitions.shape):
        raise ValueError(
            f"{source.name}: {key} must be (S,) for the states that end an episode, (S, A), or "
            f"shaped like the transitions; got {source.arrays[key].shape}"
        )
    return flags.reshape(mdp.transitions.shape)[pairs, targets] == 1
