"""MDPs in the CSV format of CRAAM and MDPs.jl."""

import re

import numpy as np
import pandas as pd
from scipy import sparse

from drccmdp_gym.files.sheet import Sheet
from drccmdp_gym.files.text import FilePath
from planners import MDP, checks
from planners.arrays import Array, Indices
from planners.mdp import Label, expected_rewards

MAX_ID = 100_000_000
MAX_PAIRS = 50_000_000
_REQUIRED = ("idstatefrom", "idaction", "idstateto", "probability", "reward")
_COLUMNS = {name: {name, name.removeprefix("id")} for name in (*_REQUIRED, "idoutcome")}
_WHOLE_NUMBER = re.compile(r"([-+]?\d{1,30})(?:[.,]0*)?")
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?e\+?\d{1,2}", re.IGNORECASE)


def read(
    path: FilePath,
    discount: float,
    outcome: Label | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[MDP, Array]:
    checks.number("discount", discount, 0, 1, "[)")
    sheet = Sheet(path, encoding, decimal)
    line, at = sheet.find_header(_COLUMNS)
    if missing := [name for name in _REQUIRED if name not in at]:
        raise sheet.error(
            line, f"the header has no column {missing[0]}; it needs {', '.join(_REQUIRED)}"
        )
    ids = [place for name, place in at.items() if name.startswith("id")]
    frame = sheet.rows(line + 1, len(sheet.head[line]), ids)
    frame = _one_outcome(sheet, frame, at.get("idoutcome"), outcome)
    columns = {at[name]: name for name in ("probability", "reward")}
    chances, rewards = sheet.numbers(frame, columns).T
    if (wrong := (chances < 0) | (chances > 1.005)).any():
        row = wrong.argmax()
        raise sheet.error(frame.index[row], f"the probability {chances[row]:g} is not in [0, 1]")

    (sources, targets), states = _ids(sheet, frame, at, "idstatefrom", "idstateto")
    (choices,), actions = _ids(sheet, frame, at, "idaction")
    n_pairs = len(states) * len(actions)
    if n_pairs > MAX_PAIRS:
        raise ValueError(
            f"{sheet.path}: {len(states):,} states and {len(actions):,} actions are over the limit "
            f"of {MAX_PAIRS:,} pairs. Use the same action ids in every state"
        )
    dead_ends = np.bincount(sources, minlength=len(states))[targets] == 0
    if dead_ends.any():
        row = dead_ends.argmax()
        raise sheet.error(
            frame.index[row],
            f"state {states[targets[row]]} has no rows of its own. Correct the id or, if the state "
            "is terminal, give it a row back to itself with reward 0",
        )
    pairs = sources * len(actions) + choices
    totals, lengths = np.bincount(pairs, chances, n_pairs), np.bincount(pairs, minlength=n_pairs)

    def describe(pair: int) -> str:
        state, action = divmod(pair, len(actions))
        where = f"{sheet.path}, line {frame.index[np.argmax(pairs == pair)]}"
        return f"{where}: transitions from state {states[state]}, action {actions[action]}"

    # Some tools list an unavailable action with a probability of zero.
    checks.unit_sums(np.where(totals > 0, totals, 1), lengths, describe)
    transitions = sparse.coo_array((chances, (pairs, targets)), (n_pairs, len(states)))
    mdp = MDP(transitions, discount, None, totals > 0, state_labels=states, action_labels=actions)
    return mdp, expected_rewards(pairs, chances, rewards, n_pairs)


def as_label(name: str) -> Label:
    """A whole number however it is written (``3``, ``3.0``, ``1e+05``), or else the name itself."""
    if match := _WHOLE_NUMBER.fullmatch(name):
        return int(match[1])
    if _SCIENTIFIC.fullmatch(name) and (value := float(name.replace(",", "."))).is_integer():
        return int(value)
    return name


def _ids(
    sheet: Sheet, frame: pd.DataFrame, at: dict[str, int], *columns: str
) -> tuple[list[Indices], list[Label]]:
    """Indices for columns that share their ids. Numbers are sorted; names keep the file's order."""
    read_columns = []
    for column in columns:
        codes, names = sheet.names(frame, at[column], column)
        labels = [as_label(name) for name in names]
        for code, label in enumerate(labels):
            if isinstance(label, int) and abs(label) > MAX_ID:
                line = frame.index[np.argmax(codes == code)]
                raise sheet.error(line, f"{column} {label} is over the limit of {MAX_ID:,}")
        read_columns.append((codes, labels))
    distinct = list(dict.fromkeys(label for _, labels in read_columns for label in labels))
    if all(isinstance(label, int) for label in distinct):
        distinct.sort()
    index = {label: position for position, label in enumerate(distinct)}
    indices = [np.array([index[x] for x in labels])[codes] for codes, labels in read_columns]
    return indices, distinct


def _one_outcome(
    sheet: Sheet, frame: pd.DataFrame, at: int | None, outcome: Label | None
) -> pd.DataFrame:
    if at is None:
        if outcome is not None:
            raise ValueError(f"{sheet.path} has no idoutcome column to pick an outcome from")
        return frame
    (codes,), labels = _ids(sheet, frame, {"idoutcome": at}, "idoutcome")
    if outcome is None and len(labels) == 1:
        return frame
    if as_label(str(outcome)) not in labels:
        raise ValueError(
            f"{sheet.path} holds {len(labels)} models, told apart by the column idoutcome "
            f"({labels[0]} to {labels[-1]}); pick one of them with outcome= (--outcome)"
        )
    return frame[codes == labels.index(as_label(str(outcome)))]
