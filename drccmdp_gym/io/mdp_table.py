"""MDPs as a table with a row for each transition, as CRAAM and MDPs.jl write them."""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse

from drccmdp_gym.io import mdp_arrays, termination
from drccmdp_gym.io.ids import ACTION, NEXT_STATE, PROBABILITY, REWARD, STATE, own_ids
from drccmdp_gym.io.sheet import Sheet
from drccmdp_gym.io.sources import Source
from planners import MDP
from planners.arrays import Array, Mask
from planners.core.mdp import MAX_PAIRS
from planners.validation import checks
from planners.validation.layouts import expected_rewards
from planners.validation.matching import Label, as_label

_NEEDED = {
    "state": STATE,
    "action": ACTION,
    "next state": NEXT_STATE,
    "probability": PROBABILITY,
    "reward": REWARD,
}
_OPTIONAL = {"idoutcome": {"idoutcome", "outcome"}, **termination.COLUMNS}
# One, and as much as rounding may add.
_HIGHEST_PROBABILITY = 1.005


def read(source: Source, outcome: Label | None) -> tuple[MDP, Array]:
    """The MDP in ``source``, with a placeholder for its discount, and its mean rewards (S·A,)."""
    if any(array.ndim > 1 and array.shape[1:] != (1,) for array in source.arrays.values()):
        if outcome is not None:
            raise ValueError(f"{source.name} has no idoutcome column to pick an outcome from")
        return mdp_arrays.read(source)
    sheet = source.sheet(lambda sheet: sheet.has(_NEEDED))
    line, at = sheet.header(_NEEDED, _OPTIONAL)
    ids = [place for name, place in at.items() if name not in ("probability", "reward")]
    frame = sheet.rows(line + 1, len(sheet.head[line]), ids)
    frame = _one_outcome(sheet, frame, at.get("idoutcome"), outcome)
    columns = {at[name]: name for name in ("probability", "reward")}
    chances, rewards = sheet.numbers(frame, columns, bans=at["reward"]).T
    if (wrong := (chances < 0) | (chances > _HIGHEST_PROBABILITY)).any():
        row = wrong.argmax()
        raise sheet.error(frame.index[row], f"the probability {chances[row]:g} is not in [0, 1]")

    ends = _terminated(sheet, frame, sheet.head[line], at)
    # Where an episode ends, the next state does not count, and needs no rows of its own.
    moves = termination.staying_put(frame, at, ends)
    (sources, targets), states = own_ids(sheet, moves, at, "state", "next state")
    (choices,), actions = own_ids(sheet, frame, at, "action")
    n_pairs = len(states) * len(actions)
    if n_pairs > MAX_PAIRS:
        raise ValueError(
            f"{sheet.name}: {len(states):,} states and {len(actions):,} actions are over the limit "
            f"of {MAX_PAIRS:,} pairs. Use the same action ids in every state"
        )
    dead_ends = np.bincount(sources, minlength=len(states))[targets] == 0
    if dead_ends.any():
        row = dead_ends.argmax()
        raise sheet.error(
            frame.index[row],
            f"state {states[targets[row]]} has no rows of its own. Correct the id or, if the "
            "episode ends there, mark this row in a column terminated",
        )
    pairs = sources * len(actions) + choices
    # A reward of minus infinity bans its action.
    chances = np.where(np.isin(pairs, pairs[np.isneginf(rewards) & (chances > 0)]), 0, chances)
    rewards = np.where(np.isneginf(rewards), 0, rewards)
    sums, lengths = np.bincount(pairs, chances, n_pairs), np.bincount(pairs, minlength=n_pairs)

    def describe(pair: int) -> str:
        state, action = divmod(pair, len(actions))
        where = sheet.place(frame.index[np.argmax(pairs == pair)])
        return f"{where}: transitions from state {states[state]}, action {actions[action]}"

    # Some tools list an unavailable action with a probability of zero.
    checks.unit_sums(np.where(sums > 0, sums, 1), lengths, describe)
    transitions = sparse.coo_array((chances, (pairs, targets)), (n_pairs, len(states)))
    mdp = MDP(
        transitions,
        termination.PLACEHOLDER_DISCOUNT,
        available=sums > 0,
        state_labels=states,
        action_labels=actions,
    )
    mean = expected_rewards(pairs, chances, rewards, n_pairs)
    return termination.with_outcomes(mdp, mean, transitions, rewards, ends)


def _terminated(sheet: Sheet, frame: pd.DataFrame, header: list[str], at: dict[str, int]) -> Mask:
    """The rows that end an episode. A column with no true or false is about something else."""
    at = dict(at)
    for name in termination.COLUMNS:
        if name in at and not any(sheet.count_flags(frame, at[name])):
            warnings.warn(
                f"{sheet.name}: the column {header[at.pop(name)]} is not read. To end episodes, "
                "it must hold true and false, or 1 and 0",
                stacklevel=4,
            )
    termination.warn_of_unread_flags(sheet, frame, header, at)
    return termination.terminated_of(termination.read_flags(sheet, frame, at), len(frame))


def _one_outcome(
    sheet: Sheet, frame: pd.DataFrame, at: int | None, outcome: Label | None
) -> pd.DataFrame:
    """The rows of one model, where the column ``at`` tells several apart."""
    if at is None:
        if outcome is not None:
            raise ValueError(f"{sheet.name} has no idoutcome column to pick an outcome from")
        return frame
    (codes,), labels = own_ids(sheet, frame, {"idoutcome": at}, "idoutcome")
    if outcome is None and len(labels) == 1:
        return frame
    if as_label(str(outcome)) not in labels:
        raise ValueError(
            f"{sheet.name} holds {len(labels)} models, told apart by the column idoutcome "
            f"({labels[0]} to {labels[-1]}); pick one of them with outcome= (--outcome)"
        )
    return frame[codes == labels.index(as_label(str(outcome)))]
