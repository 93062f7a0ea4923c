"""Coordinates for branching: occupancies as ρ = ρ₀ + E x around a deterministic policy.

xⱼ ≥ 0 is the occupancy of a pair that the policy does not use. Most such pairs lose clearly, so
they are *merged*: a group gets one coordinate t = Σ cⱼxⱼ, and is exact at t = 0, where the optimum
lies. Fifty states then need about five coordinates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planners.ambiguity import transport
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array, Indices, Mask, one_hot
from planners.core.mdp import MDP
from planners.solvers.mixture import Column
from planners.solvers.occupancies import policy_from
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.incumbent import respond
from planners.solvers.wasserstein.space import Space

MAX_DIMENSION = 48
_MAX_ENTRIES = 9_000_000
# Each member loses one unit per unit of t. A group must still lose this much.
_MERGED_LOSS = 0.3
# Enough samples to estimate a loss.
_FEWEST_SAMPLES = 30


@dataclass(frozen=True, eq=False)
class PolicySpace(Space):
    mdp: MDP
    #: ρ₀, and E with a group's columns side by side, each divided by its cⱼ.
    occupancy: Array
    flows: Array
    #: The pairs of the deterministic policy, whose occupancy must stay nonnegative.
    basic: Indices

    def halfspaces(self) -> tuple[Array, Array]:
        return self._halfspaces

    def is_feasible(self, x: Array, radii: Array) -> Mask:
        constants, slopes = self._halfspaces
        return (constants + x @ slopes.T).min(axis=1) > -1e-4

    def column_near(self, x: Array, floor: float) -> Column:
        point = self.occupancy + self.flows[:, self.starts] @ np.where(self.merged, 0, x)
        return Column.of(self.mdp, policy_from(self.mdp, point))

    @cached_property
    def _halfspaces(self) -> tuple[Array, Array]:
        return self.occupancy[self.basic] + 1e-12, self.largest(self.flows[self.basic])


def policy_space(
    problem: Problem[Wasserstein], occupancy: Array, merge_margin: float
) -> PolicySpace | None:
    """Return coordinates around ``occupancy``'s likeliest actions, or None if too many.

    A higher ``merge_margin`` merges less, and infinity merges nothing.
    """
    mdp = problem.mdp
    actions = policy_from(mdp, occupancy).argmax(axis=1)
    basic = np.arange(0, mdp.n_pairs, mdp.n_actions) + actions
    unused = (mdp.available & mdp.reachable[:, None]).ravel()
    unused[basic] = False
    pairs = np.flatnonzero(unused)
    if (
        not pairs.size
        or max(mdp.n_pairs, len(problem.ambiguity.centres)) * len(pairs) > _MAX_ENTRIES
    ):
        return None

    # A unit on pair j leaves its state and arrives at its successors; the policy does the rest.
    inflow = mdp.discount * mdp.transitions[pairs].toarray().T
    inflow[pairs // mdp.n_actions, np.arange(len(pairs))] -= 1
    directions = np.zeros((mdp.n_pairs, len(pairs)))
    directions[basic] = mdp.chain(actions).spread(inflow)
    directions[pairs, np.arange(len(pairs))] = 1

    groups, costs = _groups(problem, occupancy, directions, merge_margin)
    if len(groups) > MAX_DIMENSION:
        return None
    limits = []
    for group in groups:
        reward = np.zeros(mdp.n_pairs)
        reward[pairs[group]] = costs[group] * problem.unit
        limits.append(respond(problem, reward).bound / problem.unit)
    order = np.concatenate(groups)
    origin = mdp.unchecked_occupancy(one_hot(actions, mdp.n_actions))
    flows, features = (directions / costs)[:, order], problem.features
    return PolicySpace(
        origin=features.feature_expectations(origin),
        directions=features.feature_expectations(flows.T).T,
        known=float(features.known_part(origin)),
        known_slopes=features.known_part(flows.T),
        starts=np.cumsum([0, *map(len, groups[:-1])]),
        limits=np.maximum(limits, 0) + 1e-12,
        mdp=mdp,
        occupancy=origin,
        flows=flows,
        basic=basic,
    )


def _groups(
    problem: Problem[Wasserstein], occupancy: Array, directions: Array, merge_margin: float
) -> tuple[list[list[int]], Array]:
    """Return the columns grouped greedily, the clearest losers first, and each one's cⱼ.

    Any grouping gives valid bounds. This one only has to make them tight.
    """
    ball, features = problem.ambiguity, problem.features
    psi = features.feature_expectations(occupancy)
    psi_slopes = features.feature_expectations(directions.T).T
    returns, weights = ball.samples @ psi, ball.tail_weights(problem.epsilon)
    tail = transport.lowest(returns, min(len(returns), max(len(weights), _FEWEST_SAMPLES)))
    level = ball.guarantee(psi, problem.epsilon)
    n_moved = max(weights @ (returns[tail[: len(weights)]] > level), 1)
    spreading = ball.budget / n_moved * (psi @ psi_slopes) / (np.linalg.norm(psi) or 1)
    slopes = ball.samples[tail] @ psi_slopes + features.known_part(directions.T) - spreading
    losses = -slopes.mean(axis=0)
    loses = (losses > 1e-9 * problem.unit) & np.isfinite(merge_margin)
    relative = slopes / np.where(loses, losses, 1)

    groups: list[list[int]] = []
    envelope = np.zeros(len(tail))
    for column in sorted(np.flatnonzero(loses).tolist(), key=lambda j: relative[:, j].std()):
        envelope = np.maximum(envelope, relative[:, column])
        if not groups or envelope.mean() + merge_margin * envelope.std() > -_MERGED_LOSS:
            groups.append([])
            envelope = relative[:, column]
        groups[-1].append(column)
    costs = np.ones(len(losses))
    for group in groups:
        costs[group] = losses[group] / losses[group].max()
    return groups + [[column] for column in np.flatnonzero(~loses).tolist()], costs
