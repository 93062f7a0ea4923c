"""What all figures share. No pyplot, so no global state and no display is needed."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from drccmdp_gym.experiments.assumptions import Assumptions
from drccmdp_gym.reports.assumptions import assumption_caption
from planners.validation import checks

_DPI = 130
# So many characters of a title fit across the narrowest figure.
_TITLE_WIDTH = 100
_LINE_INCHES = 0.18
_STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Many venues refuse Type 3 fonts.
    "text.parse_math": False,  # A user's "$" is a dollar sign.
}


@contextmanager
def house_style() -> Iterator[None]:
    with mpl.rc_context(_STYLE):
        yield


def grid(
    n_panels: int, max_columns: int, size: tuple[float, float], sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure with panels in rows, each of ``size`` in inches."""
    columns, rows = min(n_panels, max_columns), math.ceil(n_panels / max_columns)
    figure = Figure(figsize=(max(size[0] * columns, 8), size[1] * rows + 0.8))
    panels = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    for unused in panels[n_panels:]:
        unused.remove()
    return figure, panels[:n_panels]


def titled(figure: Figure, title: str, assumed: Assumptions, caveats: Sequence[str] = ()) -> None:
    """Give a figure its title, and beneath it all that it needs to be shown by itself."""
    lines = [title, " ".join([assumption_caption(assumed), *caveats])]
    text = "\n".join(textwrap.fill(line, _TITLE_WIDTH) for line in lines)
    figure.suptitle(text)
    # Each figure has room for two lines. More would squeeze its panels.
    figure.set_figheight(figure.get_figheight() + _LINE_INCHES * (text.count("\n") - 1))


def format_of(path: Path) -> str:
    """The figure format that the suffix names, if it can be written."""
    suffix = path.suffix.removeprefix(".").lower()
    # PGF needs a TeX installation, whose absence would show only once the work is done.
    formats = [name for name in FigureCanvasBase.get_supported_filetypes() if name != "pgf"]
    return checks.choice("figure format", suffix, formats)


def encode(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=_DPI)
    return buffer.getvalue()
