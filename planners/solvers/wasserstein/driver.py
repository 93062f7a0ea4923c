"""The anytime Wasserstein solver: local ascent, a first bound, then branch and bound."""

from dataclasses import replace

import numpy as np

from planners.ambiguity.wasserstein import Wasserstein
from planners.solvers.hull import Hull, has_few_features
from planners.solvers.occupancies import without_noise
from planners.solvers.problem import Answer, Problem
from planners.solvers.wasserstein.ascent import Incumbent, climb, respond, slope, starts
from planners.solvers.wasserstein.branch_and_bound import Search
from planners.solvers.wasserstein.feature_space import feature_space
from planners.solvers.wasserstein.policy_space import policy_space
from planners.solvers.wasserstein.sample_bound import sample_bound
from planners.solvers.wasserstein.space import Space

_HEAD_START = 200
_FEW_FEATURES = 4


def solve(problem: Problem[Wasserstein]) -> Answer:
    ball = problem.ambiguity
    counted = True if problem.mdp.features is not None else problem.mdp.available.ravel()
    lowest = ball.samples.min(where=counted, initial=np.inf) if ball.is_clipped else -np.inf
    if lowest >= ball.longest_move(problem.epsilon):
        problem = replace(problem, ambiguity=ball.changed(support="full"))  # Zero is out of reach.
    best, bound = _optimise(problem)
    response = respond(problem, slope(problem, best))
    return Answer(without_noise(problem, best.occupancy, response), bound, "branch-and-bound")


def _optimise(problem: Problem[Wasserstein]) -> tuple[Incumbent, float]:
    points = starts(problem)
    if problem.ambiguity.is_clipped:
        # Starting from the full-support optimum, the answer cannot be worse than it.
        free = problem.with_share_of_time(0.4).with_full_support()
        points.insert(0, _optimise(free)[0].occupancy)
    best = Incumbent(problem, points[0], Hull(problem) if has_few_features(problem) else None)
    hurried = problem.with_share_of_time(0.4)
    for point in points:
        best.offer(climb(hurried, point, best.hull))
    mdp = problem.mdp
    if np.all(mdp.available[mdp.reachable].sum(axis=1) == 1):
        return best, best.value  # There is only one policy.
    # With very few features the search is quicker than the first bound would be.
    is_small = best.hull is not None and len(best.totals) <= _FEW_FEATURES
    bound = problem.ceiling() if is_small else sample_bound(problem, best.occupancy)
    problem.report(best.value, bound)
    for caution in (0.5, 1.0, 2.0, np.inf):  # Merge less each time that the search gets stuck.
        if _is_finished(problem, best, bound):
            break
        space: Space | None = None if is_small else policy_space(problem, best.occupancy, caution)
        if best.hull is not None and (space is None or len(space.limits) > len(best.totals)):
            space = feature_space(problem, best)
        if space is None:
            break
        bound = _branch(problem, space, best, bound)
        if not space.merged.any():
            break
    return best, bound


def _branch(problem: Problem[Wasserstein], space: Space, best: Incumbent, bound: float) -> float:
    """Lower ``bound`` until it is within tolerance, time runs out, or the relaxation is stuck.

    One search aims straight at the tolerance. If it does not finish soon, it takes turns with
    easier searches that each close part of the gap, so that stopping early still leaves a bound.
    Turns are counted in steps, not seconds, so that a finished run is reproducible.
    """
    final = Search(problem, space, best, best.target_gap)
    easier, n_steps = None, 0
    while not _is_finished(problem, best, bound) and not final.is_stuck:
        n_steps += 1
        search = final
        easier_gap = 0.6 * (bound - best.value)
        if n_steps > _HEAD_START and n_steps % 2 and easier_gap > final.gap:
            search = easier = easier or Search(problem, space, best, easier_gap)
        search.step()
        if search.is_proven:
            bound = min(bound, search.level)
            if search is final:
                if final.gap <= 1.5 * best.target_gap:
                    break
                final = Search(problem, space, best, best.target_gap)  # The target has moved.
        if search is easier and (search.is_proven or search.is_stuck):
            easier = None
        problem.report(best.value, bound)
    return bound


def _is_finished(problem: Problem[Wasserstein], best: Incumbent, bound: float) -> bool:
    # A search fixes its gap at the start, and the target moves a little with the incumbent.
    closed = bound - best.value <= 1.5 * best.target_gap
    return closed or not problem.seconds_left
