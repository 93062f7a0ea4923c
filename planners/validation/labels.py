"""Reading arrays together with their pandas labels. pandas itself is never imported."""

import re
import sys
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard

import numpy as np

from planners.arrays import Array, Indices
from planners.validation import checks
from planners.validation.matching import Labels, Position, common_order, letters, words

#: Headers of a column that tells the draws apart.
DRAW_KEYS = {"draw", "iddraw", "sample", "idsample", "scenario"}
#: Headers of a column that says how likely each draw is.
WEIGHT_KEYS = {
    qualifier + noun + ending
    for qualifier in ("", "sample", "scenario", "draw", "importance")
    for noun in ("weight", "probability", "probabilities", "prob", "likelihood", "chance")
    for ending in ("", "s")
}
EQUAL_WEIGHTS = (
    "samples count as equally likely. Draw from the rows by their weights, as "
    "DataFrame.sample(n, replace=True, weights=...) does, or give a set their weighted mean and "
    "covariance"
)
NO_REWARDS_BY_STEP = (
    "rewards cannot depend on the step, even under a horizon. Put the time into the state, with "
    "one state for each step and state"
)
_SUMMARY = re.compile(
    r"(grand|sub|overall|sample|column|col|population|arithmetic)?"
    r"(totals?|sums?|means?|averages?|avg|medians?|mode|min(imum|ima)?|max(imum|ima)?|range|count"
    r"|n|sd|se|sem|iqr|mad|var(iance)?[ps]?|st(an)?d(ard)?(dev(iation)?|err(or)?)?[ps]?"
    r"|stdev[ps]?|skew(ness)?|kurt(osis)?|summary|(lower|upper|\d+(st|nd|rd|th)?)?"
    r"(percentile|quantile|quartile)\d*)(values?|rewards?)?"
)


class PandasIndex(Protocol):
    """What is used of a pandas ``Index``."""

    names: list[Hashable]
    dtype: np.dtype

    def __len__(self) -> int: ...
    def equals(self, other: "PandasIndex") -> bool: ...
    def swaplevel(self) -> "PandasIndex": ...
    def tolist(self) -> list[Hashable]: ...


class PandasTable(Protocol):
    """What is used of a pandas ``Series`` or ``DataFrame``."""

    axes: list[PandasIndex]
    index: PandasIndex
    ndim: int
    shape: tuple[int, ...]
    iloc: Any

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Hashable]: ...
    def __array__(self) -> Array: ...
    def to_numpy(self) -> Array: ...


class Layout(NamedTuple):
    """How one reward vector was given."""

    shape: tuple[int, ...]
    labels: Labels | None = None
    #: Set where something without labels came along, and so may not be reordered.
    is_rigid: bool = False


class Labelled(NamedTuple):
    """Flat reward vectors along the last axis. A masked entry is NaN."""

    values: Array
    layout: Layout


def is_pandas(value: object) -> TypeGuard[PandasTable]:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def axis_labels(index: PandasIndex) -> Labels:
    """An axis's labels, with a pair's state first. The default numbering gives a ``range``."""
    if (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1):
        return range(len(index))
    if len(index.names) == 2 and _has_actions_first(*index.names):
        index = index.swaplevel()
    return tuple(index.tolist())


def entry_labels(value: object) -> Labels | None:
    """A Series' labels, or (row, column) for each cell of a table. None for an array."""
    if not is_pandas(value):
        return None
    rows = axis_labels(value.index)
    if value.ndim == 1:
        return rows
    columns = axis_labels(value.axes[1])
    if isinstance(rows, range) and isinstance(columns, range):
        return range(len(rows) * len(columns))
    if len(columns) == 1 and rows and _could_be_a_pair(rows[0]):
        return rows
    if rows == range(1):
        return columns
    rows, columns = (
        [Position(number) for number in axis] if isinstance(axis, range) else axis
        for axis in (rows, columns)
    )
    if _has_actions_first(value.index.names[0], value.axes[1].names[0]):
        return tuple((column, row) for row in rows for column in columns)
    return tuple((row, column) for row in rows for column in columns)


def read_vector(name: str, value: object) -> Labelled:
    """A copy of a reward vector that is given flat or as (S, A)."""
    if isinstance(value, Labelled):
        return value
    array = checks.real_array(name, value)
    if array.ndim not in (1, 2) or array.size == 0:
        message = f"{name} must have shape (S*A,) or (S, A), got {array.shape}"
        if array.ndim == 3:
            message += f". If it is (T, S, A): {NO_REWARDS_BY_STEP}"
            message += ". For rewards on transitions, (A, S, S), use mdp.mean_rewards"
        raise ValueError(message)
    return Labelled(array.flatten(), Layout(array.shape, entry_labels(value)))


def read_draws(value: object) -> Labelled:
    """A copy of samples that are given as (H, S·A) or (H, S, A)."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, list | tuple) and any(map(is_pandas, value)):
        return _stacked([read_vector("a sample", draw) for draw in value])
    labels = None
    if is_pandas(value) and value.ndim == 2:
        value = _without_summaries(value)
        labels = axis_labels(value.axes[1])
    array = checks.real_array("samples", value)
    if array.ndim not in (2, 3) or array.size == 0:
        raise ValueError(
            f"samples must have shape (H, S*A) or (H, S, A) with H >= 1, got {array.shape}"
        )
    return Labelled(array.reshape(len(array), -1).copy(), Layout(array.shape[1:], labels))


def picked(values: Array, sources: Indices) -> Array:
    """The ``sources`` along the last axis, with zeros where a source is −1."""
    result = values.take(sources, axis=-1)
    result[..., sources < 0] = 0
    return result


def names_a_summary(label: Hashable) -> bool:
    """Whether a row's label is a statistic such as Mean, Std. dev. or pandas' 25%."""
    text = re.sub(r"\(.*?\)|\bof\b.*", "", str(label), flags=re.IGNORECASE)
    return bool(_SUMMARY.fullmatch(letters(text)) or re.fullmatch(r"[\d.]+ ?%", text))


def _has_actions_first(first_name: Hashable, second_name: Hashable) -> bool:
    return "action" in letters(first_name) or (first_name is None and second_name == "state")


def _could_be_a_pair(label: Hashable) -> bool:
    return isinstance(label, tuple) or len(words(label)) > 1


def _without_summaries(table: PandasTable) -> PandasTable:
    """Refuse rows of statistics, and set aside a first column that only names the draws."""
    names = table.index.tolist() if table.index.dtype.kind == "O" else []
    if table.shape[1] > 1 and letters(next(iter(table))) in DRAW_KEYS | {"unnamed0"}:
        names, table = [*names, *table.iloc[:, 0]], table.iloc[:, 1:]
    for name in names:
        if isinstance(name, str) and names_a_summary(name):
            raise ValueError(f"the samples' row {name!r} is not a draw; remove it")
    return table


def _stacked(draws: Sequence[Labelled]) -> Labelled:
    """Separate draws as one array, in the order of the first that has labels."""
    layouts = [draw.layout for draw in draws]
    first = next((layout for layout in layouts if isinstance(layout.labels, tuple)), layouts[0])
    rows, is_rigid = [], False
    for values, layout in draws:
        _, order = common_order(first.labels, layout.labels, "two samples")
        rows.append(values if order is None else values[order])
        is_rigid |= order is None
    return Labelled(checks.real_array("samples", rows), first._replace(is_rigid=is_rigid))
