"""Finding the pairs in a wide table: by the header's names, or else by position."""

import itertools
import re
import statistics
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

from drccmdp_gym.files.numerals import looks_numeric, tidy
from drccmdp_gym.files.sheet import Sheet, column_key
from planners import MDP
from planners.arrays import Mask

DRAW_KEYS = {"draw", "iddraw", "sample", "idsample", "scenario"}
_INDEX_KEYS = {"", "index", "id", "row", "unnamed0", *DRAW_KEYS}
_SUMMARY_KEYS = {"total", "sum", "mean", "average"}
_PAIR_NAME = re.compile(r"s(?:tate)?[ _]?(\d+)[ _.-]*a(?:ction)?[ _]?(\d+)", re.IGNORECASE)


def wide_rows(
    sheet: Sheet, mdp: MDP, needed: Mask, n_real: int
) -> tuple[pd.DataFrame, dict[int, int]]:
    """The draws, and the pair in each column of rewards.

    Names must cover the ``needed`` pairs. Unnamed columns must number ``n_real``, or all the pairs.
    """
    names = _PairNames(mdp)
    counts = {
        line: sum(bool(names.pairs_for(cell) or _PAIR_NAME.fullmatch(cell)) for cell in cells)
        for line, cells in sheet.head.items()
    }
    line = max(counts, key=counts.__getitem__)
    if counts[line]:
        columns = _columns_by_name(sheet, mdp, needed, line, names)
        frame = sheet.rows(line + 1, len(sheet.head[line]))
    else:
        line, header = _unnamed_header(sheet)
        widths = [len(cells) for number, cells in sheet.head.items() if number >= line]
        frame = sheet.rows(
            line + bool(header), widths[0] if header else statistics.median_high(widths)
        )
        columns = _columns_by_position(sheet, mdp, n_real, line, header, frame)
    for label in frame.iloc[-1].drop(list(columns)):
        if column_key(str(label)) in _SUMMARY_KEYS:
            raise sheet.error(frame.index[-1], f"the row {label!r} is not a draw; remove it")
    return frame, {at: pair for at, pair in columns.items() if needed[pair]}


class _PairNames:
    """Names like s0_a1 and good_run, or the same words with other separators or in another order.

    A name that went unrecognised would be read by position, silently, so the match is generous.
    """

    def __init__(self, mdp: MDP) -> None:
        self._pairs: dict[str | tuple[str, ...], set[int]] = defaultdict(set)
        labels = itertools.product(mdp.state_labels, mdp.action_labels)
        for pair, (state, action) in enumerate(labels):
            names = [f"s{state}_a{action}"]
            if isinstance(state, str) or isinstance(action, str):
                names += [f"{state}_{action}", f"s{state}_{action}", f"{state}_a{action}"]
            for name in names:
                self._pairs[name.casefold()].add(pair)
                self._pairs[_words(name)].add(pair)

    def pairs_for(self, name: str) -> set[int]:
        """The pairs that ``name`` could mean."""
        if looks_numeric(name):
            return set()
        return self._pairs.get(_spelling(name)) or self._pairs.get(_words(name), set())


def _name_of(mdp: MDP, pair: int) -> str:
    state, action = divmod(pair, mdp.n_actions)
    labels = {"s": mdp.state_labels[state], "a": mdp.action_labels[action]}
    return "_".join(x if isinstance(x, str) else f"{prefix}{x}" for prefix, x in labels.items())


def _words(name: str) -> tuple[str, ...]:
    return tuple(sorted(re.findall(r"[^\W_]+", name.casefold())))


def _spelling(name: str) -> str:
    match = _PAIR_NAME.fullmatch(tidy(name))
    return f"s{int(match[1])}_a{int(match[2])}" if match else tidy(name).casefold()


