"""The summary as Markdown, LaTeX and a self-contained page. Users' text stays text in each."""

import base64
import re
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from drccmdp_gym.experiments.assumptions import Assumptions
from drccmdp_gym.experiments.methods import LogPlanner
from drccmdp_gym.experiments.study.cells import Cell, notes_of
from drccmdp_gym.experiments.study.definition import Study
from drccmdp_gym.experiments.study.store import FIGURES
from drccmdp_gym.experiments.workers.software import Software
from drccmdp_gym.reports.assumptions import STUDY_KEYS, assumption_caption, assumption_lines
from drccmdp_gym.reports.figures import encode, house_style, titled
from drccmdp_gym.reports.findings import RULE, data_of, findings, label_of, too_few_seeds
from drccmdp_gym.reports.study_figures import Figures

#: Titled tables, each as its rows of text.
Sections = list[tuple[str, list[list[str]]]]

_HEADER = [
    "method",
    "seeds held",
    "promise",
    "promise IQM",
    "share kept",
    "share kept IQM",
    "mean return",
    "true quantile",
    "certified promise",
    "sample quantile",
]
_CAPTION = (
    "Share kept: of the test draws. Seeds held: those on which that share was enough, with the "
    "exact 95% interval of their share. The other columns are means or interquartile means (IQM) "
    "over seeds, with 95% t intervals, which cover less often if the seeds' results are skewed. "
    "The certified promise is the policy's in the study's certifying set, and the sample quantile "
    "is that of its returns on the training data."
)
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


def report_files(
    study: Study,
    cells: list[Cell],
    results: pd.DataFrame,
    summary: pd.DataFrame,
    failures: list[str],
    versions: Software,
) -> dict[str, str | bytes]:
    """The contents of ``summary.md``, ``summary.tex``, ``report.html`` and the figures, by name."""
    assumed, caveats = study.assumptions, _caveats(study)
    all_caveats = too_few_seeds(results) + caveats
    sections = _sections(summary)
    caption = " ".join([assumption_caption(assumed), _CAPTION, *all_caveats])
    epsilon, n_samples = study.focus
    found = findings(results, epsilon, n_samples)
    focus = f"These are for epsilon {epsilon:g} and {data_of(n_samples)}."
    scope = " ".join([focus, RULE, *caveats])
    assumptions = assumption_lines(assumed, STUDY_KEYS) + notes_of(study, cells)
    images, figures = _drawn(Figures(study, cells, summary), assumed, all_caveats)
    template = resources.files(__package__).joinpath("study.html.jinja").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(template)
        .render(
            study=study,
            findings=found,
            scope=scope,
            assumptions=assumptions,
            header=_HEADER,
            caption=caption,
            sections=sections,
            figures=figures,
            failures=failures,
            versions=versions,
        )
    )
    return {
        "summary.md": _markdown(found, scope, assumptions, sections, caption),
        "summary.tex": _latex(sections, caption),
        "report.html": page,
        **images,
    }


def _caveats(study: Study) -> list[str]:
    """What any table or figure of this study would be misread without."""
    caveats = []
    if logged := dict.fromkeys(m.name for m in study.methods if isinstance(m, LogPlanner)):
        caveats.append(
            f"From a log, with a confidence that is measured, not proven: {', '.join(logged)}."
        )
    if study.holds_out:
        caveats.append(
            "Each seed fits to some of the samples, and scores on the held-out rest. All seeds "
            "split the same samples, so intervals over seeds are too narrow: results.csv has each "
            "seed's own."
        )
    return caveats


def _drawn(
    figures: Figures, assumed: Assumptions, caveats: list[str]
) -> tuple[dict[str, bytes], list[tuple[str, str]]]:
    """The figures' files by name; and for the page, each one's caption and its PNG in base 64."""
    files: dict[str, bytes] = {}
    shown = []
    with house_style():
        for name in FIGURES:
            draw = getattr(figures, name)
            if (figure := draw()) is None:
                continue
            titled(figure, figure.get_suptitle(), assumed, caveats)
            pdf, png = encode(figure, "pdf"), encode(figure, "png")
            files |= {f"figures/{name}.pdf": pdf, f"figures/{name}.png": png}
            caption = " ".join((draw.__doc__ or name).split())
            shown.append((caption, base64.b64encode(png).decode()))
    return files, shown


def _sections(summary: pd.DataFrame) -> Sections:
    sections = []
    for (test, n_samples, epsilon), group in summary.groupby(
        ["test", "n_samples", "epsilon"], sort=False, dropna=False
    ):
        rows = [_summary_line(row) for row in group.to_dict("records")]
        sections.append((f"Test {test}, {data_of(n_samples)}, epsilon {epsilon:g}", rows))
    return sections


def _summary_line(row: dict[str, Any]) -> list[str]:
    def estimate(name: str, style: str) -> str:
        if pd.isna(row[name]):
            return "n/a"
        centre, low, high = (format(row[name + end], style) for end in ("", "_low", "_high"))
        return centre if pd.isna(row[f"{name}_low"]) else f"{centre} [{low}, {high}]"

    label = label_of(row["method"], row["setting"])
    if not row["seeds"]:
        return [label, f"{row['failed']} failed", *["n/a"] * (len(_HEADER) - 2)]
    held = f"{round(row['reliability'] * row['seeds'])}/{row['seeds']}"
    held += f" [{row['reliability_low']:.2f}, {row['reliability_high']:.2f}]"
    return [
        label,
        held + (f" ({row['failed']} failed)" if row["failed"] else ""),
        *(estimate(name, "#.4g") for name in ("promise_mean", "promise_iqm")),
        *(estimate(name, ".3f") for name in ("satisfaction_mean", "satisfaction_iqm")),
        *(estimate(name, "#.4g") for name in ("return_mean", "quantile_mean")),
        *(estimate(f"{name}_mean", "#.4g") for name in ("certified_guarantee", "sample_quantile")),
    ]


def _markdown(
    found: list[tuple[str, str]],
    scope: str,
    assumptions: list[str],
    sections: Sections,
    caption: str,
) -> str:
    def text(plain: str) -> str:
        escaped = re.sub(r"([\\`*_\[\]|$~#!])", r"\\\1", " ".join(plain.split()))
        return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    lines = ["## Findings", "", *(f"- **{text(x)}.** {text(y)}" for x, y in found)]
    lines += ["", text(scope), "", *(f"- {text(line)}" for line in assumptions), "", text(caption)]
    for title, rows in sections:
        table = [
            _HEADER,
            ["---", *["--:"] * (len(_HEADER) - 1)],
            *([text(row[0]), *row[1:]] for row in rows),
        ]
        lines += ["", f"## {text(title)}", "", *(f"| {' | '.join(row)} |" for row in table)]
    return "\n".join(lines) + "\n"


def _latex(sections: Sections, note: str) -> str:
    def line(cells: list[str]) -> str:
        # The braces keep a leading [ or * from being read as an argument of the previous line's \\.
        return " & ".join(f"{{{cell.translate(str.maketrans(_LATEX))}}}" for cell in cells) + r" \\"

    lines = [r"% Needs \usepackage{booktabs, graphicx}."]
    for title, rows in sections:
        caption = f"{title}. {note}".translate(str.maketrans(_LATEX))
        lines += [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}}}"]
        lines += [
            r"\resizebox{\linewidth}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(_HEADER) - 1)}}}",
        ]
        lines += [r"\toprule", line(_HEADER), r"\midrule", *map(line, rows), r"\bottomrule"]
        lines += [r"\end{tabular}}", r"\end{table}", ""]
    return "\n".join(lines)
