"""A study's five figures."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drccmdp_gym.envs.model import model_of
from drccmdp_gym.study.cells import RETURN_LEVELS, Cell, Outcome
from drccmdp_gym.study.definition import NOMINAL, Study
from planners import Expectation, plan

_MARKERS = "osD^vP<>X*"
_COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#7F7F7F",
    "#8C564B",
    "#9467BD",
    "#BCBD22",
]
_MAX_TICKS = 12


def label_of(name: str, setting: str) -> str:
    return f"{name} ({setting})" if setting else name


class Figures:
    """Where a figure cannot show everything, it shows the first ε and the largest sample size."""

    def __init__(
        self, study: Study, done: list[tuple[Cell, Outcome]], summary: pd.DataFrame
    ) -> None:
        self._study, self._summary = study, summary[summary["seeds"] > 0]
        self._mdp, self._rewards, _ = model_of(study.instance)
        self._epsilon, self._n_samples = (
            study.epsilons[0],
            max(study.n_samples, key=lambda n: n or 0),
        )
        self._colours: dict[str, str] = {}
        self._styles: dict[str, dict[str, Any]] = {}
        variants: dict[str, int] = defaultdict(int)
        for method in study.methods:
            colour = self._colours.setdefault(
                method.name, _COLOURS[len(self._colours) % len(_COLOURS)]
            )
            marker = _MARKERS[variants[method.name] % len(_MARKERS)]
            variants[method.name] += 1
            self._styles[label_of(method.name, method.setting)] = {
                "color": colour,
                "marker": marker,
                "ms": 5,
            }
        self._promises: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._curves: dict[str, list[Any]] = defaultdict(list)
        for cell, outcome in done:
            if (
                "error" not in outcome
                and cell.n_samples == self._n_samples
                and self._epsilon in cell.epsilons
            ):
                label = label_of(cell.method.name, cell.method.setting)
                self._promises[label].append(outcome["promises"][0])
                if outcome["curve"]:
                    self._curves[label].append(outcome["curve"])

    def satisfaction(self) -> Figure:
        """Promised against achieved satisfaction, over ε: means over seeds, with 95% intervals."""
        figure, panels = _grid(
            len(self._study.tests), 4, (3.4, 3.2), extra_height=self._legend_height(), sharey=True
        )
        promised = 1 - np.array(self._study.epsilons)
        for axes, test in zip(panels, self._study.tests, strict=True):
            rows = self._rows(test=test, n_samples=self._n_samples).sort_values("epsilon")
            for (name, setting), group in rows.groupby(["method", "setting"], sort=False):
                centre = group["satisfaction_mean"].to_numpy()
                ends = group[["satisfaction_mean_low", "satisfaction_mean_high"]].to_numpy().T
                style = self._styles[label_of(name, setting)]
                axes.errorbar(1 - group["epsilon"], centre, np.abs(ends - centre), lw=1, **style)
            span = [promised.min() - 0.02, min(promised.max() + 0.02, 1)]
            axes.plot(span, span, "k--", lw=0.8)
            axes.set(title=test, xlabel="promised, 1 − ε", xticks=promised)
        panels[0].set_ylabel("achieved")
        figure.suptitle(
            f"{self._study.env}, {_data(self._n_samples)}: a promise holds above the dashed line"
        )
        self._legend(figure)
        return figure

    def reliability(self) -> Figure:
        """The mean promise against its reliability, over radius and sample size."""
        figure, panels = _grid(
            len(self._study.n_samples),
            4,
            (3.4, 3.2),
            extra_height=self._legend_height(),
            sharex=True,
            sharey=True,
        )
        for axes, n_samples in zip(panels, self._study.n_samples, strict=True):
            rows = self._rows(test=NOMINAL, n_samples=n_samples, epsilon=self._epsilon)
            for name, group in rows.groupby("method", sort=False):
                fixed = group[~group["setting"].str.contains("calibrated")]
                axes.plot(
                    fixed["promise_mean"], fixed["reliability"], lw=0.8, color=self._colours[name]
                )
            for row in rows.itertuples():
                style = self._styles[label_of(row.method, row.setting)] | {"ms": 7, "alpha": 0.8}
                axes.plot(row.promise_mean, row.reliability, **style)
            axes.set(title=_data(n_samples), xlabel="mean promise", ylim=(-0.05, 1.05))
        panels[0].set_ylabel("share of seeds whose promise held")
        figure.suptitle(f"{self._study.env}, ε = {self._epsilon:g}: up and to the right is better")
        self._legend(figure)
        return figure

    def returns(self) -> Figure:
        """The distribution of returns, pooled over seeds, with each seed's promise marked."""
        figure = Figure(figsize=(9, 1.6 + 0.38 * len(self._promises)))
        axes = figure.subplots()
        for place, (label, promises) in enumerate(self._promises.items()):
            pooled = np.array([promise["tests"][NOMINAL]["returns"] for promise in promises])
            edges = np.histogram_bin_edges(pooled, 60)
            # Each seed's quantiles trace its distribution function, which has no gaps in the tails.
            heights = np.diff(sum(np.interp(edges, row, RETURN_LEVELS) for row in pooled))
            colour = self._styles[label]["color"]
            axes.stairs(
                place - 0.8 * heights / heights.max(),
                edges,
                baseline=place,
                fill=True,
                color=colour,
                alpha=0.4,
            )
            axes.vlines(
                [promise["promise"] for promise in promises], place - 0.45, place, "C3", lw=1
            )
            quantiles = [promise["tests"][NOMINAL]["scores"]["quantile"] for promise in promises]
            axes.plot(np.mean(quantiles), place, "k^", ms=5)
        axes.set_yticks(range(len(self._promises)), list(self._promises))
        axes.set_ylim(len(self._promises) - 0.6, -1)
        axes.set_xlabel(f"normalised return (central {np.ptp(RETURN_LEVELS):.0%})")
        marks = [
            Line2D([], [], color="C3", marker="|", ls="", ms=10),
            Line2D([], [], color="k", marker="^", ls=""),
        ]
        figure.legend(
            marks,
            ["a seed's promise", "the true ε-quantile, as a mean over seeds"],
            loc="outside lower center",
            ncols=2,
        )
        figure.suptitle(self._title())
        return figure

    def policies(self) -> Figure:
        """Each method's probability of each action in each state, averaged over seeds."""
        mdp = self._mdp
        tables = {
            label: np.mean([promise["policy"] for promise in promises], axis=0)
            for label, promises in self._promises.items()
            if all(promise["policy"] for promise in promises)
        }
        figure, panels = _grid(max(len(tables), 1), 3, (3.4, 1.0 + 0.15 * min(mdp.n_actions, 12)))
        image = None
        for axes, (label, table) in zip(panels, tables.items(), strict=False):
            image = axes.imshow(
                np.where(mdp.available, table, np.nan).T, vmin=0, vmax=1, aspect="auto"
            )
            for axis, labels in ((axes.xaxis, mdp.state_labels), (axes.yaxis, mdp.action_labels)):
                ticks = range(0, len(labels), math.ceil(len(labels) / _MAX_TICKS))
                axis.set_ticks(ticks, [str(labels[tick]) for tick in ticks])
            axes.set_title(label, fontsize=9)
        if image is not None:
            figure.colorbar(image, ax=panels, label="probability", aspect=40)
        figure.supxlabel("state", fontsize=9)
        figure.supylabel("action", fontsize=9)
        figure.suptitle(self._title())
        return figure

    def learning(self) -> Figure | None:
        """The baselines' true expected return while training: the mean and range over seeds."""
        if not self._curves:
            return None
        figure = Figure(figsize=(8, 4))
        axes = figure.subplots()
        lines = []
        for label, curves in self._curves.items():
            steps, values = np.array(curves).transpose(2, 0, 1)
            style = self._styles[label]
            lines += axes.plot(steps[0], values.mean(axis=0), **style)
            axes.fill_between(
                steps[0], values.min(axis=0), values.max(axis=0), color=style["color"], alpha=0.12
            )
        optimum = plan(self._mdp, Expectation(self._rewards.mean)).value
        lines.append(axes.axhline(optimum, color="k", ls="--", lw=1))
        axes.set(xlabel="environment steps", ylabel="expected normalised return")
        figure.legend(lines, [*self._curves, "exact optimum"], loc="outside right center")
        figure.suptitle(f"{self._study.env}, {_data(self._n_samples)}")
        return figure

    def _rows(self, **values: Any) -> pd.DataFrame:
        rows = self._summary
        for column, value in values.items():
            rows = rows if value is None else rows[rows[column] == value]
        return rows

    def _title(self) -> str:
        return f"{self._study.env}, {_data(self._n_samples)}, ε = {self._epsilon:g}"

    def _legend_height(self) -> float:
        return 0.2 * math.ceil(len(self._styles) / 3)

    def _legend(self, figure: Figure) -> None:
        handles = [Line2D([], [], ls="", **style) for style in self._styles.values()]
        figure.legend(handles, list(self._styles), loc="outside lower center", ncols=3)


def _data(n_samples: int | None) -> str:
    return f"{n_samples} samples" if n_samples else "true moments"


def _grid(
    n_panels: int,
    max_columns: int,
    size: tuple[float, float],
    extra_height: float = 0,
    **sharing: Any,
) -> tuple[Figure, list[Any]]:
    columns, rows = min(n_panels, max_columns), math.ceil(n_panels / max_columns)
    figure = Figure(figsize=(max(size[0] * columns, 8), size[1] * rows + 0.6 + extra_height))
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for unused in panels[n_panels:]:
        unused.remove()
    return figure, panels[:n_panels]
