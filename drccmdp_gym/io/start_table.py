"""A start distribution, as a state's id or a table of weights."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from drccmdp_gym.io.ids import PROBABILITY, STATE, positions, spellings
from drccmdp_gym.io.sources import Source
from drccmdp_gym.io.text import FilePath, split_title
from drccmdp_gym.io.unread import report_unread
from planners.arrays import Array
from planners.validation import checks
from planners.validation.matching import Label, LabelIndex, letters
from planners.validation.mdp_inputs import Start, start_distribution

_COLUMNS = {"state": STATE, "weight": PROBABILITY | spellings("weight count initial share")}


def read(
    source: Start | FilePath, labels: Sequence[Label], decimal: str | None, terminal: bool = False
) -> Array:
    """The (S,) start distribution, with zeros for the states that a table leaves out.

    An id comes before a file of the same name.
    """
    if isinstance(source, str | int | np.integer):
        if LabelIndex(labels).find(source) >= 0:
            return start_distribution(source, labels, terminal)
        if not os.path.exists(split_title(str(source))[0]):
            raise ValueError(
                f"initial is {source!r}, which is neither a file nor a state; the ids run from "
                f"{labels[0]} to {labels[-1]}"
            )
    if isinstance(source, dict | pd.Series):
        source = pd.Series(source).rename_axis("state").to_frame("weight")
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        return start_distribution(source, labels, terminal)
    sheet = Source(source, None, decimal, None).sheet(
        lambda sheet: sheet.has(_COLUMNS) and not sheet.has({"action": spellings("action")})
    )
    line, at = sheet.header(_COLUMNS)
    frame = sheet.rows(line + 1, len(sheet.head[line]), [at["state"]])
    report_unread(sheet.name, sheet.unread(sheet.head[line], frame, at.values()))
    weights = sheet.numbers(frame, {at["weight"]: "weight"})[:, 0]
    if weights.min() < 0 or not weights.any():
        cause = "weights cannot be negative, and one must be positive"
        raise sheet.error(frame.index[weights.argmin()], cause)
    if letters(sheet.head[line][at["weight"]]) in PROBABILITY:
        checks.unit_sums(
            weights.sum(keepdims=True), len(weights), lambda _: f"{sheet.name}: the probabilities"
        )
    states = positions(sheet, frame, at["state"], "state", labels)
    return np.bincount(states, weights, len(labels)) / float(weights.sum())
