"""A study's five figures."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drccmdp_gym.envs.model import model_of
from drccmdp_gym.evaluation.pool import N_GROUPS
from drccmdp_gym.experiment.learners import RobustLearner
from drccmdp_gym.experiment.methods import Planner
from drccmdp_gym.study.cells import RETURN_LEVELS, Cell
from drccmdp_gym.study.definition import NOMINAL, Study
from drccmdp_gym.workers.tasks import Outcome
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
    "#17BECF",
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
        self._mdp, self._rewards, *_ = model_of(study.instance)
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

    def policies(self) -> Figure | None:
        """Each method's probability of each action in each state, averaged over seeds."""
        if (mdp := self._mdp) is None:
            return None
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
        """What each learner maximises, while it trains: the mean and the range over seeds."""
        robust = {
            label_of(method.name, method.setting): method.target
            for method in self._study.methods
            if isinstance(method, RobustLearner)
        }
        groups = {
            "expected normalised return": [label for label in self._curves if label not in robust],
            f"guarantee, ε = {self._epsilon:g}": [
                label for label in self._curves if label in robust
            ],
        }
        if not (groups := {name: labels for name, labels in groups.items() if labels}):
            return None
        figure, panels = _grid(len(groups), 2, (4.5, 3.6))
        for axes, (name, labels) in zip(panels, groups.items(), strict=True):
            for label in labels:
                steps, values = np.array(self._curves[label]).transpose(2, 0, 1)
                style = self._styles[label]
                axes.plot(steps[0], values.mean(axis=0), label=label, **style)
                spread = values.min(axis=0), values.max(axis=0)
                axes.fill_between(steps[0], *spread, color=style["color"], alpha=0.12)
                if label in robust and (planned := self._planned(*robust[label])):
                    axes.axhline(planned[1], color=style["color"], ls="--", lw=1, label=planned[0])
            if labels[0] not in robust and self._mdp is not None:
                optimum = plan(self._mdp, Expectation(self._rewards.mean)).value
                axes.axhline(optimum, color="k", ls="--", lw=1, label="exact optimum")
            axes.set(xlabel="environment steps", ylabel=name)
            axes.legend(loc="lower right", fontsize=8)
        is_estimated = any(
            promise["status"] == "estimated"
            for label in self._curves
            for promise in self._promises[label]
        )
        note = f", each point estimated from {N_GROUPS} episodes" * is_estimated
        figure.suptitle(f"{self._study.env}, {_data(self._n_samples)}{note}")
        return figure

    def _planned(self, name: str, options: dict[str, Any]) -> tuple[str, float] | None:
        """The label and the mean promise of the study's planner for this set."""
        for method in self._study.methods:
            label = label_of(method.name, method.setting)
            is_twin = type(method) is Planner and (method.base, method.options) == (
                name,
                options,
            )
            if is_twin and label in self._promises:
                promises = [promise["promise"] for promise in self._promises[label]]
                return f"planner: {label}", float(np.mean(promises))
        return None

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
