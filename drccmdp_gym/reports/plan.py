"""A plan as text."""

from collections.abc import Mapping

import numpy as np

from drccmdp_gym.experiments.assumptions import Assumptions
from drccmdp_gym.reports.assumptions import FLAGS, assumption_lines
from drccmdp_gym.reports.policies import policy_text
from drccmdp_gym.reports.text import text_table, wrapped
from planners import MDP, Log, Plan
from planners.results import constraint_lines, log_figures

_COVERAGE = {"never": 0, "1 to 9 times": 1, "10 to 99 times": 10, "100 times or more": 100}


def plan_report(
    result: Plan, mdp: MDP, settings: Mapping[str, object], log: Log | None, assumed: Assumptions
) -> str:
    """The settings, the promise and the policy; with a log, how well that covers the policy."""
    claim = f"promise {result.value:.6f}, upper bound {result.upper_bound:.6f}"
    if result.status == "feasible":
        claim += f", gap {result.upper_bound - result.value:.3g}"
    if log is not None:
        claim = f"promise {result.value:.6f}"
    outcome = f"{result.status} ({result.method}, {result.seconds:.3f} s)"
    figures = log_figures(result) + constraint_lines(result)
    parts = ["\n".join([heading(settings), f"{claim}: {outcome}", *figures])]
    parts.append("\n".join(assumption_lines(assumed, FLAGS)))
    if result.notes:
        parts.append("\n".join(wrapped(note) for note in result.notes))
    if log is not None:
        parts.append(_coverage(result, log))
    if mdp.features is not None:
        psi = mdp.feature_map.feature_expectations(result.occupancy.ravel())
        rows = [[str(x), f"{y:.6g}"] for x, y in zip(mdp.feature_labels, psi, strict=True)]
        parts.append(text_table([["feature", "expectation"], *rows]))
    return "\n\n".join([*parts, policy_text(result.policy, mdp, log)])


def heading(settings: Mapping[str, object]) -> str:
    return ", ".join(
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in settings.items()
    )


def _coverage(result: Plan, log: Log) -> str:
    bands = np.digitize(log.visits.ravel(), list(_COVERAGE.values())) - 1
    shares = np.bincount(bands, result.occupancy.ravel(), len(_COVERAGE))
    table = [["pairs that the log tried", "share of the policy's steps"]]
    table += [[x, f"{y / shares.sum():.1%}"] for x, y in zip(_COVERAGE, shares, strict=True)]
    return f"Coverage by {log!r}:\n{text_table(table)}"
