"""Finding the rewards in a wide table: by the header's names, or else by position."""

import math
import re
import statistics
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from drccmdp_gym.io.numerals import looks_numeric
from drccmdp_gym.io.sheet import INDEX_KEYS, Sheet
from drccmdp_gym.io.summary_rows import refuse_named_summaries
from planners.validation.labels import DRAW_KEYS, WEIGHT_KEYS, Layout
from planners.validation.matching import Label, counts_from_zero, letters, normalized
from planners.validation.reward_space import RewardSpace

_INDEX_KEYS = {"id", *INDEX_KEYS, *DRAW_KEYS}
_INTEGER = re.compile(r"-?\d+")


def wide_rows(sheet: Sheet, space: RewardSpace) -> tuple[list[str], pd.DataFrame, dict[int, int]]:
    """The header, which may be empty; the rows; and the entry in each column of rewards."""
    # A draw may equal a label that is a number, so those count only where there must be a header.
    numbers = set(map(str, space.own_labels)) if space.needs_names else set()
    counts = {
        line: sum(c in numbers if looks_numeric(c) else space.is_named_by(c) for c in cells)
        for line, cells in sheet.head.items()
    }
    line = max(counts, key=counts.__getitem__)
    header: list[str] | None = sheet.head[line]
    if counts[line]:
        try:
            columns = {at: entry for entry, at in space.places(sheet.head[line]).items()}
        except ValueError as error:
            raise sheet.error(line, str(error)) from None
        frame = sheet.rows(line + 1, len(sheet.head[line]))
    else:
        line, header = _unnamed_header(sheet, space)
        widths = [len(cells) for number, cells in sheet.head.items() if number >= line]
        frame = sheet.rows(
            line + bool(header), widths[0] if header else statistics.median_high(widths)
        )
        refuse_named_summaries(sheet, frame.iloc[:, :1])
        columns = _unnamed_columns(sheet, space, line, header, frame)
    refuse_named_summaries(sheet, frame.drop(columns=list(columns)))
    return header or [], frame, columns


def _unnamed_header(sheet: Sheet, space: RewardSpace) -> tuple[int, list[str] | None]:
    """The header and its line, or else the line of the first draw. Titles come before either."""
    if sheet.has_header:
        return next(iter(sheet.head.items()))
    filled = {line: [cell for cell in cells if cell] for line, cells in sheet.head.items()}
    width = np.median([len(cells) for cells in list(filled.values())[len(filled) // 2 :]])
    header = None
    for line, cells in filled.items():
        numeric = list(map(looks_numeric, cells))
        is_full = 2 * len(cells) > width
        # A damaged draw is still a draw, and must be reported rather than skipped as a title.
        if all(numeric) or (is_full and 2 * sum(numeric) >= len(cells)):
            numbers = cells[letters(cells[0]) in _INDEX_KEYS :]
            if header is None and _is_header_of_numbers(sheet, space, line, numbers):
                return line, sheet.head[line]
            return (line, None) if header is None else (header, sheet.head[header])
        if is_full and len(sheet.head[line]) >= width:
            header = line
    raise ValueError(
        f"{sheet.name} has no rows of numbers. It needs a row for each draw, or the columns "
        "draw, state, action, reward"
    )


def _is_header_of_numbers(sheet: Sheet, space: RewardSpace, line: int, cells: list[str]) -> bool:
    """Whether a first row of numbers labels the columns. It is refused if it may be a draw too."""
    labels = [normalized(cell) for cell in cells]
    if not labels or len(set(labels)) < len(labels):
        return False
    below = {cell for other, row in sheet.head.items() if other > line for cell in row if cell}
    n_named = sum(map(space.is_named_by, labels))
    names_all = n_named >= max(space.needed.sum(), 1)
    if all(map(_INTEGER.fullmatch, cells)):
        numbers = [int(cell) for cell in cells]
        has_a_wrong_label = n_named > len(cells) / 2 and not any(map(_INTEGER.fullmatch, below))
        if not (names_all or _are_indices(numbers) or has_a_wrong_label):
            return False
        recurs_below = numbers != sorted(numbers) and below >= set(cells)
        is_like_a_draw = recurs_below or all(map(_INTEGER.fullmatch, below))
    elif names_all and not counts_from_zero(space.own_labels):  # Such as 3.0, 1.0, 2.0.
        is_like_a_draw = True
    else:
        return False
    if sheet.head[line][0] == cells[0] and is_like_a_draw:
        raise sheet.error(
            line,
            "this could be column numbers or a draw; add a first column draw, with a header that "
            f"names the others like {space.name_of(0)}",
        )
    return True


def _are_indices(numbers: Collection[Label]) -> bool:
    """Whether they number the columns from 0 or from 1, in any order."""
    return any(set(numbers) == set(range(first, first + len(numbers))) for first in (0, 1))


def _columns_by_number(
    sheet: Sheet, space: RewardSpace, line: int, numbers: dict[int, Label]
) -> dict[int, int]:
    """The entry in each column, from the number in its header."""
    try:
        sources = space.sources("the header", Layout((len(numbers),), tuple(numbers.values())))
    except ValueError as error:
        raise sheet.error(line, str(error)) from None
    columns = list(numbers)
    order = range(space.size) if sources is None else sources.tolist()
    return {columns[source]: entry for entry, source in enumerate(order) if source >= 0}


def _unnamed_columns(
    sheet: Sheet, space: RewardSpace, line: int, header: list[str] | None, frame: pd.DataFrame
) -> dict[int, int]:
    """The entry in each column, after any index column and without empty ones at either side."""
    used = [at for at in frame.columns if frame[at].notna().any() or (header and header[at])]
    columns = list(range(used[0], used[-1] + 1))
    widths = sorted(math.prod(shape) for shape in space.shapes)
    if header is not None:
        has_index = letters(header[columns[0]]) in _INDEX_KEYS
    else:
        steps = pd.to_numeric(frame[columns[0]], errors="coerce").diff().iloc[1:]
        has_index = len(columns) - 1 in widths and len(steps) > 0 and (steps == 1).all()
    columns = columns[1:] if has_index else columns
    if header is not None and len(columns) not in widths:
        columns = [at for at in columns if letters(header[at]) not in WEIGHT_KEYS]
    if header is not None and columns and all(looks_numeric(header[at]) for at in columns):
        numbers = {at: normalized(header[at]) for at in columns}
        fits_as_indices = _are_indices(numbers.values()) and len(columns) in widths
        if fits_as_indices or any(map(space.is_named_by, numbers.values())):
            return _columns_by_number(sheet, space, line, numbers)
    if header is not None and space.needs_names:
        raise sheet.error(line, f"there is no column {space.name_of(0)} for {space.describe(0)}")
    if len(columns) not in widths:
        absent = ""
        if len(columns) < widths[0]:
            first = space.describe(len(columns))
            absent = f", so in {space.noun} order {first} is the first without one"
        raise sheet.error(
            line,
            f"there are {len(columns)} columns of rewards for {widths[0]} {space.noun}s{absent}",
        )
    if header is not None:
        warnings.warn(
            f"{sheet.place(line)}: these names are not the MDP's {space.noun}s, so the "
            f"columns are read in {space.noun} order, with {header[columns[0]]!r} as "
            f"{space.describe(0)}. To be sure, name them like {space.name_of(0)}",
            stacklevel=2,
        )
    return {at: pair for pair, at in enumerate(columns)}
