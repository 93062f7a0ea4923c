"""A table as every reader meets it, whether it came as text, a workbook or a DataFrame."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drccmdp_gym.io.numerals import UnclearNumberError, parse_numbers, tidy
from planners.arrays import Array, Indices, Mask
from planners.validation import checks
from planners.validation.matching import letters

#: The header, the delimiter and any title are sought in so many rows.
HEAD_ROWS = 200
# With the words that spreadsheets use in some other languages.
_TRUE = {"1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"}
_FALSE = {"0", "false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"}
_STANDARD_HEADERS = {"statefrom", "stateto", "nextstate", "action", "probability", "reward", "draw"}
#: The keys of the headers that pandas, R and people give to a column of row numbers.
INDEX_KEYS = {"", "index", "row", "unnamed0"}
#: Each column's name, and the keys of the headers that stand for it.
Columns = Mapping[str, Collection[str]]


def _priority(header: str) -> int:
    """The rank of a header among several that could mean one column. The highest is read."""
    key = letters(header)
    if key.removeprefix("id") in _STANDARD_HEADERS:
        return 3
    if key.removeprefix("id") == "state":
        return 2
    is_abbreviation = len(key) <= 2
    return 0 if is_abbreviation else 1


def _flag_key(cell: str) -> str:
    return re.sub(r"[.,]0*$", "", tidy(cell).casefold())


class Sheet(ABC):
    """A table whose header has yet to be found. Its errors name the line."""

    #: The first rows that are not empty, as text, by line number.
    head: dict[int, list[str]]
    #: Whether the first of those is known to be the header.
    has_header = False
    guessed_encoding: str | None = None
    #: Whether a comma is the decimal mark where the numbers leave that open.
    prefers_comma = False

    def __init__(self, name: str, decimal: str | None) -> None:
        self.name = name
        #: The source's arrays that are no columns, by name.
        self.beside: dict[str, Any] = {}
        self._titles: dict[int, str] = {}
        self.decimal = None if decimal is None else checks.choice("decimal", decimal, (".", ","))

    @abstractmethod
    def rows(self, first_line: int, width: int, text_columns: Collection[int] = ()) -> pd.DataFrame:
        """The rows that are not empty from ``first_line`` on, indexed by their line numbers."""

    @staticmethod
    def place_in(name: str, line: int) -> str:
        return f"{name}, line {line}"

    def place(self, line: int) -> str:
        return self.place_in(self.name, line)

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.place(line)}: {cause}")

    def has(self, columns: Columns) -> bool:
        """Whether some line names them all."""
        lines = [set(map(letters, cells)) for cells in self.head.values()]
        return any(all(line & set(keys) for keys in columns.values()) for line in lines)

    def header(
        self, needed: Columns, optional: Columns | None = None
    ) -> tuple[int, dict[str, int]]:
        """As ``find_header``, for a table that cannot do without the ``needed`` columns."""
        line, at = self.find_header({**needed, **(optional or {})})
        if missing := [name for name in needed if name not in at]:
            found = ", ".join(filter(None, self.head[line][:8]))
            raise self.error(
                line,
                f"the header has no column {missing[0]}; it needs {', '.join(needed)}, and "
                f"has {found[:100]}",
            )
        return line, at

    def find_header(self, columns: Columns) -> tuple[int, dict[str, int]]:
        """The line that names most of ``columns`` by one of their keys, and where each one is."""
        names = {key: name for name, keys in columns.items() for key in keys}
        found = {
            line: [(names[key], at) for at, key in enumerate(map(letters, cells)) if key in names]
            for line, cells in self.head.items()
        }
        line = max(found, key=lambda line: len(dict(found[line])))
        at: dict[str, int] = {}
        for name in dict(found[line]):
            ranks = {
                place: _priority(self.head[line][place])
                for own, place in found[line]
                if own == name
            }
            at[name], *others = (place for place in ranks if ranks[place] == max(ranks.values()))
            if others and len(dict(found[line])) > 2:
                raise self.error(line, f"two columns both mean {name}")
        self._titles = {place: self.head[line][place] for place in at.values()}
        return line, at

    def unread(
        self, header: Sequence[str], frame: pd.DataFrame, used: Collection[int]
    ) -> dict[str, Any]:
        """All but the ``used`` columns, by name. A first one that numbers the rows is no data."""
        columns, used = {}, set(used)
        for place, name in enumerate(header):
            is_index = place < min(used) and letters(name) in INDEX_KEYS
            if place not in used and not is_index and (name or frame[place].notna().any()):
                columns[name or f"column {place + 1}"] = frame[place]
        return columns | self.beside

    def numbers(self, frame: pd.DataFrame, names: dict[int, str], bans: int | None = None) -> Array:
        """The named columns as finite numbers, with one decimal mark for them all.

        The column ``bans`` may hold minus infinity too.
        """
        written = [at for at in names if not pd.api.types.is_numeric_dtype(frame[at])]
        table = frame[list(names)]
        values = np.empty(table.shape)
        is_written = np.isin(list(names), written)
        values[:, ~is_written] = table.loc[:, ~is_written].to_numpy(np.float64, na_value=np.nan)
        if written:
            cells = frame[written].to_numpy(object).ravel()
            try:
                parsed = parse_numbers(cells, self.decimal, self.prefers_comma)
            except UnclearNumberError as error:
                raise self.error(frame.index[error.position // len(written)], str(error)) from None
            values[:, is_written] = parsed.reshape(len(frame), -1)
        is_valid = np.isfinite(values) | ((values == -np.inf) & [at == bans for at in names])
        if not is_valid.all():
            row, column = np.argwhere(~is_valid)[0]
            cell, name = table.iat[row, column], list(names.values())[column]
            problem = "is empty" if pd.isna(cell) else f"is {str(cell)!r}, not a finite number"
            raise self.error(frame.index[row], f"{name} {problem}")
        return values

    def names(self, frame: pd.DataFrame, at: int, what: str) -> tuple[Indices, list[str]]:
        """A text column, as a code for each row and the distinct names in order of appearance."""
        codes, distinct = pd.factorize(frame[at])
        what = self._titles.get(at, what)
        merged, names = pd.factorize(
            np.array([tidy(str(name)) for name in distinct] + [""], object)
        )
        codes, blank = merged[codes], merged[-1]
        if np.any(codes == blank):
            raise self.error(frame.index[np.argmax(codes == blank)], f"{what} is empty")
        self.warn_of_guessed_names(names)
        return codes, list(names[:-1])

    def flags(self, frame: pd.DataFrame, at: int, what: str) -> Mask:
        """A column of true and false, as people spell them."""
        codes, names = self.names(frame, at, what)
        keys = [_flag_key(name) for name in names]
        for code, key in enumerate(keys):
            if key not in _TRUE | _FALSE:
                cause = f"{what} is {names[code]!r}; write true or false, or 1 or 0"
                raise self.error(frame.index[np.argmax(codes == code)], cause)
        return np.array([key in _TRUE for key in keys])[codes]

    def count_flags(self, frame: pd.DataFrame, at: int) -> tuple[int, int]:
        """How many cells of a column say true, and how many say false."""
        counts = frame[at].value_counts()
        keys = np.array([_flag_key(str(cell)) for cell in counts.index], dtype=object)
        n_true, n_false = (counts[np.isin(keys, list(words))].sum() for words in (_TRUE, _FALSE))
        return int(n_true), int(n_false)

    def warn_of_guessed_names(self, names: Collection[str]) -> None:
        """Warn if the names depend on an encoding that had to be guessed."""
        if self.guessed_encoding and not all(name.isascii() for name in names):
            warnings.warn(
                f"{self.name} does not mark its encoding and was read as {self.guessed_encoding}. "
                "If its names look wrong, give the encoding or save it as UTF-8",
                stacklevel=3,
            )
