"""Successive concave approximation, for the levels that are not the promise itself.

Each round solves the concave problem, and then asks every level for a better approximation near
the solution. Policies are judged only by their true promises. Exact levels take one round.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planners.core.clock import OutOfTimeError, seconds_left
from planners.solvers.concave import Solution, maximise
from planners.solvers.levels import Level
from planners.solvers.problem import Problem, report_nothing

_MOST_ROUNDS = 40
_PRELIMINARY_TOLERANCE = 3e-3


class Merit(NamedTuple):
    """Greater is better. The ``value`` is the promise, or else the least slack of a floor."""

    keeps_floors: bool
    value: float


def best_approximation(
    problem: Problem,
    levels: Sequence[Level],
    previous: Solution | None = None,
    patience: int = 0,
) -> Solution:
    """Return the best solution of a series of concave problems.

    Args:
        problem: The true problem.
        levels: The first approximations of its objective, and then of its floors.
        previous: A solution whose columns are likely to help.
        patience: If there are local optima, it starts again from perturbed levels until this many
            tries in a row have gained nothing.

    Returns:
        A solution whose bound holds for the true problem only if all its levels are exact.
    """
    if all(level.is_exact for level in levels):
        return maximise(problem, levels[0], levels[1:], previous)
    merit, best = _ascend(problem, levels, previous)
    rng, n_idle = np.random.default_rng(0), 0
    with suppress(OutOfTimeError):
        while n_idle < patience:
            n_idle += 1
            perturbed = [level.perturbed(best.occupancy, rng) for level in levels]
            if not seconds_left() or not any(perturbed):
                break
            starts = [new or old for new, old in zip(perturbed, levels, strict=True)]
            rival_merit, rival = _ascend(problem, starts, best)
            if rival_merit > merit._replace(value=merit.value + problem.target_gap(best.occupancy)):
                merit, best, n_idle = rival_merit, rival, 0
    return best


def _ascend(
    problem: Problem, levels: Sequence[Level], previous: Solution | None
) -> tuple[Merit, Solution]:
    """Refine the levels until that gains nothing, and return the best solution on the way."""
    best: tuple[Merit, Solution] | None = None
    last = None
    for _ in range(_MOST_ROUNDS):
        is_preliminary = any(level.is_preliminary for level in levels)
        try:
            found = maximise(_quiet(problem, is_preliminary), levels[0], levels[1:], previous)
        except OutOfTimeError:
            if best is None:
                raise
            break
        merit = _merit(problem, found)
        # On a tie the later one wins, since its dual is that of the better approximation.
        least_gain = problem.target_gap(found.occupancy) / 10
        if best is None or merit >= best[0]._replace(value=best[0].value - least_gain / 10):
            best = merit, found._replace(is_feasible=merit.keeps_floors)
        # A level that is not safe may keep a floor that the truth breaks. The next corrects that.
        has_misled = found.is_feasible and not merit.keeps_floors
        has_converged = last is not None and merit <= last._replace(value=last.value + least_gain)
        if (has_converged and not has_misled and not is_preliminary) or not seconds_left():
            break
        refined = _refined(levels, found)
        if all(new is old for new, old in zip(refined, levels, strict=True)):
            break
        levels, previous = refined, found
        last = None if is_preliminary or has_misled else merit
    assert best is not None
    return best


def _quiet(problem: Problem, is_preliminary: bool) -> Problem:
    """Return the problem that an approximation solves. Its bounds are not to be reported."""
    tolerance = max(problem.tolerance, _PRELIMINARY_TOLERANCE if is_preliminary else 0)
    return replace(problem, report=report_nothing, tolerance=tolerance)


def _merit(problem: Problem, found: Solution) -> Merit:
    floors = problem.floors
    slacks = [floor.slack(found.occupancy) / floor.problem.unit for floor in floors]
    if found.is_feasible and all(x >= -y.rounding for x, y in zip(slacks, floors, strict=True)):
        return Merit(True, problem.guarantee(found.occupancy))
    return Merit(False, problem.unit * min(slacks))


def _refined(levels: Sequence[Level], found: Solution) -> list[Level]:
    attacks = found.dual.attacks
    if not found.is_feasible:  # Phase one has no attack on the objective.
        attacks = [levels[0].first_attack(), *attacks]
    pairs = zip(levels, attacks, strict=True)
    return [level.refined(found.occupancy, attack) or level for level, attack in pairs]
