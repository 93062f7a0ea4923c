"""Delimited tables as people save them. pandas parses; this finds layouts and bad lines."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from drccmdp_gym.files.numerals import UnclearNumberError, parse_numbers, tidy
from drccmdp_gym.files.text import FilePath, read_text
from planners import checks
from planners.arrays import Array, Indices

# From 3.1 on, pandas reads floats exactly by default, and warns if asked to.
EXACT_FLOATS = (
    {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
)
_HEAD_ROWS = 200
# By priority: commas also turn up inside numbers, and spaces anywhere.
_DELIMITERS = ("\t", ";", "|", ",", " ")


def column_key(name: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


class Sheet:
    """A table in a text file.

    Attributes:
        head: The first rows that are not empty, as cells, by line number.
    """

    def __init__(self, path: FilePath, encoding: str | None, decimal: str | None) -> None:
        self.path = Path(path)
        self._decimal = None if decimal is None else checks.choice("decimal", decimal, (".", ","))
        self._text, self._guessed_encoding = read_text(path, encoding)
        numbered = enumerate(io.StringIO(self._text), start=1)
        filled = ((number, line) for number, line in numbered if line.strip(' \t\n;,|"\u00a0'))
        lines = dict(islice(filled, _HEAD_ROWS))
        if not lines:
            raise ValueError(f"{self.path} is empty")
        try:
            self._delimiter = _delimiter(list(lines.values()))
            self.head = {number: _cells(line, self._delimiter) for number, line in lines.items()}
        except csv.Error as error:
            raise ValueError(f"{self.path} is not a table: {error}") from None

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}")

    def find_header(self, columns: Mapping[str, Collection[str]]) -> tuple[int, dict[str, int]]:
        """The line that names most of ``columns`` by one of their keys, and where each one is."""
        names = {key: name for name, keys in columns.items() for key in keys}
        found = {
            line: [
                (names[key], at) for at, key in enumerate(map(column_key, cells)) if key in names
            ]
            for line, cells in self.head.items()
        }
        line = max(found, key=lambda line: len(dict(found[line])))
        counts = Counter(name for name, _ in found[line])
        if len(counts) > 2 and max(counts.values()) > 1:
            raise self.error(line, f"two columns both mean {counts.most_common(1)[0][0]}")
        return line, dict(found[line])

    def rows(self, first_line: int, width: int, text_columns: Collection[int] = ()) -> pd.DataFrame:
        """The rows that are not empty from ``first_line`` on, indexed by their line numbers."""
        lines = io.StringIO(self._text)
        for _ in range(first_line - 1):
            lines.readline()
        body = lines.read()
        # Where commas may be decimal marks, a dot may not be one, so pandas must not decide.
        commas = r'"\s*[-+\u2212]?[\d. ]*,\d' if self._delimiter == "," else r"\d,\d"
        all_text = self._decimal == "," or re.search(commas, body) is not None
        # A first row as wide as any other lets pandas accept short rows and trailing delimiters.
        widest = max(width, *map(len, self.head.values())) + 1
        ruler = self._delimiter.join(["0"] * widest) + "\n"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    io.BytesIO((ruler + body).encode()),
                    sep=r"\s+" if self._delimiter == " " else self._delimiter,
                    header=None,
                    dtype=object if all_text else dict.fromkeys(text_columns, object),
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **EXACT_FLOATS,
                )
        except pd.errors.ParserError as error:
            raise self._parser_error(str(error), first_line, width) from None
        frame.index += first_line - 1
        frame = frame.iloc[1:].dropna(how="all")
        frame = frame.drop(_blank_lines(frame))
        spill = frame.iloc[:, width:].notna().any(axis=1)
        if spill.any():
            raise self._too_wide(spill.idxmax(), width)
        if frame.empty:
            raise self.error(first_line, "there are no rows of data")
        return frame.iloc[:, :width]

    def numbers(self, frame: pd.DataFrame, names: dict[int, str]) -> Array:
        """The named columns as finite numbers, with one decimal mark for them all."""
        written = [at for at in names if not pd.api.types.is_numeric_dtype(frame[at])]
        table = frame[list(names)]
        values = np.empty(table.shape)
        is_written = np.isin(list(names), written)
        values[:, ~is_written] = table.loc[:, ~is_written].to_numpy(np.float64)
        if written:
            cells = frame[written].to_numpy().ravel()
            try:
                parsed = parse_numbers(cells, self._decimal, prefer_comma=self._delimiter == ";")
            except UnclearNumberError as error:
                raise self.error(frame.index[error.position // len(written)], str(error)) from None
            values[:, is_written] = parsed.reshape(len(frame), -1)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            cell, name = table.iat[row, column], list(names.values())[column]
            problem = "is empty" if pd.isna(cell) else f"is {str(cell)!r}, not a finite number"
            raise self.error(frame.index[row], f"{name} {problem}")
        return values

    def names(self, frame: pd.DataFrame, at: int, what: str) -> tuple[Indices, list[str]]:
        """A text column, as a code for each row and the distinct names in order of appearance."""
        codes, distinct = pd.factorize(frame[at])
        merged, names = pd.factorize(
            np.array([tidy(str(name)) for name in distinct] + [""], object)
        )
        codes, blank = merged[codes], merged[-1]
        if np.any(codes == blank):
            raise self.error(frame.index[np.argmax(codes == blank)], f"{what} is empty")
        self.warn_of_guessed_names(names)
        return codes, list(names[:-1])

    def warn_of_guessed_names(self, names: Collection[str]) -> None:
        if self._guessed_encoding and not all(name.isascii() for name in names):
            warnings.warn(
                f"{self.path} does not mark its encoding and was read as {self._guessed_encoding}. "
                "If its names look wrong, give the encoding or save it as UTF-8",
                stacklevel=3,
            )

    def _parser_error(self, message: str, first_line: int, width: int) -> ValueError:
        if match := re.search(r"fields in line (\d+)", message):
            return self._too_wide(int(match[1]) + first_line - 2, width)
        if match := re.search(r"inside string starting at row (\d+)", message):
            return self.error(int(match[1]) + first_line - 1, "a quote is never closed")
        return ValueError(f"{self.path} is not a table: {message.strip()}")

    def _too_wide(self, line: int, width: int) -> ValueError:
        hint = "; decimal commas need quotes or another delimiter" if self._delimiter == "," else ""
        return self.error(line, f"there are more than the expected {width} fields{hint}")


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line.rstrip("\n")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The first candidate that divides most of the later lines, where a title cannot mislead."""
    later = lines[len(lines) // 2 :]
    for delimiter in _DELIMITERS:
        if 2 * sum(len(_cells(line, delimiter)) > 1 for line in later) > len(later):
            return delimiter
    return ","


def _blank_lines(frame: pd.DataFrame) -> list[int]:
    """Rows of nothing but whitespace or a comment, which pandas counts as data."""
    suspects = frame[frame[1].isna()].astype(object).fillna("")
    texts = {line: "".join(map(str, cells)).strip() for line, *cells in suspects.itertuples()}
    return [line for line, text in texts.items() if not text or text.startswith("#")]
