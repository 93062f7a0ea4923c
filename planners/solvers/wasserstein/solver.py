"""Wasserstein balls: maximise y such that the εH cheapest moves of samples to ψᵀw ≤ y cost θH.

That form of the chance constraint is from Chen, Kuhn and Wiesemann (arXiv 1809.00210). It is not
convex, so this is an anytime solver. The graduated method gives a first policy, and then three
searches take turns. Branch and bound can prove a policy optimal. Where it is slow, restarts improve
the policy, and groups of samples lower the bound.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from planners.ambiguity.wasserstein import Wasserstein
from planners.core.clock import seconds_left, share_of_time
from planners.solvers.occupancies import without_noise
from planners.solvers.policy_iteration import StationaryResponse
from planners.solvers.problem import Problem, SolverResult
from planners.solvers.reductions import fits_unrolled, solve_unrolled
from planners.solvers.wasserstein.branch_and_bound import Search
from planners.solvers.wasserstein.feature_polytope import MAX_FEATURES, has_few_features
from planners.solvers.wasserstein.feature_space import feature_space
from planners.solvers.wasserstein.group_bound import group_bounds, groups_fit
from planners.solvers.wasserstein.incumbent import Incumbent, respond
from planners.solvers.wasserstein.pieces import N_STAGES
from planners.solvers.wasserstein.policy_space import policy_space
from planners.solvers.wasserstein.restarts import restarts
from planners.solvers.wasserstein.sample_bound import sample_bounds
from planners.solvers.wasserstein.scheduler import AnytimeSearch, Scheduler
from planners.solvers.wasserstein.space import Space

# The steps that branch and bound gets to reach the tolerance, before it also tries for less.
_HEAD_START = 200
# An easier search aims to leave this share of the gap.
_EASIER_GAP = 0.6
# With this few features or coordinates, a proof is quick.
_FEW_FEATURES, _FEW_COORDINATES = 5, 9
# Actions share a coordinate if they lose by this many deviations.
_MERGE_MARGIN = 0.5
# The most of the time that is left which a starting point may take.
_START_SHARE = 0.3
_SAMPLE_BOUND_ROUNDS = 4
# Up to this many states over all steps, the searches over stationary policies prove more.
_MOST_UNROLLED_STATES = 599


def solve(problem: Problem[Wasserstein]) -> SolverResult:
    mdp = problem.mdp
    is_short = mdp.horizon is not None and mdp.horizon * mdp.n_states <= _MOST_UNROLLED_STATES
    if is_short and not has_few_features(problem) and fits_unrolled(mdp):
        return solve_unrolled(solve, problem)
    ball = problem.ambiguity
    counted = True if problem.mdp.features is not None else problem.mdp.available.ravel()
    lowest = ball.samples.min(where=counted, initial=np.inf) if ball.is_clipped else -np.inf
    if lowest >= ball.longest_move(problem.epsilon):
        problem = replace(problem, ambiguity=ball.changed(support="full"))  # Zero is out of reach.
    best = _local_optimum(problem)
    bound, reason = _search(problem, best, wants_bound=True)
    policy = best.column.policy
    if policy is None:
        worst = problem.features.rewards(problem.ambiguity.gradient(best.psi, problem.epsilon))
        response = respond(problem, worst)
        assert isinstance(response, StationaryResponse)
        policy = without_noise(problem, best.occupancy, response)
    return SolverResult(np.asarray(policy, dtype=float), bound, "branch-and-bound", reason)


def _local_optimum(problem: Problem[Wasserstein]) -> Incumbent:
    if not problem.ambiguity.is_clipped:
        with share_of_time(_START_SHARE):
            # With very few features, branch and bound finds the optimum sooner than stages would.
            return Incumbent.graduated(problem, N_STAGES - 1 if _is_small(problem) else 0)
    # Starting from the full-support optimum, the answer cannot be worse than it.
    free = problem.with_full_support()
    found = _local_optimum(free)
    with share_of_time(_START_SHARE):
        _search(free, found, wants_bound=False)
    best = Incumbent(problem, found.column, found.solution)
    with share_of_time(_START_SHARE):
        best.climb()
    return best


def _search(problem: Problem[Wasserstein], best: Incumbent, wants_bound: bool) -> tuple[float, str]:
    """Improve ``best``. Return a bound, and why a gap was left if time was not the reason."""
    mdp = problem.mdp
    if np.all(mdp.available[mdp.reachable].sum(axis=1) == 1):
        return best.value, ""  # There is only one policy.
    if not problem.wants_proof:
        scheduler = Scheduler(problem, best, problem.trivial_bound())
        scheduler.take_turn(restarts(problem, best), 1)
        return scheduler.bound, ""
    is_small, has_polytope = _is_small(problem), _has_polytope(problem)
    scheduler = Scheduler(problem, best, problem.trivial_bound())
    groups, trivial = group_bounds(problem, best), scheduler.bound
    if not is_small:  # Otherwise the whole proof is quicker than a first bound.
        scheduler.take_turn(sample_bounds(problem, best, groups_fit(problem)), _SAMPLE_BOUND_ROUNDS)
        if wants_bound and scheduler.bound == trivial:
            scheduler.take_turn(itertools.islice(groups, 1), 1)
    if scheduler.is_finished:
        return scheduler.bound, scheduler.reason_to_stop
    space = None if is_small else _policy_space(problem, best, _MERGE_MARGIN)
    n_coordinates = min(
        len(best.psi) + 1 if has_polytope else math.inf, len(space.limits) if space else math.inf
    )
    proof = _branch_and_bound(problem, best, scheduler, space, has_polytope)
    policies = restarts(problem, best)
    # Each search with the steps of no use after which its turn ends. They double in each round.
    searches: dict[AnytimeSearch, int] = {groups: 100, policies: 4, proof: 8}
    if scheduler.is_narrow or n_coordinates <= _FEW_COORDINATES:  # A proof is likely.
        searches = {proof: 2 * _HEAD_START, groups: 10, policies: 1}
    favourite = next(iter(searches))  # The first gets most of the time.
    if not wants_bound:
        del searches[groups]
    while not scheduler.is_finished:
        for search, n_steps in list(searches.items()):
            searches[search] = 2 * n_steps
            if not scheduler.take_turn(search, n_steps, 3 if search is favourite else 1):
                del searches[search]
        # Only branch and bound ever ends by itself.
        is_endless = math.isinf(seconds_left()) and proof not in searches
        if is_endless or not wants_bound or not searches:
            break
    return scheduler.bound, scheduler.reason_to_stop


def _has_polytope(problem: Problem[Wasserstein]) -> bool:
    """Return whether branch and bound can work on the feature expectations."""
    if problem.mdp.horizon is not None:
        return problem.ambiguity.samples.shape[1] <= MAX_FEATURES
    return has_few_features(problem)


def _is_small(problem: Problem[Wasserstein]) -> bool:
    is_short = problem.ambiguity.samples.shape[1] <= _FEW_FEATURES
    return is_short and problem.wants_proof and _has_polytope(problem)


def _policy_space(
    problem: Problem[Wasserstein], best: Incumbent, merge_margin: float
) -> Space | None:
    """Return the policy's coordinates, unless there are none or the features' are fewer."""
    if problem.mdp.horizon is not None:
        return None
    space = policy_space(problem, best.occupancy, merge_margin)
    is_larger = space and has_few_features(problem) and len(space.limits) > len(best.psi)
    return None if is_larger else space


def _branch_and_bound(
    problem: Problem[Wasserstein],
    best: Incumbent,
    scheduler: Scheduler,
    space: Space | None,
    has_polytope: bool,
) -> AnytimeSearch:
    """Step branch and bound. If merged actions get it stuck, start again with none merged."""
    if space is not None and space.merged.any():
        yield from _branch(problem, space, best, scheduler)
        space = _policy_space(problem, best, np.inf)
    if space is None and has_polytope:
        space = feature_space(problem, best)
    if space is not None:
        yield from _branch(problem, space, best, scheduler)


def _branch(
    problem: Problem[Wasserstein], space: Space, best: Incumbent, scheduler: Scheduler
) -> AnytimeSearch:
    """Yield after each step, with the bound if one is proven, until the relaxation is stuck.

    One search aims straight at the tolerance. If it does not finish soon, it takes turns with
    easier searches that each close part of the gap, so that stopping early still leaves a bound.
    """
    final = Search(problem, space, best, best.target_gap)
    easier, n_steps = None, 0
    while not final.is_stuck:
        n_steps += 1
        search = final
        if easier is not None and easier.gap >= scheduler.gap:  # The groups have overtaken it.
            easier = None
        if n_steps > _HEAD_START and n_steps % 2 and _EASIER_GAP * scheduler.gap > final.gap:
            search = easier = easier or Search(problem, space, best, _EASIER_GAP * scheduler.gap)
        search.step()
        yield search.level if search.is_proven else None
        if search is final and search.is_proven:
            final = Search(problem, space, best, best.target_gap)  # The target has moved.
        if search is easier and (search.is_proven or search.is_stuck):
            easier = None
