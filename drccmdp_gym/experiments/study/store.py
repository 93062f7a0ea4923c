"""A study's folder: its cells, its tables and its manifest."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import pandas as pd

from drccmdp_gym.experiments.study.cells import CellRecord
from drccmdp_gym.io.delimited import EXACT_FLOATS
from drccmdp_gym.io.documents import read_document, write_document
from drccmdp_gym.io.writing import write_together

TABLES = ("results.csv", "summary.csv")
FIGURES = ("satisfaction", "reliability", "returns", "policies", "learning")
_MANIFEST = "manifest.json"
# What each run writes anew, before the manifest.
_OUTPUT = (
    *TABLES,
    "timings.csv",
    "summary.md",
    "summary.tex",
    "report.html",
    *(f"figures/{name}.{kind}" for name in FIGURES for kind in ("pdf", "png")),
)
_STUDY, _CELL, _VERSION = "drccmdp-study", "drccmdp-study-cell", 1
_TEXT_COLUMNS = ("method", "setting", "test", "status", "error")
# A spreadsheet would run text that starts like a formula. The quote itself is escaped too.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def prepare(directory: Path) -> None:
    """Make the folder, unless the study's files would overwrite somebody else's."""
    if (directory / _MANIFEST).exists():
        read_manifest(directory)
    elif not (directory / "cells").is_dir():
        for name in (*_OUTPUT, "figures"):
            if (directory / name).exists():
                raise ValueError(f"{directory / name} is not from a study; choose another folder")
    (directory / "cells").mkdir(parents=True, exist_ok=True)


def read_cell(directory: Path, key: str) -> CellRecord | None:
    """A stored success. A cell that failed, or whose file is damaged, is run again."""
    try:
        document = read_document(directory / "cells" / f"{key}.json", _CELL, _VERSION)
    except (FileNotFoundError, ValueError):
        return None
    return cast(CellRecord, document) if "promises" in document else None


def write_cell(directory: Path, key: str, about: dict[str, Any], record: CellRecord) -> None:
    """Store a cell. ``about`` says what it is, for whoever opens the file."""
    write_document(directory / "cells" / f"{key}.json", _CELL, _VERSION, {**about, **record})


def read_manifest(directory: Path) -> dict[str, Any]:
    return read_document(directory / _MANIFEST, _STUDY, _VERSION)


def write_output(directory: Path, files: Mapping[str, str | bytes], about: dict[str, Any]) -> None:
    """Put these files, and a manifest with the fields ``about``, in place of an earlier run's."""
    (directory / "figures").mkdir(exist_ok=True)
    contents = {directory / name: files.get(name) for name in _OUTPUT}
    write_together(contents | {directory / _MANIFEST: _manifest_text(about)})


def _manifest_text(about: dict[str, Any]) -> str:
    """JSON, with a user's arrays as lists and other objects by name."""

    def describe(value: object) -> object:
        if hasattr(value, "tolist"):
            return value.tolist()
        return getattr(value, "__name__", repr(value))

    plain = json.loads(json.dumps(about, default=describe), parse_constant=str)
    return json.dumps({"format": _STUDY, "version": _VERSION, "intervals": "t"} | plain) + "\n"


def warn_of_old_intervals(directory: Path, manifest: dict[str, Any]) -> None:
    """A manifest that does not name its intervals is from a release that took the bootstrap's."""
    if "intervals" not in manifest:
        warnings.warn(
            f"{directory} is from an earlier release, whose 95% intervals of means and "
            "interquartile means are too narrow: they cover about 75% with 3 seeds, and 89% with "
            "10. Each seed's results are right. Take t intervals from those, as in "
            "scipy.stats.ttest_1samp(values, 0).confidence_interval(), or run the study again",
            stacklevel=3,
        )


def table_text(table: pd.DataFrame) -> str:
    escaped = {column: table[column].map(_escaped) for column in _TEXT_COLUMNS if column in table}
    return table.assign(**escaped).to_csv(index=False, lineterminator="\n")


def _escaped(text: str) -> str:
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def read_table(path: Path) -> pd.DataFrame:
    return pd.read_csv(
        path,
        converters=dict.fromkeys(_TEXT_COLUMNS, lambda text: text.removeprefix("'")),
        dtype={"n_samples": "Int64", "held": "Int64", "horizon": "Int64"},
        keep_default_na=False,
        na_values=dict.fromkeys(set(pd.read_csv(path, nrows=0)) - set(_TEXT_COLUMNS), ("",)),
        **EXACT_FLOATS,
    )
