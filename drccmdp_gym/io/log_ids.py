"""A log's states and actions: their ids in its table, and their labels in the ``Log``."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drccmdp_gym.io.ids import own_ids
from drccmdp_gym.io.log_columns import LogColumns
from drccmdp_gym.io.termination import staying_put
from planners.arrays import Indices, Mask
from planners.offline.steps import UNKNOWN
from planners.validation.matching import Label, LabelIndex, as_label

_BLANKS = {"", "-", "-1", "-1.0", "na", "nan", "none", "null"}
# Numbers that leave more gaps than this are names, such as 10, 20 and 30.
_MOST_IDS_PER_SEEN = 3
# How Python prints what holds an id: a type's name, a dtype, or the info that reset returns too.
_WRAPPING = re.compile(r"[a-z][\w.]*(?=\()|, dtype=[\w.]+|, \{.*\}(?=\)$)|[][(),]")


class Ids(NamedTuple):
    """The distinct ids of the states, or of the actions, as the table spells them."""

    what: str
    labels: list[Label]
    #: The line on which each is first met.
    lines: Indices

    def is_zero(self, codes: Indices) -> Mask:
        """Which codes stand for the number 0, or for no id at all."""
        return np.array([label == 0 for label in self.labels] + [True])[codes]


def read_ids(
    columns: LogColumns, what: str, terminated: Mask, known: Sequence[Label] | None
) -> tuple[list[Indices], Ids]:
    """The codes of the columns ``what`` and, if there is one, ``next_<what>``; and their ids.

    A next state that is blank where its episode terminates has the code ``UNKNOWN``. Spellings of
    one id, or of one of the ``known`` labels, get one code.
    """
    at = {name: columns.at[name] for name in (what, f"next_{what}") if name in columns.at}
    frame = pd.DataFrame({x: _hashable(columns.frame[x]) for x in at.values()}, copy=False)
    is_blank = np.zeros(len(frame), bool)
    if len(at) == 2:
        codes, cells = pd.factorize(frame[at["next_state"]][terminated], use_na_sentinel=False)
        blanks = [pd.isna(cell) or str(cell).strip().casefold() in _BLANKS for cell in cells]
        is_blank[terminated] = np.array(blanks, bool)[codes]
        frame = staying_put(frame, {"state": at["state"], "next state": at["next_state"]}, is_blank)
    indices, labels = own_ids(columns.sheet, frame, at, *at)

    merged = _unwrapped(labels, what, columns.notes)
    if known is not None:
        index = LabelIndex(known)
        merged = [known[index.find(x)] if index.matches(x) else x for x in merged]
    distinct = list(dict.fromkeys(merged))
    if all(isinstance(label, int) for label in distinct):
        distinct.sort()
    places = {label: place for place, label in enumerate(distinct)}
    recoded: Indices = np.array([places[label] for label in merged], np.int32)
    indices = [recoded[each] for each in indices]
    lines = np.zeros(len(distinct), np.intp)
    for each in reversed(indices):
        lines[each[::-1]] = frame.index[::-1]
    indices[-1][is_blank] = UNKNOWN
    return indices, Ids(what, distinct, lines)


def _hashable(column: pd.Series) -> pd.Series:
    """The column with each list or array as its one entry, as its one-hot index, or as a tuple."""
    if column.dtype != object or not any(isinstance(x, list | np.ndarray) for x in column):
        return column
    cells = [tuple(np.ravel(cell).tolist()) for cell in column]
    if all(len(cell) > 1 and cell.count(0) == len(cell) - 1 and 1 in cell for cell in set(cells)):
        return pd.Series([cell.index(1) for cell in cells], column.index)
    return pd.Series([cell[0] if len(cell) == 1 else cell for cell in cells], column.index)


def _unwrapped(labels: list[Label], what: str, notes: list[str]) -> list[Label]:
    """The labels without their brackets, if one is written in two ways, such as 3 and [3]."""
    keys = [_without_brackets(label) for label in labels]
    twins = _twins(labels, _without_brackets)
    if twins is None:
        return labels
    notes.append(f"{twins[0]!r} and {twins[1]!r} are read as one {what}, as are others like them")
    spelt: dict[Label, Label] = {}
    return [
        key if isinstance(key, int) else spelt.setdefault(key, label)
        for key, label in zip(keys, labels, strict=True)
    ]


def _without_brackets(label: Label) -> Label:
    if isinstance(label, int) or not label.endswith(("]", ")")):
        return label
    parts = [as_label(part) for part in _WRAPPING.sub(" ", label).split()]
    if not parts or not all(isinstance(part, int) for part in parts):
        return label
    return parts[0] if len(parts) == 1 else str(tuple(parts))


def _twins(labels: list[Label], key: Callable[[Label], Hashable]) -> tuple[Label, Label] | None:
    """The first two labels that have the same key."""
    spelt: dict[Hashable, Label] = {}
    for label in labels:
        if (other := spelt.setdefault(key(label), label)) != label:
            return other, label
    return None


def _folded(label: Label) -> Label:
    if isinstance(label, int):
        return label
    return unicodedata.normalize("NFKC", label).casefold().rstrip(". ")


def own_labels(
    ids: Ids, is_used: Mask, first: int, stated: range | None, name: str, notes: list[str]
) -> tuple[Indices, Sequence[Label]]:
    """Each code's index, and all the labels: a number that is skipped was never seen.

    The labels are the ``stated`` ones, if there are any. Otherwise numbers count from ``first``.
    """
    what = f"{ids.what}s"
    seen = [label for label, used in zip(ids.labels, is_used, strict=True) if used]
    if twins := _twins(seen, _folded):
        notes.append(f"{twins[0]!r} and {twins[1]!r} count as two different {what}")
    numbers = [label for label in seen if isinstance(label, int) and label >= first]
    are_numbers = len(numbers) == len(seen)
    labels: Sequence[Label] = sorted(numbers) if are_numbers else seen
    if stated is not None:
        if not all(isinstance(label, int) and label in stated for label in seen):
            cause = f"n_{what}={len(stated)} needs {what} that are numbered"
            if stated.start:
                cause = f"SB3's models take a space to start at 0, but this one has {what}"
            raise ValueError(
                f"{cause} from {stated[0]} to {stated[-1]}, and those in {name} run from "
                f"{labels[0]} to {labels[-1]}"
            )
        labels = stated
    elif are_numbers and max(numbers) <= _MOST_IDS_PER_SEEN * len(seen):
        labels = range(first, max(numbers) + 1)
    index = LabelIndex(labels)
    places = np.full(len(is_used), UNKNOWN)
    places[is_used] = [index.find(label) for label in seen]
    return places, labels


def places_among(
    ids: Ids, is_needed: Mask, labels: Sequence[Label], place: Callable[[int], str]
) -> Indices:
    """Each code's index among an MDP's labels, or ``UNKNOWN``. ``place`` names a line."""
    index = LabelIndex(labels)
    places = np.array([index.find(label) for label in ids.labels])
    if (missing := np.flatnonzero(is_needed & (places < 0))).size:
        raise ValueError(
            f"{place(ids.lines[missing[0]])}: the MDP has no {ids.what} {ids.labels[missing[0]]}; "
            f"its ids run from {labels[0]} to {labels[-1]}"
        )
    return places
