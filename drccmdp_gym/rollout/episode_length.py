"""How far an episode is followed under each criterion."""

import math

from planners import Criterion

#: An endless episode is followed until this share of the discounted weight is left.
TAIL_WEIGHT = 1e-5
#: With no discount, horizon or time limit, an episode that takes so many steps is given up.
MAX_EPISODE_STEPS = 100_000
#: Episodes that are known to last longer than this are not played.
MAX_FOLLOWED_STEPS = 10_000_000


class EndlessEpisodeError(ValueError):
    """An episode is too long to play."""


def ends_by_itself(criterion: Criterion) -> bool:
    """Whether the task has an end: a horizon, or else with no discount its termination."""
    return criterion.horizon is not None or criterion.is_episodic


def steps_to_follow(criterion: Criterion, tail_weight: float = TAIL_WEIGHT) -> int:
    """All of a task that ends, or else until ``tail_weight`` of the discounted weight is left."""
    if ends_by_itself(criterion):
        return criterion.horizon or MAX_EPISODE_STEPS
    if criterion.discount == 0:
        return 1
    return math.ceil(math.log(tail_weight) / math.log(criterion.discount))


def weight_left(criterion: Criterion, n_steps: int) -> float:
    """The weight of all later steps, for an episode that is still running where it was left."""
    if criterion.is_episodic:
        raise EndlessEpisodeError(
            f"an episode has not ended after {n_steps:,} steps, and with discount 1 its sum needs "
            "an end. Give a horizon, a time limit or a discount under 1"
        )
    if criterion.horizon is not None:
        return 0.0
    return criterion.total_weight * criterion.discount**n_steps
