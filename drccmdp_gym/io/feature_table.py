"""Features, as a row for each state and action and a named column for each feature."""

import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drccmdp_gym.io.ids import NEXT_STATE, PAIR_COLUMNS, pairs_of, spellings
from drccmdp_gym.io.numerals import looks_numeric, tidy
from drccmdp_gym.io.sheet import INDEX_KEYS, Sheet
from drccmdp_gym.io.sources import Source
from drccmdp_gym.io.unread import Refusal, report_unread
from planners import MDP
from planners.arrays import Array
from planners.validation.labels import DRAW_KEYS
from planners.validation.matching import Label, is_number, letters, normalized

_KNOWN = "knownreward"
_KNOWN_ARRAY = Refusal(
    spellings(_KNOWN), "pass it as known_rewards=, or as a feature called known_reward", neutral=0
)
# A number with a sign or a unit that is not read, such as $14, (14) or 14 kg.
_AMOUNT = re.compile(r"\W*\d[\d.,]*\s?[^\W\d]*\W*")


def read(source: Source, mdp: MDP, known_rewards: ArrayLike | None) -> MDP:
    """The MDP with the features in ``source``."""
    features, labels = source.array("features"), None
    if features is None:
        features, labels = _from_table(source.sheet(_fits), mdp)
    else:
        names = source.arrays.get("feature_labels")
        report_unread(source.name, source.arrays_beside(features, names), [_KNOWN_ARRAY])
        labels = None if names is None else names.tolist()
    known = mdp.feature_map.known if known_rewards is None else known_rewards
    keys = [letters(label) for label in labels or ()]
    if labels and _KNOWN in keys and len(labels) == features.shape[-1]:
        place = keys.index(_KNOWN)
        in_file = mdp.pair_space.vector("known_reward", features[..., place])
        if known is not None:
            in_file = in_file + mdp.pair_space.vector("known_rewards", known)
        known = in_file
        features = np.delete(features, place, axis=-1)
        del labels[place]
    return mdp.replaced(features=features, known_rewards=known, feature_labels=labels)


def _fits(sheet: Sheet) -> bool:
    others = ({"next state": NEXT_STATE}, {"draw": DRAW_KEYS})
    return sheet.has(PAIR_COLUMNS) and not any(map(sheet.has, others))


def _from_table(sheet: Sheet, mdp: MDP) -> tuple[Array, list[str]]:
    line, at = sheet.header(PAIR_COLUMNS)
    frame = sheet.rows(line + 1, len(sheet.head[line]), at.values())
    names = _feature_names(sheet, line, frame, set(at.values()))
    unread = sheet.unread(sheet.head[line], frame, [*at.values(), *names])
    reason = "It holds no numbers, so it is left out of the features"
    advice = {name: reason for name in unread if name not in sheet.beside}
    report_unread(sheet.name, unread, [_KNOWN_ARRAY], advice)
    pairs, needed = pairs_of(sheet, frame, at, mdp), mdp.pair_space.needed
    frame, pairs = frame[needed[pairs]], pairs[needed[pairs]]
    if (repeated := pd.Index(pairs).duplicated()).any():
        row = repeated.argmax()
        raise sheet.error(frame.index[row], f"{mdp.describe_pair(pairs[row])} has a row already")
    if (absent := np.setdiff1d(np.flatnonzero(needed), pairs)).size:
        raise ValueError(f"{sheet.name} has no row for {mdp.describe_pair(absent[0])}")
    features = np.zeros((mdp.n_pairs, len(names)))
    features[pairs] = sheet.numbers(frame, names)
    return features, list(names.values())


def _feature_names(sheet: Sheet, line: int, frame: pd.DataFrame, taken: set[int]) -> dict[int, str]:
    """The header of each column but the ``taken`` ones, an index and those with no numbers."""
    names: dict[int, str] = {}
    seen: set[Label] = {letters(sheet.head[line][place]) for place in taken}
    for place, name in enumerate(map(tidy, sheet.head[line])):
        is_index = place < min(taken) and letters(name) in INDEX_KEYS
        if place in taken or is_index or not _has_numbers(frame[place]):
            continue
        if not name:
            raise sheet.error(line, f"column {place + 1} has values but no name")
        key = normalized(name) if is_number(name) else letters(name)
        if key in seen:
            raise sheet.error(line, f"the column {name} appears twice")
        names[place] = name
        seen.add(key)
    if not names:
        raise sheet.error(line, "there is no column of numbers beside state and action")
    sheet.warn_of_guessed_names(names.values())
    return names


def _has_numbers(column: pd.Series) -> bool:
    """Whether it is meant as numbers. If so, a bad cell is an error and drops no feature."""
    cells = column.dropna()
    if cells.empty or pd.api.types.is_numeric_dtype(cells):
        return not cells.empty
    texts = [str(cell) for cell in cells.unique()]
    are_amounts = len(cells) == len(column) and all(map(_AMOUNT.fullmatch, texts))
    return are_amounts or any(map(looks_numeric, texts))
