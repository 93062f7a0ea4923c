"""Results by seed, and their summaries over seeds."""

import numpy as np
import pandas as pd

from drccmdp_gym.evaluation.statistics import clopper_pearson
from drccmdp_gym.experiments.study.cells import Cell
from drccmdp_gym.experiments.task import Task
from drccmdp_gym.reports.intervals import Estimate, interquartile_mean, mean

_SETTING = ["method", "setting", "n_samples", "epsilon", "test"]
_SCORES = [
    "satisfaction",
    "satisfaction_low",
    "satisfaction_high",
    "held",
    "mean",
    "quantile",
    "cvar",
]
_PROMISES = ["certified_guarantee", "sample_quantile"]
_RESULTS = [*_SETTING, "seed", "status", "size", "promise", *_SCORES, "error", *_PROMISES]
#: Each summarised column of the results, and its name in the summary.
_METRICS = {
    "promise": "promise",
    "satisfaction": "satisfaction",
    "mean": "return",
    "quantile": "quantile",
    "cvar": "cvar",
    "certified_guarantee": "certified_guarantee",
    "sample_quantile": "sample_quantile",
}


def results_table(cells: list[Cell]) -> pd.DataFrame:
    """A row for each cell, ε and test."""
    rows = []
    for task, record in cells:
        for place, epsilon in enumerate(task.epsilons):
            for test in task.tests:
                row = _identity(task) | {"epsilon": epsilon, "test": test}
                if "error" in record:
                    row |= {"status": "failed", "error": " ".join(record["error"].split())}
                else:
                    promise = record["promises"][place]
                    row |= {**promise, **promise["tests"][test]["scores"], "error": ""}
                rows.append(row)
    return pd.DataFrame(rows, columns=_RESULTS).astype({"n_samples": "Int64", "held": "Int64"})


def timings_table(cells: list[Cell]) -> pd.DataFrame:
    """The seconds that each cell took."""
    rows = []
    for task, record in cells:
        epsilon = None if task.method.learns else task.epsilons[0]
        rows.append(_identity(task) | {"epsilon": epsilon, "seconds": record["seconds"]})
    return pd.DataFrame(rows).astype({"n_samples": "Int64"})


def summary_table(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each setting, over the seeds that finished; ``failed`` counts the others."""
    rows = []
    for setting, group in results.groupby(_SETTING, sort=False, dropna=False):
        good = group[group["status"] != "failed"]
        row = dict(zip(_SETTING, setting, strict=True))
        row |= {"seeds": len(good), "failed": len(group) - len(good)}
        row |= _columns("reliability", _reliability(good["held"]))
        for column, name in _METRICS.items():
            for kind, estimator in (("mean", mean), ("iqm", interquartile_mean)):
                estimate = estimator(good[column].to_numpy(np.float64))
                if column == "satisfaction":
                    estimate = Estimate(*np.clip(estimate, 0, 1))
                row |= _columns(f"{name}_{kind}", estimate)
        rows.append(row)
    return pd.DataFrame(rows).astype({"n_samples": "Int64"})


def _identity(task: Task) -> dict[str, object]:
    method = task.method
    return {
        "method": method.name,
        "setting": method.setting,
        "n_samples": task.settings.n_samples,
        "seed": task.settings.seed,
    }


def _reliability(held: pd.Series) -> Estimate:
    """The share of seeds on which a promise held. Its interval is exact for any number of seeds."""
    if held.empty:
        return Estimate()
    n_held = int(held.sum())
    return Estimate(n_held / len(held), *clopper_pearson(n_held, len(held)))


def _columns(name: str, estimate: Estimate) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
