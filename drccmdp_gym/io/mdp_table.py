"""MDPs as a table with a row for each transition, as CRAAM and MDPs.jl write them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from drccmdp_gym.io import mdp_arrays, termination
from drccmdp_gym.io.ids import ACTION, NEXT_STATE, PROBABILITY, REWARD, STATE, own_ids, spellings
from drccmdp_gym.io.sheet import Sheet
from drccmdp_gym.io.sources import Source
from drccmdp_gym.io.unread import TERMINAL_REWARDS, Refusal, report_unread
from planners import MDP, Criterion
from planners.arrays import Array, Mask
from planners.validation import checks
from planners.validation.labels import NO_REWARDS_BY_STEP
from planners.validation.layouts import expected_rewards
from planners.validation.matching import Label, as_label, letters
from planners.validation.sizes import require_size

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
_STEP = spellings("step time timestep stage period epoch t")


def read(
    source: Source, outcome: Label | None, criterion: Criterion, has_start: bool
) -> tuple[MDP, Array]:
    """The MDP in ``source``, with a placeholder for its discount, and its mean rewards (S·A,).

    The file may not contradict the ``criterion``, nor hold a start that is not read, unless the
    caller ``has_start``.
    """
    refusals = _refusals(criterion, has_start)
    if any(array.ndim > 1 and array.shape[1:] != (1,) for array in source.arrays.values()):
        if outcome is not None:
            raise ValueError(f"{source.name} has no idoutcome column to pick an outcome from")
        return mdp_arrays.read(source, refusals)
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

    ends = _terminated(sheet, frame, sheet.head[line], at, refusals)
    # Where an episode ends, the next state does not count, and needs no rows of its own.
    moves = termination.staying_put(frame, at, ends)
    (sources, targets), states = own_ids(sheet, moves, at, "state", "next state")
    (choices,), actions = own_ids(sheet, frame, at, "action")
    n_pairs = len(states) * len(actions)
    require_size(
        len(states), len(actions), f"Use the same action ids in each state of {sheet.name}"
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
    try:
        checks.unit_sums(np.where(sums > 0, sums, 1), lengths, describe)
    except ValueError as error:
        if _STEP.isdisjoint(map(letters, sheet.head[line])):
            raise
        raise ValueError(f"{error}. If each step has its own rows: {NO_REWARDS_BY_STEP}") from None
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


def _refusals(criterion: Criterion, has_start: bool) -> list[Refusal]:
    """The columns and arrays that an MDP's file may have, and that may not be left out."""
    refusals = [
        TERMINAL_REWARDS,
        Refusal(
            spellings("cost penalty") | {"penalties"},
            "only the rewards are read. Subtract it from them or, to limit it, give it to a "
            "Constraint (--cost-samples)",
            neutral=0,
        ),
        Refusal(
            spellings("weight"), "rows count by their probabilities alone. Multiply those by it"
        ),
        Refusal(
            spellings("available allowed feasible mask") | {"actionmask"},
            "it is not read here. Give an unavailable action a reward of -inf",
        ),
        Refusal(
            spellings("discount discountfactor gamma beta"),
            f"it is not the discount that was given, {criterion.discount:g}. Give the file's, "
            "which must be one number",
            neutral=criterion.discount,
        ),
        Refusal(
            spellings("horizon"),
            "it is not the horizon that was given. Give the file's as horizon= (--horizon)",
            neutral=criterion.horizon or math.inf,
        ),
    ]
    if not has_start:
        starts = spellings("initial start") | {"d0", "mu0", "p0", "initialstatedistrib"}
        starts |= spellings("state distribution probability prob", "initial start")
        cure = "the start would be uniform. Give it as initial= (--initial)"
        refusals.append(Refusal(starts, cure, neutral=math.nan))
    return refusals


def _terminated(
    sheet: Sheet,
    frame: pd.DataFrame,
    header: list[str],
    at: dict[str, int],
    refusals: Sequence[Refusal],
) -> Mask:
    """The rows that end an episode. With that, it is known which columns are not read."""
    at, advice = dict(at), {}
    for name in termination.COLUMNS:
        if name in at and not any(sheet.count_flags(frame, at[name])):
            advice[header[at.pop(name)]] = (
                "To end episodes, it must hold true and false, or 1 and 0"
            )
    advice |= termination.advice_on_flags(sheet, frame, header, at)
    report_unread(sheet.name, sheet.unread(header, frame, at.values()), refusals, advice)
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
