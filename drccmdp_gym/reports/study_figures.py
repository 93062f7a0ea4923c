"""A study's five figures."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drccmdp_gym.evaluation.pool import N_GROUPS
from drccmdp_gym.experiments.learners import RobustLearner
from drccmdp_gym.experiments.methods import Planner
from drccmdp_gym.experiments.sets import SetSpec
from drccmdp_gym.experiments.study.cells import RETURN_LEVELS, Cell, PromiseRecord
from drccmdp_gym.experiments.study.definition import NOMINAL, Study
from drccmdp_gym.reports import intervals
from drccmdp_gym.reports.assumptions import return_name
from drccmdp_gym.reports.figures import grid
from drccmdp_gym.reports.findings import RELIABLE, data_of, label_of, share_kept
from drccmdp_gym.reports.policy_figure import draw_table
from drccmdp_gym.reports.tables import results_table
from drccmdp_gym.rollout.model import model_of
from planners import MDP, Expectation, plan
from planners.arrays import Array

_MARKERS = "osD^vP<>X*"
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#7F7F7F"]
_BINS = 60

#: By the method's label: a figure, and the two ends of its interval.
Estimates = dict[str, tuple[float, float, float]]


class Figures:
    """Draws each figure, with its method's docstring as the caption. Sizes are in inches.

    Where a figure cannot show everything, it shows the first ε and the largest sample size.
    """

    def __init__(self, study: Study, cells: list[Cell], summary: pd.DataFrame) -> None:
        self._study, self._summary = study, summary[summary["seeds"] > 0]
        self._results = results_table(cells).query("status != 'failed'")
        self._mdp, self._rewards, *_ = model_of(study.instance)
        self._epsilon, self._n_samples = study.focus
        self._labels = [label_of(method.name, method.setting) for method in study.methods]
        self._promises: dict[str, list[PromiseRecord]] = defaultdict(list)
        self._curves: dict[str, list[list[tuple[int, float]]]] = defaultdict(list)
        for task, record in cells:
            is_shown = task.settings.n_samples == self._n_samples and self._epsilon in task.epsilons
            if is_shown and "error" not in record:
                label = label_of(task.method.name, task.method.setting)
                self._promises[label].append(record["promises"][0])
                if record["curve"]:
                    self._curves[label].append(record["curve"])

    def satisfaction(self) -> Figure:
        """The share of draws that kept each promise on nine seeds in ten, which gives its verdict.

        A promise held if its point is on or to the right of its dashed line, and failed if its
        whole bar is to the left. The bar comes from the seeds' own 95% intervals. It shows the
        error of the draws, and not how other seeds might differ.
        """
        study = self._study
        figure, panels = self._row_grid(len(study.tests), len(study.epsilons))
        for axes, test in zip(panels, study.tests, strict=True):
            for series, epsilon in enumerate(study.epsilons):
                rows = _where(self._results, test=test, n_samples=self._n_samples, epsilon=epsilon)
                by_method = rows.groupby(["method", "setting"])
                shares = {label_of(*key): share_kept(own) for key, own in by_method}
                name = f"promised for {100 - 100 * epsilon:g}%"
                self._dots(axes, shares, series, len(study.epsilons), name)
                axes.axvline(1 - epsilon, color=_style(series)["color"], ls="--", lw=0.8)
            axes.set(title=test, xlabel="share of draws that kept it, on nine seeds in ten")
        data = data_of(self._n_samples)
        figure.suptitle(
            f"{study.env}, {data}: a promise held to the right of its dashed line. "
            "Bars show the error of the draws, and not of the seeds"
        )
        _legend(figure, panels[0])
        return figure

    def reliability(self) -> Figure:
        """What each method promised, and on how many seeds that held, with 95% intervals.

        The dashed line is at nine seeds in ten, from which a promise counts as held.
        """
        sizes = self._study.n_samples
        figure, panels = self._row_grid(2, len(sizes))
        for series, n_samples in enumerate(sizes):
            rows = _where(self._summary, test=NOMINAL, n_samples=n_samples, epsilon=self._epsilon)
            for axes, column in zip(panels, ("promise_mean", "reliability"), strict=True):
                self._dots(axes, _estimates(rows, column), series, len(sizes), data_of(n_samples))
        panels[0].set_xlabel("mean promise (95% interval)")
        panels[1].set(xlabel="share of seeds on which it held (95% interval)", xlim=(-0.05, 1.05))
        panels[1].axvline(RELIABLE, color="grey", ls="--", lw=0.8)
        figure.suptitle(f"{self._study.env}, ε = {self._epsilon:g}: to the right is better in both")
        _legend(figure, panels[0])
        return figure

    def returns(self) -> Figure:
        """The distribution of returns, pooled over seeds, with each seed's promise marked."""
        figure = Figure(figsize=(9, 1.8 + 0.38 * len(self._promises)))
        axes = figure.subplots()
        for place, promises in enumerate(self._promises.values()):
            pooled = np.array([promise["tests"][NOMINAL]["returns"] for promise in promises])
            edges = np.histogram_bin_edges(pooled, _BINS)
            # Each seed's quantiles trace its distribution function, which has no gaps in the tails.
            heights = np.diff(sum(np.interp(edges, row, RETURN_LEVELS) for row in pooled))
            axes.stairs(
                place - 0.8 * heights / heights.max(),
                edges,
                baseline=place,
                fill=True,
                color=_COLOURS[0],
                alpha=0.4,
            )
            axes.vlines(
                [promise["promise"] for promise in promises], place - 0.45, place, "C3", lw=1
            )
            quantiles = [promise["tests"][NOMINAL]["scores"]["quantile"] for promise in promises]
            axes.plot(np.mean(quantiles), place, "k^", ms=5)
        axes.set_yticks(range(len(self._promises)), list(self._promises))
        axes.set_ylim(len(self._promises) - 0.6, -1)
        units = return_name(self._study.assumptions.criterion)
        axes.set_xlabel(f"{units} (central {np.ptp(RETURN_LEVELS):.0%})")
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
        """Each method's probability of each action in each state, averaged over seeds.

        Under a horizon it is the action's share of the state's visits, over all steps.
        """
        if (mdp := self._mdp) is None:
            return None
        tables = {
            label: _mean_policy(mdp, [promise["policy"] for promise in promises])
            for label, promises in self._promises.items()
            if all(promise["policy"] for promise in promises)
        }
        figure, panels = grid(max(len(tables), 1), 3, (3.4, 1.0 + 0.15 * min(mdp.n_actions, 12)))
        image = None
        for axes, (label, table) in zip(panels, tables.items(), strict=False):
            image = draw_table(axes, table, mdp)
            axes.set_title(label, fontsize=9)
        if image is not None:
            figure.colorbar(image, ax=panels, label="probability", aspect=40)
        figure.supxlabel(mdp.state_name, fontsize=9)
        figure.supylabel("action", fontsize=9)
        figure.suptitle(self._title())
        return figure

    def learning(self) -> Figure | None:
        """What each learner maximises, while it trains: the mean over seeds, with 95% intervals."""
        robust = {
            label_of(method.name, method.setting): method.target
            for method in self._study.methods
            if isinstance(method, RobustLearner)
        }
        if not self._curves:
            return None
        figure, panels = grid(len(self._curves), 3, (3.2, 2.6))
        for axes, (label, curves) in zip(panels, self._curves.items(), strict=True):
            steps, values = np.array(curves).transpose(2, 0, 1)
            means, lows, highs = np.transpose([intervals.mean(at_step) for at_step in values.T])
            axes.plot(steps[0], means, color=_COLOURS[0])
            axes.fill_between(steps[0], lows, highs, alpha=0.25)
            best = self._planned(robust[label]) if label in robust else self._best_mean()
            if best is not None:
                axes.axhline(best[1], color="k", ls="--", lw=1, label=best[0])
                axes.legend(loc="lower right", fontsize=8)
            aim = f"promise, ε = {self._epsilon:g}" if label in robust else "expected return"
            axes.set(title=label, xlabel="environment steps", ylabel=aim)
            axes.locator_params(axis="x", nbins=4)
        is_estimated = any(
            promise["status"] == "estimated"
            for label in self._curves
            for promise in self._promises[label]
        )
        note = f", each point estimated from {N_GROUPS} episodes" if is_estimated else ""
        data = data_of(self._n_samples)
        figure.suptitle(f"{self._study.env}, {data}: means over seeds with 95% intervals{note}")
        return figure

    def _planned(self, spec: SetSpec) -> tuple[str, float] | None:
        """The label and the mean promise of the study's planner for this set."""
        for method in self._study.methods:
            label = label_of(method.name, method.setting)
            is_twin = type(method) is Planner and SetSpec(method.base, method.options) == spec
            if is_twin and label in self._promises:
                promises = [promise["promise"] for promise in self._promises[label]]
                return f"planner: {label}", float(np.mean(promises))
        return None

    def _title(self) -> str:
        return f"{self._study.env}, {data_of(self._n_samples)}, ε = {self._epsilon:g}"

    def _best_mean(self) -> tuple[str, float] | None:
        if self._mdp is None:
            return None
        return "exact optimum", plan(self._mdp, Expectation(self._rewards.mean)).value

    def _row_grid(self, n_panels: int, n_series: int) -> tuple[Figure, list[Axes]]:
        """Each method has a named row, and each series a line within it, so no point is hidden."""
        height = 0.9 + len(self._labels) * (0.14 + 0.09 * n_series)
        figure, panels = grid(n_panels, 2, (4.6, height), sharey=True)
        for axes in panels:
            axes.set_yticks(range(len(self._labels)), self._labels)
            axes.set_ylim(len(self._labels) - 0.5, -0.5)
            for row in range(0, len(self._labels), 2):
                axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        return figure, panels

    def _dots(
        self, axes: Axes, estimates: Estimates, series: int, n_series: int, name: str
    ) -> None:
        places = [self._labels.index(label) for label in estimates]
        centres, *ends = np.reshape(list(estimates.values()), (-1, 3)).T
        heights = np.add(places, 0.8 * ((series + 0.5) / n_series - 0.5))
        errors = np.abs(np.array(ends) - centres)
        axes.errorbar(centres, heights, xerr=errors, ls="", lw=1, label=name, **_style(series))


def _where(rows: pd.DataFrame, **values: object) -> pd.DataFrame:
    for column, value in values.items():
        rows = rows if value is None else rows[rows[column] == value]
    return rows


def _estimates(summary: pd.DataFrame, column: str) -> Estimates:
    return {
        label_of(row["method"], row["setting"]): (
            row[column],
            row[f"{column}_low"],
            row[f"{column}_high"],
        )
        for row in summary.to_dict("records")
    }


def _mean_policy(mdp: MDP, policies: list[Any]) -> Array:
    """(S, A): the mean over seeds. Under a horizon it is over visits, and NaN without any."""
    if mdp.horizon is None:
        return np.mean(policies, axis=0)
    occupancy = np.sum([mdp.occupancy(policy) for policy in policies], axis=0)
    visits = occupancy.sum(axis=1, keepdims=True)
    return occupancy / np.where(visits > 0, visits, np.nan)


def _style(series: int) -> dict[str, Any]:
    colour, marker = _COLOURS[series % len(_COLOURS)], _MARKERS[series % len(_MARKERS)]
    return {"color": colour, "marker": marker, "ms": 4}


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
