"""A policy's worst case, aimed at the promise that was made for it."""

import math

import scipy

from planners import MDP, AmbiguitySet, NoGuaranteeError
from planners.arrays import Array
from planners.distributions import Distribution

# The search covers failure probabilities from 1e-6 to 1 − 1e-6, in log odds.
_LOG_ODDS = math.log(1e6)
_BISECTIONS = 30
# An atom has to lie clearly below the promise to count as a failure.
_MARGIN = 1e-7


def worst_case_for_promise(
    mdp: MDP, policy: Array, ambiguity: AmbiguitySet, promise: float
) -> Distribution:
    """The member of a fitted set that breaks ``promise`` most often.

    That is ``worst_case`` at the risk level whose guarantee the promise is. At the plan's own ε it
    would break a bold promise only ε of the time, and make every method look safe.
    """
    occupancy = mdp.occupancy(policy).ravel()
    margin = _MARGIN * ambiguity.spread(occupancy, 0.5)[1] + 1e-14 * abs(promise)
    low, high, attainable = -_LOG_ODDS, _LOG_ODDS, None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        try:
            guarantee = ambiguity.guarantee(occupancy, scipy.special.expit(middle))
        except NoGuaranteeError:
            low = middle
            continue
        if guarantee < promise - margin:
            low = attainable = middle
        else:
            high = middle
    return ambiguity.worst_distribution(
        occupancy, scipy.special.expit(high if attainable is None else attainable)
    )
