"""A policy's worst case, aimed at the promise that was made for it."""

import math

from planners import AmbiguitySet
from planners.arrays import Array
from planners.distributions import Distribution

# The search covers failure probabilities from 1e-6 to 1 − 1e-6.
_LOG_ODDS = math.log(1e6)
# An atom has to lie clearly below the promise to count as a failure.
_MARGIN = 1e-7


def worst_case_for_promise(
    occupancy: Array, ambiguity: AmbiguitySet, promise: float
) -> Distribution:
    """The member of a fitted set that breaks ``promise`` most often.

    That is ``worst_case`` at the risk level whose guarantee the promise is. At the plan's own ε it
    would break a bold promise only ε of the time, and make every method look safe.
    """
    margin = _MARGIN * ambiguity.spread(occupancy, 0.5)[1] + 1e-14 * abs(promise)
    short, enough = ambiguity.bracket_risk(occupancy, promise - margin, _LOG_ODDS)
    return ambiguity.worst_distribution(occupancy, enough if short is None else short)
