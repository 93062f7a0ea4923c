"""Observed reward vectors: a NumPy array, a wide table or a long table."""

import numpy as np
import pandas as pd

from drccmdp_gym.io.ids import PAIR_COLUMNS, pairs_of, spellings
from drccmdp_gym.io.numerals import looks_numeric
from drccmdp_gym.io.sheet import Sheet
from drccmdp_gym.io.sources import Source
from drccmdp_gym.io.summary_rows import refuse_computed_summaries, refuse_named_summaries
from drccmdp_gym.io.unread import TERMINAL_REWARDS, Refusal, report_unread
from drccmdp_gym.io.wide_layout import wide_rows
from planners import MDP
from planners.arrays import Array
from planners.validation import checks
from planners.validation.labels import DRAW_KEYS, EQUAL_WEIGHTS, WEIGHT_KEYS
from planners.validation.matching import as_label, letters
from planners.validation.sizes import MAX_ENTRIES

# Before the rewards in a wide table, these only tell the draws apart.
_DRAW_IDS = DRAW_KEYS | {"id", "date", "day", "week", "month", "year"}
_REFUSALS = (
    Refusal(WEIGHT_KEYS | spellings("p w n count frequency freq"), EQUAL_WEIGHTS),
    TERMINAL_REWARDS,
)


def read(source: Source, mdp: MDP, column: str) -> Array:
    """The (H, k) samples in ``source``, with zeros for the entries that the MDP does not need."""
    if (array := source.array("samples", "array")) is not None:
        report_unread(source.name, source.arrays_beside(array), _REFUSALS)
        return _read_array(source.name, array, mdp)

    long_columns = {"draw": DRAW_KEYS, **PAIR_COLUMNS, column: spellings(column)}

    def fits(sheet: Sheet) -> bool:
        if sheet.has(PAIR_COLUMNS):
            return sheet.has(long_columns)
        cells = [cell for line in sheet.head.values() for cell in line if cell]
        is_numeric = 2 * sum(map(looks_numeric, cells)) > len(cells)
        return is_numeric or any(map(mdp.reward_space.is_named_by, cells))

    sheet = source.sheet(fits)
    line, at = sheet.find_header(long_columns)
    is_long = len(at) >= len(long_columns) - 1  # One that lacks a column is reported below.
    if not is_long or mdp.features is not None:
        return _read_wide(sheet, mdp)
    if missing := [name for name in long_columns if name not in at]:
        raise sheet.error(line, f"a long table needs a column {missing[0]}")
    return _read_long(sheet, mdp, line, at, column)


def _zeros(path: str, n_draws: int, mdp: MDP) -> Array:
    if n_draws * mdp.n_features > MAX_ENTRIES:
        raise ValueError(
            f"{path}: {n_draws:,} draws of {mdp.n_features:,} {mdp.reward_space.noun}s are over "
            f"the limit of {MAX_ENTRIES:,} entries"
        )
    return np.zeros((n_draws, mdp.n_features))


def _read_array(path: str, array: Array, mdp: MDP) -> Array:
    space = mdp.reward_space
    if array.shape[1:] not in space.shapes or not array.size:
        raise ValueError(f"{path} has shape {array.shape}, but for each draw {space.expectation()}")
    samples, entries = _zeros(path, len(array), mdp), np.flatnonzero(space.needed)
    samples[:, entries] = checks.real_array(path, array.reshape(len(array), -1)[:, entries])
    if not np.isfinite(samples).all():
        row, entry = np.argwhere(~np.isfinite(samples))[0]
        raise ValueError(f"{path}, row {row}: {space.describe(entry)} is NaN or infinite")
    return samples


def _read_long(sheet: Sheet, mdp: MDP, line: int, at: dict[str, int], column: str) -> Array:
    ids = [at[name] for name in ("draw", "state", "action")]
    frame = sheet.rows(line + 1, len(sheet.head[line]), ids)
    refuse_named_summaries(sheet, frame[[at["draw"]]])
    report_unread(sheet.name, sheet.unread(sheet.head[line], frame, at.values()), _REFUSALS)
    pairs = pairs_of(sheet, frame, at, mdp)
    codes, names = sheet.names(frame, at["draw"], "draw")
    labels = [as_label(name) for name in names]
    numbered = all(isinstance(label, int) for label in labels)
    order, draw_names = pd.factorize(np.array(labels, dtype=object), sort=numbered)
    needed = mdp.reward_space.needed
    used = needed[pairs]
    frame, pairs, draws = frame[used], pairs[used], order[codes][used]

    repeated = pd.Index(draws * mdp.n_pairs + pairs).duplicated()
    if repeated.any():
        row = repeated.argmax()
        raise sheet.error(
            frame.index[row],
            f"draw {draw_names[draws[row]]} has two {column}s for {mdp.describe_pair(pairs[row])}",
        )
    incomplete = np.bincount(draws, minlength=len(draw_names)) < needed.sum()
    if incomplete.any():
        draw = incomplete.argmax()
        pair = np.setdiff1d(np.flatnonzero(needed), pairs[draws == draw])[0]
        raise ValueError(
            f"{sheet.name}: draw {draw_names[draw]} has no {column} for {mdp.describe_pair(pair)}"
        )
    samples = _zeros(sheet.name, len(draw_names), mdp)
    samples[draws, pairs] = sheet.numbers(frame, {at[column]: column})[:, 0]
    first_lines = frame.index[np.unique(draws, return_index=True)[1]]
    refuse_computed_summaries(sheet, first_lines, samples)
    return samples


def _read_wide(sheet: Sheet, mdp: MDP) -> Array:
    header, frame, columns = wide_rows(sheet, mdp.reward_space)
    draw_ids = [at for at, name in enumerate(header[: min(columns)]) if letters(name) in _DRAW_IDS]
    report_unread(sheet.name, sheet.unread(header, frame, [*columns, *draw_ids]), _REFUSALS)
    columns = {at: entry for at, entry in columns.items() if mdp.reward_space.needed[entry]}
    samples = _zeros(sheet.name, len(frame), mdp)
    what = "value" if mdp.features is None else "weight"
    names = {at: f"the {what} of {mdp.reward_space.describe(j)}" for at, j in columns.items()}
    samples[:, list(columns.values())] = values = sheet.numbers(frame, names)
    refuse_computed_summaries(sheet, frame.index, values)
    return samples
