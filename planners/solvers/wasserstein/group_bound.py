"""An upper bound from groups of samples, which needs only best responses.

Split samples into K = ⌈εH⌉ disjoint groups. Give each group a distance b ≥ 0 and a unit vector u,
move its samples by −bu, and mix them with weights q. Let U be the highest of the groups' best
returns under these mixtures. For any policy, each group then has a moved sample whose return is at
most U. If the distances fit the budget θH, the adversary can afford those K moves, so no policy
promises more than U.

With a fractional εH, the last group's sample is moved only in part, and its distance costs that
part. With a radius of 0 there are ⌊εH⌋ + 1 groups, and no moves. Under nonnegative support a moved
sample is cut off at zero, which only shortens its move.

Any choice is valid, and the search lowers U. Multiplicative weights find each q, u follows the
group's responses, and b levels the groups. In between, groups exchange samples.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import TINY, Array
from planners.solvers.best_response import best_response
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.batch import Batch
from planners.solvers.wasserstein.incumbent import Incumbent

_LARGEST_GROUP = 40
# The most numbers in all groups' policies, and in their samples.
_MOST_ENTRIES = 30_000_000
# Rounds of multiplicative weights, each with its rate: for an exchange, and before a bound.
_EXCHANGE_ROUNDS = 6, 0.3
_BOUND_ROUNDS = (10, 0.5), (20, 0.25), (40, 0.12)
# The exchanges between two bounds double from the first of these to the second.
_FIRST_EXCHANGES, _MOST_EXCHANGES = 8, 64
# About the share of its depth by which a sample lowers the value of the group that it joins.
_GAIN = 0.1
# How fast u turns towards the responses, as a share of the rate.
_TURN = 0.3
# The least weight with which a sample starts some rounds, as a share of an even weight.
_LEAST_WEIGHT = 0.02


def groups_fit(problem: Problem[Wasserstein]) -> bool:
    """Return whether the search for this bound fits in memory."""
    mdp, ball = problem.mdp, problem.ambiguity
    n_groups = len(ball.tail_weights(problem.epsilon))
    return max(n_groups * mdp.n_pairs * (mdp.horizon or 1), ball.samples.size) <= _MOST_ENTRIES


def group_bounds(problem: Problem[Wasserstein], best: Incumbent) -> Iterator[float | None]:
    """Yield ever better bounds, and None after each exchange. A huge problem gets none."""
    if not groups_fit(problem):
        return
    groups, n_exchanges = Groups(problem, best), _FIRST_EXCHANGES
    yield groups.bound(_BOUND_ROUNDS[:1])  # A quick one, in case time is short.
    while groups.can_exchange:
        for _ in range(n_exchanges):
            groups.exchange()
            yield None
        yield groups.bound(_BOUND_ROUNDS)
        n_exchanges = min(2 * n_exchanges, _MOST_EXCHANGES)
    yield groups.bound(_BOUND_ROUNDS)


class _Averages(NamedTuple):
    """For each group, over some rounds: q and u, and the responses' ψ, known part and return."""

    weights: Array
    directions: Array
    psi: Array
    known: Array
    values: Array


