"""Coordinates for branching: occupancies as ρ = ρ₀ + E x around a deterministic policy.

xⱼ ≥ 0 is the occupancy of a pair that the policy does not use. Most such pairs lose clearly, so
they are *merged*: a group gets one coordinate t = Σ cⱼxⱼ, and each linear function of ρ gets the
largest of its members' slopes per unit of t. That overestimates the function, and is exact at
t = 0, where the optimum lies. Fifty states then need about five coordinates.
"""

from dataclasses import dataclass

import numpy as np

from planners.ambiguity import transport
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array, Indices, Mask
from planners.solvers.occupancies import occupancy_of, policy_from
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.ascent import respond

MAX_DIMENSION = 48
_MAX_ENTRIES = 9_000_000
# Each member loses one unit per unit of t. A group must still lose this much.
_MERGED_LOSS = 0.3


@dataclass(frozen=True)
class PolicySpace:
    origin: Array
    #: E, with a group's columns side by side, each divided by its cⱼ.
    directions: Array
    #: The first column of each coordinate.
    starts: Indices
    #: The pairs of the deterministic policy, whose occupancy must stay nonnegative.
    basic: Indices
    #: Every occupancy has 0 ≤ x ≤ limits.
    limits: Array

    @property
    def merged(self) -> Mask:
        return np.diff(self.starts, append=self.directions.shape[1]) > 1

    def largest(self, slopes: Array) -> Array:
        """Slopes along the columns, reduced to the largest along each coordinate."""
        return np.maximum.reduceat(slopes, self.starts, axis=-1)

    def slopes(self, vectors: Array) -> Array:
        """For each row z, slopes with zᵀρ ≤ zᵀρ₀ + slopesᵀx."""
        return self.largest(vectors @ self.directions)

    def points(self, x: Array) -> Array:
        """ρ at x, with the merged pairs unused. It can have negative entries."""
        return self.origin + np.where(self.merged, 0, x) @ self.directions[:, self.starts].T


def policy_space(
    problem: Problem[Wasserstein], occupancy: Array, caution: float
) -> PolicySpace | None:
    """Coordinates around ``occupancy``'s likeliest actions; None if there would be too many.

    A higher ``caution`` merges less, and infinity merges nothing.
    """
    mdp = problem.mdp
    actions = policy_from(mdp, occupancy).argmax(axis=1)
    basic = np.arange(0, mdp.n_pairs, mdp.n_actions) + actions
    unused = (mdp.available & mdp.reachable[:, None]).ravel()
    unused[basic] = False
    pairs = np.flatnonzero(unused)
    if not pairs.size or mdp.n_pairs * len(pairs) > _MAX_ENTRIES:
        return None

    # A unit on pair j leaves its state and arrives at its successors; the policy does the rest.
    inflow = mdp.discount * mdp.transitions[pairs].toarray().T
    inflow[pairs // mdp.n_actions, np.arange(len(pairs))] -= 1
    directions = np.zeros((mdp.n_pairs, len(pairs)))
    directions[basic] = mdp.chain(actions).spread(inflow)
    directions[pairs, np.arange(len(pairs))] = 1

    groups, costs = _groups(problem, occupancy, directions, caution)
    if len(groups) > MAX_DIMENSION:
        return None
    limits = []
    for group in groups:
        reward = np.zeros(mdp.n_pairs)
        reward[pairs[group]] = costs[group] * problem.unit
        limits.append(respond(problem, reward).bound / problem.unit)
    order = np.concatenate(groups)
    return PolicySpace(
        origin=occupancy_of(mdp, np.eye(mdp.n_actions)[actions]),
        directions=(directions / costs)[:, order],
        starts=np.cumsum([0, *map(len, groups[:-1])]),
        basic=basic,
        limits=np.maximum(limits, 0) + 1e-12,
    )


def _groups(
    problem: Problem[Wasserstein], occupancy: Array, directions: Array, caution: float
) -> tuple[list[list[int]], Array]:
    """Columns grouped greedily, the clearest losers first, with each one's cⱼ.

    Any grouping gives valid bounds. This one only has to make them tight.
    """
    ball = problem.ambiguity
    returns, weights = ball.samples @ occupancy, ball.tail_weights(problem.epsilon)
    tail = transport.lowest(returns, min(len(returns), max(len(weights), 30)))
    n_moved = max(weights @ (returns[tail[: len(weights)]] > problem.guarantee(occupancy)), 1)
    spreading = ball.budget / n_moved * (occupancy @ directions) / np.linalg.norm(occupancy)
    slopes = ball.samples[tail] @ directions - spreading
    losses = -slopes.mean(axis=0)
    loses = (losses > 1e-9 * problem.unit) & np.isfinite(caution)
    relative = slopes / np.where(loses, losses, 1)

    groups: list[list[int]] = []
    envelope = np.zeros(len(tail))
    for column in sorted(np.flatnonzero(loses).tolist(), key=lambda j: relative[:, j].std()):
        envelope = np.maximum(envelope, relative[:, column])
        if not groups or envelope.mean() + caution * envelope.std() > -_MERGED_LOSS:
            groups.append([])
            envelope = relative[:, column]
        groups[-1].append(column)
    costs = np.ones(len(losses))
    for group in groups:
        costs[group] = losses[group] / losses[group].max()
    return groups + [[column] for column in np.flatnonzero(~loses).tolist()], costs