def _columns_by_name(
    sheet: Sheet, mdp: MDP, needed: Mask, line: int, names: _PairNames
) -> dict[int, int]:
    places: dict[int, int] = {}
    for at, name in enumerate(sheet.head[line]):
        pairs = sorted(names.pairs_for(name))
        if len(pairs) > 1:
            meanings = " or ".join(map(mdp.describe_pair, pairs))
            raise sheet.error(
                line, f"the column {name} could mean {meanings}; rename it, or use a long table"
            )
        pair = pairs[0] if pairs else None
        if pair is None and _PAIR_NAME.fullmatch(name):
            raise sheet.error(
                line, f"{name} is not a pair of this MDP, whose first is {_name_of(mdp, 0)}"
            )
        if pair in places:
            raise sheet.error(line, f"the column {name} appears twice")
        if pair is not None:
            places[pair] = at
    if missing := np.setdiff1d(np.flatnonzero(needed), list(places)).tolist():
        absent = f"{_name_of(mdp, missing[0])} for {mdp.describe_pair(missing[0])}"
        raise sheet.error(line, f"there is no column {absent}")
    return {at: pair for pair, at in places.items()}


def _unnamed_header(sheet: Sheet) -> tuple[int, list[str] | None]:
    """The header and its line, or else the line of the first draw. Titles come before either."""
    filled = {line: [cell for cell in cells if cell] for line, cells in sheet.head.items()}
    width = np.median([len(cells) for cells in list(filled.values())[len(filled) // 2 :]])
    header = None
    for line, cells in filled.items():
        numeric = list(map(looks_numeric, cells))
        is_full = 2 * len(cells) > width
        # A damaged draw is still a draw, and must be reported rather than skipped as a title.
        if all(numeric) or (is_full and 2 * sum(numeric) >= len(cells)):
            numbers = cells[column_key(cells[0]) in _INDEX_KEYS :]
            if header is None and _are_column_numbers(sheet, line, numbers):
                return line, sheet.head[line]
            return (line, None) if header is None else (header, sheet.head[header])
        if is_full and len(sheet.head[line]) >= width:
            header = line
    raise ValueError(
        f"{sheet.path} has no rows of numbers. It needs a row for each draw, or the columns "
        "draw, state, action, reward"
    )


def _are_column_numbers(sheet: Sheet, line: int, cells: list[str]) -> bool:
    """Whether this is the header 0, 1, 2, … that pandas writes for unnamed columns."""
    if not any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1)):
        return False
    below = [cell for other, row in sheet.head.items() if other > line for cell in row if cell]
    if sheet.head[line][0] == cells[0] and all(cell.lstrip("-").isdigit() for cell in below):
        raise sheet.error(
            line, "this could be column numbers or a draw; put a header such as s0_a0,s0_a1,… first"
        )
    return True


def _columns_by_position(
    sheet: Sheet, mdp: MDP, n_real: int, line: int, header: list[str] | None, frame: pd.DataFrame
) -> dict[int, int]:
    """Columns in pair order, after any index column and without empty ones at either side."""
    used = [at for at in frame.columns if frame[at].notna().any() or (header and header[at])]
    columns = list(range(used[0], used[-1] + 1))
    widths = (n_real, mdp.n_pairs)
    if header is not None:
        has_index = column_key(header[columns[0]]) in _INDEX_KEYS
    else:
        steps = pd.to_numeric(frame[columns[0]], errors="coerce").diff().iloc[1:]
        has_index = len(columns) - 1 in widths and len(steps) > 0 and (steps == 1).all()
    columns = columns[1:] if has_index else columns
    if len(columns) not in widths:
        absent = ""
        if len(columns) < widths[0]:
            absent = (
                f", so in pair order {mdp.describe_pair(len(columns))} is the first without one"
            )
        raise sheet.error(
            line, f"there are {len(columns)} columns of rewards for {widths[0]} pairs{absent}"
        )
    if header is not None and not all(looks_numeric(header[at]) for at in columns):
        warnings.warn(
            f"{sheet.path}, line {line}: these names are not the MDP's pairs, so the columns are "
            f"read in pair order, with {header[columns[0]]!r} as {mdp.describe_pair(0)}. To be "
            f"sure, name them like {_name_of(mdp, 0)}",
            stacklevel=2,
        )
    return {at: pair for pair, at in enumerate(columns)}
