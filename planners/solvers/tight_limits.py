"""Limits that leave no room, such as "never fall into a hole".

Suppose that a floor's level is at most the return under some reward, and that no policy earns more
than the limit under that reward. Then only its optimal actions can keep the floor, so the others
are removed. This is facial reduction (Borwein and Wolkowicz, 1981). It keeps such a floor exactly,
where a solver would only come close.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array, Mask
from planners.core.clock import require_time
from planners.core.mdp import MDP
from planners.core.termination import lasting_pairs
from planners.solvers.backward_induction import advantages_by_step
from planners.solvers.best_response import best_response
from planners.solvers.occupancies import playable
from planners.solvers.policy_iteration import StationaryResponse
from planners.solvers.problem import Floor, Problem

# The rounding in an advantage, as a share of the largest value that a state can have.
_ROUNDING = 1e-15
# An action is removed only if no feasible policy could give it more occupancy than this.
_TRACE = 1e-7


def without_tight_floors(problem: Problem) -> tuple[Problem, list[int]]:
    """Remove the actions that no feasible policy takes, and the floors that then always hold.

    Returns:
        That problem, and the places of the floors that it still has.
    """
    places, number = list(range(len(problem.floors))), 0
    while number < len(places):
        require_time()
        floors, is_playable = problem.floors, playable(problem.mdp)
        allowed, always_holds = _feasible_actions(floors[number], is_playable)
        if always_holds:
            problem = replace(problem, floors=floors[:number] + floors[number + 1 :])
            del places[number]
        else:
            number += 1
        if (is_playable & ~allowed).any():
            # With fewer actions, a floor that had room may have none.
            problem, number = problem.on(problem.mdp.restricted(allowed)), 0
    return problem, places


def _feasible_actions(floor: Floor, is_playable: Mask) -> tuple[Mask, bool]:
    """Return the actions that may keep a floor, and whether all their policies do."""
    problem, mdp = floor.problem, floor.problem.mdp
    by_step = is_playable.reshape(-1, mdp.n_pairs)
    counts = np.asarray(by_step.any(axis=0)) if mdp.discount else by_step[0]
    lower, upper = problem.features.box(*problem.ambiguity.box(problem.epsilon))
    if (lower[counts] >= floor.limit).all():
        return mdp.allowed, True
    for reward in _majorants(problem, counts):
        # An occupancy sums to one, so nothing can make up for a step that pays under the limit.
        if reward[counts].max() == floor.limit:
            allowed = _avoiding(mdp, reward < floor.limit)
            if (is_playable & ~allowed).any():
                return allowed, False
    if np.array_equal(lower[counts], upper[counts]):
        return _optimal_actions(mdp, np.where(counts, upper, 0), floor.limit, is_playable)
    return mdp.allowed, False


def _majorants(problem: Problem, counts: Mask) -> Iterator[Array]:
    """Yield rewards under which every policy earns at least its promise."""
    ambiguity, features = problem.ambiguity, problem.features
    yield ambiguity.ceiling(features, problem.epsilon)
    # A gradient finds the pairs that pay the limit on average, but are uncertain.
    is_free_support = getattr(ambiguity, "support", "full") == "full"
    if is_free_support and not isinstance(ambiguity, Wasserstein):
        psi = features.feature_expectations(counts / counts.sum())
        yield features.rewards(ambiguity.gradient(psi, problem.epsilon))


def _avoiding(mdp: MDP, is_banned: Mask) -> Mask:
    """Return the actions that avoid the banned pairs for sure, or all if the start cannot.

    This is a search of the graph, so no chance is too small to count. A state from which they
    cannot be avoided keeps its actions, but is no longer reached.
    """
    safe = mdp.allowed & ~is_banned.reshape(mdp.shape)
    if mdp.horizon is not None:
        safe = np.broadcast_to(safe, (mdp.horizon, *mdp.shape)).copy()
        for step in reversed(range(mdp.horizon - 1 if mdp.discount else 0)):
            is_doomed = ~safe[step + 1].any(axis=1)
            safe[step] &= (mdp.transitions @ is_doomed == 0).reshape(mdp.shape)
    elif mdp.discount:
        safe = lasting_pairs(mdp.transitions, safe)
    has_choice = safe.any(axis=-1, keepdims=True)
    if not has_choice.reshape(-1, mdp.n_states)[0, mdp.initial > 0].all():
        return mdp.allowed
    return np.where(has_choice, safe, mdp.allowed)


def _optimal_actions(mdp: MDP, reward: Array, limit: float, is_playable: Mask) -> tuple[Mask, bool]:
    """Return the same as ``_feasible_actions``, for a floor on the return under one reward."""
    largest, excess = float(np.abs(reward - limit).max()), reward - limit
    response = best_response(mdp, excess, 1e-4 * largest)
    if abs(response.bound) > 1e-3 * largest:  # Exact values would take much longer.
        return mdp.allowed, False
    response = best_response(mdp, excess, 0, response)
    rounding = _ROUNDING * largest * mdp.criterion.effective_horizon
    negligible = 100 * rounding + 2 * math.ulp(limit)
    if abs(response.bound) > negligible:
        return mdp.allowed, False
    if isinstance(response, StationaryResponse):
        advantages = response.advantages
    else:
        advantages = advantages_by_step(mdp, excess)
    losses = advantages.max(axis=-1, keepdims=True) - advantages
    # A policy falls short of the best return by its occupancy times these losses.
    allowed = losses <= (max(response.bound, 0) + rounding) / _TRACE
    return allowed, bool(losses[allowed & is_playable].max() <= negligible)