class Groups:
    """Each group has ``size`` slots. A slot is empty only if the samples do not divide evenly."""

    def __init__(self, problem: Problem[Wasserstein], best: Incumbent) -> None:
        self._problem, self._best, self._rng = problem, best, np.random.default_rng(0)
        ball = problem.ambiguity
        self._costs = ball.tail_weights(problem.epsilon)
        n_groups = len(self._costs)
        order = np.argsort(ball.samples @ best.psi)[: _LARGEST_GROUP * n_groups]
        self.size = -(-len(order) // n_groups)
        members = np.pad(order, (0, self.size * n_groups - len(order)), constant_values=-1)
        members = members.reshape(self.size, n_groups)
        members[1::2] = members[1::2, ::-1]  # Back and forth, so that no group gets all the luck.
        self._is_filled = members.T >= 0
        #: (K, size, k).
        self._samples = ball.samples[members.T]
        self._weights = self._is_filled / self._is_filled.sum(axis=1, keepdims=True)
        self._directions = np.tile(_unit(best.psi), (n_groups, 1))
        self._distances = np.full(n_groups, ball.budget / self._costs.sum())
        self._batch = Batch(problem.mdp, best.occupancy, n_groups)

    @property
    def can_exchange(self) -> bool:
        return int(np.sum(self._is_filled.sum(axis=1) > 1)) > 1

    def bound(self, schedule: Sequence[tuple[int, float]]) -> float:
        """Tune the groups for so many rounds at each rate, and return their proven bound."""
        for n_rounds, rate in schedule:
            found = self._play(n_rounds, rate)
            self._weights, self._directions = found.weights, found.directions
        self._play(3, rate=0)  # The rough responses take a few calls to settle.
        values = self._play(1, rate=0).values
        self._level(values, np.linalg.norm(found.psi, axis=1))

        problem, response, bound = self._problem, None, -np.inf
        accuracy = max((values.max() - self._best.value) / 300, self._best.target_gap / 10)
        moves = self._distances[:, None] * self._directions
        for weights, samples, move in zip(self._weights, self._samples, moves, strict=True):
            moved = samples - move
            if problem.ambiguity.is_clipped:
                moved = np.maximum(moved, 0)
            reward = problem.features.rewards(weights @ moved / weights.sum())
            response = best_response(problem.mdp, reward, accuracy, response or problem.start)
            bound = max(bound, response.bound)
        return bound

    def exchange(self) -> None:
        """Take a sample from each group, and deal those out again where they help most."""
        groups = np.flatnonzero(self._is_filled.sum(axis=1) > 1)
        slots = (self._rng.random(self._is_filled.shape) * self._is_filled).argmax(axis=1)[groups]
        offered = self._samples[groups, slots]
        self._is_filled[groups, slots] = False
        found = self._play(*_EXCHANGE_ROUNDS)
        self._weights, self._directions = found.weights, found.directions

        shifts = found.known - self._distances * np.linalg.norm(found.psi, axis=1)
        returns = found.psi[groups] @ offered.T + shifts[groups, None]
        values = found.values[groups]
        # The further a sample lies under a group's value, the more it would lower that value.
        estimates = values[:, None] - _GAIN * np.maximum(values[:, None] - returns, 0)
        # The assignment minimises a soft maximum of the groups' new values.
        temperature = max(float(values.std()), 1e-3 * float(returns.std()), TINY)
        costs = np.exp(np.maximum(estimates - values.max(), -50 * temperature) / temperature)
        taken = scipy.optimize.linear_sum_assignment(costs)[1]
        self._samples[groups, slots], self._is_filled[groups, slots] = offered[taken], True
        self._weights[groups, slots] = 1 / self.size

    def _play(self, n_rounds: int, rate: float) -> _Averages:
        """Play multiplicative weights against the best responses."""
        features, rounds = self._problem.features, []
        weights = self._is_filled * np.maximum(self._weights, _LEAST_WEIGHT / self.size)
        directions = self._directions
        total_psi, total_directions = np.zeros((2, *directions.shape))
        for _ in range(n_rounds):
            weights = weights / weights.sum(axis=1, keepdims=True)
            mixtures = (weights[:, None] @ self._samples)[:, 0]
            mixtures -= self._distances[:, None] * directions
            occupancies = self._batch.best_responses(features.rewards(mixtures))
            psi = features.feature_expectations(occupancies)
            known = features.known_part(occupancies)
            total_psi += psi
            total_directions += directions
            directions = _unit(directions + _TURN * rate * _unit(psi))
            rounds.append((weights, known, np.einsum("gk,gk->g", psi, mixtures) + known))

            returns = (self._samples @ psi[..., None])[..., 0]
            returns -= np.sum(weights * returns, axis=1, keepdims=True)
            spread = max(float(np.sqrt(np.mean(returns[self._is_filled] ** 2))), TINY)
            weights = weights * np.exp(-rate * np.clip(returns, -3 * spread, 3 * spread) / spread)
        weights, known, values = (np.mean(each, axis=0) for each in zip(*rounds, strict=True))
        return _Averages(weights, total_directions / n_rounds, total_psi / n_rounds, known, values)

    def _level(self, values: Array, lengths: Array) -> None:
        """Spend the budget on the highest groups. A distance b lowers a group by about b‖ψ‖."""
        budget = self._problem.ambiguity.budget
        if not budget or not lengths.any():
            return
        lengths = np.maximum(lengths, 1e-3 * lengths.max())
        unmoved = values + self._distances * lengths
        order = np.argsort(-unmoved)
        rates = (self._costs / lengths)[order]
        level = np.max((np.cumsum(rates * unmoved[order]) - budget) / np.cumsum(rates))
        distances = np.maximum(unmoved - level, 0) / lengths
        # Rounding must not let the moves cost more than the budget.
        self._distances = distances * budget / max(self._costs @ distances, budget)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), TINY)
