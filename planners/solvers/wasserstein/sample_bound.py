"""An upper bound at any size: fix one attack, and let each attacked sample have its own policy.

If the adversary can afford to move a mass of εH samples to the points zᵢ, no policy promises more
than the largest return at a zᵢ. An ordinary MDP bounds each of those. A sample's *regret* is what
its own policy gains over the incumbent. Each round spends the budget with the regrets in mind.
"""

from collections.abc import Iterator

import numpy as np

from planners.ambiguity import transport
from planners.ambiguity.wasserstein import Wasserstein
from planners.core.clock import require_time
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.incumbent import Incumbent, respond

_ROUNDS = 4
# A regret of this share of the rewards' spread makes the bound worse than that of groups.
_HOPELESS_REGRET = 0.3


def sample_bounds(
    problem: Problem[Wasserstein], best: Incumbent, may_give_up: bool = False
) -> Iterator[float]:
    """Yield bounds on every policy, from attacks that are aimed at the incumbent.

    With ``may_give_up``, it stops as soon as a sample shows that they will be poor.
    """
    ball, features, psi = problem.ambiguity, problem.features, best.psi
    samples, weights = ball.samples, ball.tail_weights(problem.epsilon)
    norm, hopeless = float(np.linalg.norm(psi)), _HOPELESS_REGRET * problem.scale(best.occupancy)
    returns, regrets = samples @ psi + best.known, np.full(len(samples), np.nan)
    start = respond(problem, features.rewards(samples.mean(axis=0)))
    for _ in range(_ROUNDS):
        tried = ~np.isnan(regrets)
        usual = np.median(regrets[tried]) if tried.any() else 0
        estimates = returns + np.where(tried, regrets, usual)
        level = transport.water_level(estimates, weights, ball.budget * norm)
        highest = -np.inf
        for sample in transport.lowest(estimates, len(weights)):
            require_time()
            point = samples[sample] - max(estimates[sample] - level, 0) / (norm**2 or 1) * psi
            if ball.is_clipped:
                point = np.maximum(point, 0)
            own = respond(problem, features.rewards(point), start).bound
            regrets[sample] = own - point @ psi - best.known
            highest = max(highest, own)
            if may_give_up and highest > best.value + hopeless:
                return
        yield highest
        if highest <= level + best.target_gap:
            return
