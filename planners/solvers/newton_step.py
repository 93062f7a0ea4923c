"""A stochastic column for column generation: a Newton step, taken in each state separately.

Deterministic columns converge slowly where many states randomise. Here each state maximises its
advantage less a quadratic in its own pairs' variances.
"""

import numpy as np

from planners.arrays import Array
from planners.solvers.mixture import Column, Mixture
from planners.solvers.occupancies import policy_from
from planners.solvers.policy_iteration import StationaryResponse, advantages
from planners.solvers.problem import Problem

# Steps are too long on purpose: a mixture can shorten a step, but cannot extend one.
_OVERSHOOT = 2.0


def newton_column(
    problem: Problem,
    mixture: Mixture,
    reward: Array,
    curvatures: Array,
    response: StationaryResponse,
) -> Column:
    """Step from the mixture, where the objective has the gradient ``reward``."""
    mdp = problem.mdp
    visits = mixture.occupancy.reshape(mdp.shape).sum(axis=1, keepdims=True)
    hessian = visits * curvatures.reshape(mdp.shape)
    step_sizes = _OVERSHOOT / np.maximum(hessian, 1e-9 * problem.unit)
    policy = policy_from(mdp, mixture.occupancy, response.policy())
    collected = np.einsum("sa,sa->s", policy, reward.reshape(mdp.shape))
    accuracy = problem.target_gap(mixture.occupancy) / 20
    gains = advantages(mdp, reward, mdp.chain(policy).values(collected, response.values, accuracy))
    gains = np.where(mdp.available, gains - gains.max(axis=1, keepdims=True), 0)
    wanted = policy + step_sizes * gains
    used = mdp.available
    while True:  # Project onto the simplex; each round drops an action or is the last.
        excess = np.einsum("sa,sa->s", wanted, used) - 1
        multipliers = excess / np.einsum("sa,sa->s", step_sizes, used)
        stepped = used * (wanted - step_sizes * multipliers[:, None])
        if stepped.min() >= 0:
            return Column(mdp.unchecked_occupancy(policy_from(mdp, stepped)))
        used = stepped > 0
