"""Leaving local optima by simulated annealing, which proposes pieces for the incumbent to climb.

Many policies take natural policy gradient steps at once (Kakade, 2001). Noise blurs their returns
and then fades, so that the choice of samples to give up settles only late.
"""

from collections.abc import Iterator

import numpy as np

from planners.ambiguity import transport
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import TINY, Array
from planners.solvers.occupancies import policy_from
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.batch import Batch
from planners.solvers.wasserstein.incumbent import Incumbent
from planners.solvers.wasserstein.pieces import piece_near

_STEPS = 250
# The numbers that one step of a batch may touch, and the batch's size at most.
_BATCH_ENTRIES, _LARGEST_BATCH = 4_000_000, 32
_N_CLIMBED = 2
_LOWEST_LOGIT = -6.0
_FIRST_RATE, _LAST_RATE = 0.4, 0.03
# The first noise, as a share of the returns' deviation.
_TEMPERATURE = 0.35


def restarts(problem: Problem[Wasserstein], best: Incumbent) -> Iterator[None]:
    """Improve ``best``, and yield after each batch. Half of a batch sets out from near it."""
    mdp, rng = problem.mdp, np.random.default_rng(0)
    entries = problem.ambiguity.samples.size + 50 * (mdp.horizon or 1) * mdp.n_pairs
    size = int(np.clip(_BATCH_ENTRIES // entries, 1, _LARGEST_BATCH))
    best.climb()  # Its first climb may have been cut short.
    while True:
        batch, is_fresh = Batch(mdp, best.occupancy, size), rng.random(size) < 0.5
        # A little of every action, so that its logit is finite.
        logits = np.where(is_fresh, 0, np.log(policy_from(mdp, best.occupancy).T[..., None] + 0.02))
        logits = logits + rng.normal(size=logits.shape) * rng.uniform(0, 1.5, size)
        temperatures = _TEMPERATURE * np.where(is_fresh, 1, rng.uniform(0.2, 1, size))
        occupancies, values = _anneal(problem, batch, logits, temperatures, rng)
        for place in np.argsort(-values)[:_N_CLIMBED]:
            best.climb(piece_near(problem, occupancies[place]))
        yield


def _anneal(
    problem: Problem[Wasserstein],
    batch: Batch,
    logits: Array,
    temperatures: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the batch's last occupancies, and about their promises on the full support."""
    features, usual_size = problem.features, None
    for step, rate in enumerate(np.geomspace(_FIRST_RATE, _LAST_RATE, _STEPS), 1):
        logits = np.where(batch.allowed, logits, -np.inf)
        logits = np.maximum(logits - logits.max(axis=1, keepdims=True), _LOWEST_LOGIT)
        policies = np.exp(logits) * batch.allowed
        policies /= policies.sum(axis=1, keepdims=True)
        flows = batch.flows(policies)
        occupancies = batch.occupancies(flows)
        psi = features.feature_expectations(occupancies)
        values, slopes = _blurred(problem, psi, temperatures * (1 - step / _STEPS), rng)
        gains = batch.advantages(features.rewards(slopes), policies)
        # As in RMSProp, steps are divided by a running mean of their size, and clipped.
        size = np.sqrt(np.sum(flows * gains**2, axis=(0, 1, 2)))
        usual_size = size if usual_size is None else 0.8 * usual_size + 0.2 * size
        logits += rate * np.clip(gains / (usual_size + 1e-12 * problem.unit), -4, 4)
    return occupancies, values + features.known_part(occupancies)


def _blurred(
    problem: Problem[Wasserstein], psi: Array, temperatures: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's promise and its gradient, with noise added to the samples' returns."""
    ball = problem.ambiguity
    weights, lengths = ball.tail_weights(problem.epsilon), np.linalg.norm(psi, axis=1)
    returns = psi @ ball.samples.T
    noise = (temperatures * returns.std(axis=1))[:, None]
    returns += noise * rng.standard_normal(returns.shape)
    values = transport.water_level(returns, weights, ball.budget * lengths)
    edge = np.partition(returns, len(weights) - 1)[:, len(weights) - 1, None]
    level = np.minimum(values[:, None], edge)
    n_moved = np.sum((returns >= level) & (returns <= edge), axis=1, keepdims=True)
    is_near = (returns >= level - noise / 2) & (returns <= edge + noise / 2)
    slopes = is_near / is_near.sum(axis=1, keepdims=True) @ ball.samples
    return values, slopes - ball.budget / n_moved * psi / np.maximum(lengths, TINY)[:, None]
