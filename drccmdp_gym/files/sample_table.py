"""Observed reward vectors: a NumPy array, a wide table or a long table."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from drccmdp_gym.envs.toy_text import n_observed_states
from drccmdp_gym.files.mdp_table import as_label
from drccmdp_gym.files.numerals import looks_numeric, tidy
from drccmdp_gym.files.sheet import Sheet, column_key
from drccmdp_gym.files.text import FilePath, check_size
from planners import MDP, checks
from planners.checks import Array, Indices, Mask
from planners.mdp import Label

MAX_ENTRIES = 250_000_000
_DRAW_KEYS = {"draw", "iddraw", "sample", "idsample", "scenario"}
_INDEX_KEYS = {"", "index", "id", "row", "unnamed0", *_DRAW_KEYS}
_LONG_COLUMNS = {
    "draw": _DRAW_KEYS,
    "state": {"state", "idstate", "idstatefrom"},
    "action": {"action", "idaction"},
    "reward": {"reward"},
}
_PAIR_NAME = re.compile(r"s(?:tate)?[ _]?(\d+)[ _.-]*a(?:ction)?[ _]?(\d+)", re.IGNORECASE)


def read(path: FilePath, mdp: MDP, encoding: str | None, decimal: str | None) -> Array:
    with Path(path).open("rb") as file:
        is_array = file.read(6) == b"\x93NUMPY"
    if is_array:
        return _read_array(Path(path), mdp)
    sheet = Sheet(path, encoding, decimal)
    line, at = sheet.find_header(_LONG_COLUMNS)
    if len(at) < 3:
        return _read_wide(sheet, mdp)
    if missing := [name for name in _LONG_COLUMNS if name not in at]:
        raise sheet.error(line, f"a long table needs a column {missing[0]}")
    return _read_long(sheet, mdp, line, at)


def _needed(mdp: MDP) -> Mask:
    """The pairs that need a reward: the available ones, outside an added terminal state."""
    return mdp.available.ravel() & (np.arange(mdp.n_pairs) < _n_real(mdp))


def _n_real(mdp: MDP) -> int:
    return n_observed_states(mdp) * mdp.n_actions


def _zeros(path: Path, n_draws: int, mdp: MDP) -> Array:
    if n_draws * mdp.n_pairs > MAX_ENTRIES:
        raise ValueError(
            f"{path}: {n_draws:,} draws of {mdp.n_pairs:,} pairs are over the limit of "
            f"{MAX_ENTRIES:,} entries"
        )
    return np.zeros((n_draws, mdp.n_pairs))


def _read_array(path: Path, mdp: MDP) -> Array:
    check_size(path)
    try:  # Mapping checks the header's shape against the file before anything is allocated.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError) as error:
        raise ValueError(f"{path} is not a whole NumPy array of numbers: {error}") from None
    layouts = {mdp.shape, (mdp.n_pairs,), (n_observed_states(mdp), mdp.n_actions), (_n_real(mdp),)}
    if array.shape[1:] not in layouts or not array.size:
        raise ValueError(
            f"{path} has shape {array.shape}, but the MDP needs (H, {_n_real(mdp)}) or "
            f"(H, {n_observed_states(mdp)}, {mdp.n_actions})"
        )
    samples, pairs = _zeros(path, len(array), mdp), np.flatnonzero(_needed(mdp))
    samples[:, pairs] = checks.real_array(str(path), array.reshape(len(array), -1)[:, pairs])
    if not np.isfinite(samples).all():
        row, pair = np.argwhere(~np.isfinite(samples))[0]
        raise ValueError(f"{path}, row {row}: {mdp.describe_pair(pair)} is NaN or infinite")
    return samples


def _read_long(sheet: Sheet, mdp: MDP, line: int, at: dict[str, int]) -> Array:
    ids = [at[name] for name in ("draw", "state", "action")]
    frame = sheet.rows(line + 1, len(sheet.head[line]), ids)
    pairs = _positions(sheet, frame, at["state"], "state", mdp.state_labels) * mdp.n_actions
    pairs += _positions(sheet, frame, at["action"], "action", mdp.action_labels)
    codes, names = sheet.names(frame, at["draw"], "draw")
    labels = [as_label(name) for name in names]
    numbered = all(isinstance(label, int) for label in labels)
    order, draw_names = pd.factorize(np.array(labels, dtype=object), sort=numbered)
    needed = _needed(mdp)
    used = needed[pairs]
    frame, pairs, draws = frame[used], pairs[used], order[codes][used]

    repeated = pd.Index(draws * mdp.n_pairs + pairs).duplicated()
    if repeated.any():
        row = repeated.argmax()
        raise sheet.error(
            frame.index[row],
            f"draw {draw_names[draws[row]]} has two rewards for {mdp.describe_pair(pairs[row])}",
        )
    incomplete = np.bincount(draws, minlength=len(draw_names)) < needed.sum()
    if incomplete.any():
        draw = incomplete.argmax()
        pair = np.setdiff1d(np.flatnonzero(needed), pairs[draws == draw])[0]
        raise ValueError(
            f"{sheet.path}: draw {draw_names[draw]} has no reward for {mdp.describe_pair(pair)}"
        )
    samples = _zeros(sheet.path, len(draw_names), mdp)
    samples[draws, pairs] = sheet.numbers(frame, {at["reward"]: "reward"})[:, 0]
    return samples


def _positions(
    sheet: Sheet, frame: pd.DataFrame, at: int, what: str, labels: Sequence[Label]
) -> Indices:
    """Each row's index among the MDP's own labels."""
    index: dict[Label, int] = {str(label).casefold(): place for place, label in enumerate(labels)}
    index |= {label: place for place, label in enumerate(labels)}
    codes, names = sheet.names(frame, at, what)
    places = [index.get(as_label(name), index.get(name.casefold(), -1)) for name in names]
    if -1 in places:
        code = places.index(-1)
        raise sheet.error(
            frame.index[np.argmax(codes == code)],
            f"the MDP has no {what} {names[code]}; its ids run from {labels[0]} to {labels[-1]}",
        )
    return np.array(places)[codes]


def _read_wide(sheet: Sheet, mdp: MDP) -> Array:
    line, header = _wide_header(sheet)
    first_line = line if header is None else line + 1
    frame = sheet.rows(first_line, len(sheet.head[line]))
    columns = None if header is None else _columns_by_name(sheet, mdp, line, header)
    if columns is None:
        columns = _columns_by_position(sheet, mdp, line, header, frame)
    needed = _needed(mdp)
    columns = {at: pair for at, pair in columns.items() if needed[pair]}
    samples = _zeros(sheet.path, len(frame), mdp)
    names = {at: f"the reward of {mdp.describe_pair(pair)}" for at, pair in columns.items()}
    samples[:, list(columns.values())] = sheet.numbers(frame, names)
    return samples


def _wide_header(sheet: Sheet) -> tuple[int, list[str] | None]:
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
        if is_full and (len(sheet.head[line]) >= width or any(map(_PAIR_NAME.fullmatch, cells))):
            header = line
    raise ValueError(
        f"{sheet.path} has no rows of numbers. It needs a row for each draw, or the columns "
        f"{', '.join(_LONG_COLUMNS)}"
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


def _columns_by_name(sheet: Sheet, mdp: MDP, line: int, header: list[str]) -> dict[int, int] | None:
    """The pair in each column, if the header names pairs."""
    known: dict[str, int] = {}
    for pair in range(mdp.n_pairs):
        state, action = (
            mdp.state_labels[pair // mdp.n_actions],
            mdp.action_labels[pair % mdp.n_actions],
        )
        spellings = [f"s{state}_a{action}"]
        if isinstance(state, str) or isinstance(action, str):
            spellings.append(f"{state}_{action}")
        known |= {spelling.casefold(): pair for spelling in spellings}
    columns: dict[int, int] = {}
    seen: set[int] = set()
    for at, name in enumerate(map(tidy, header)):
        match = _PAIR_NAME.fullmatch(name)
        found = known.get(f"s{int(match[1])}_a{int(match[2])}" if match else name.casefold())
        if found is None and match:
            raise sheet.error(
                line,
                f"the column {name} is not a pair of this MDP, whose first is "
                f"s{mdp.state_labels[0]}_a{mdp.action_labels[0]}",
            )
        if found in seen:
            raise sheet.error(line, f"the column {name} appears twice")
        if found is not None:
            columns[at] = found
            seen.add(found)
    if not columns:
        return None
    missing = np.setdiff1d(np.flatnonzero(_needed(mdp)), list(seen))
    if missing.size:
        state, action = divmod(missing[0], mdp.n_actions)
        name = f"s{mdp.state_labels[state]}_a{mdp.action_labels[action]}"
        raise sheet.error(line, f"there is no column {name} for {mdp.describe_pair(missing[0])}")
    return columns


def _columns_by_position(
    sheet: Sheet, mdp: MDP, line: int, header: list[str] | None, frame: pd.DataFrame
) -> dict[int, int]:
    """Columns in pair order, after any index column and without empty ones at either side."""
    used = [at for at in frame.columns if frame[at].notna().any() or (header and header[at])]
    columns = list(range(used[0], used[-1] + 1))
    widths = (_n_real(mdp), mdp.n_pairs)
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
    return {at: pair for pair, at in enumerate(columns)}
