"""Input checks that the scalar and the vector environment share."""

import warnings
from typing import Any

import numpy as np

from drccmdp_gym.rewards.foreign import ForeignDistribution
from planners import MDP
from planners.core.distributions import Distribution
from planners.validation import checks


def reset_options(options: dict[str, Any] | None) -> tuple[Any, Any]:
    """The ``reward_vector`` and ``state`` options, each None if absent."""
    options = options or {}
    for name in options:
        checks.choice("reset option", name, ("reward_vector", "state"))
    return options.get("reward_vector"), options.get("state")


def unavailable_action(mdp: MDP, pair: int) -> ValueError:
    return ValueError(
        f"invalid action: {mdp.describe_pair(pair)} is unavailable; see info['action_mask']"
    )


def warn_of_unpaid_ends(mdp: MDP, rewards: Distribution) -> None:
    """A sum until termination stops at an absorbing state, whatever that state would pay."""
    # The mean of a foreign distribution may be an estimate, which is never quite zero.
    if isinstance(rewards, ForeignDistribution):
        return
    is_end = (mdp.available & (mdp.absorbing & mdp.reachable)[:, None]).ravel()
    unpaid = np.flatnonzero(is_end & (mdp.feature_map.rewards(rewards.mean) != 0))
    if unpaid.size:
        warnings.warn(
            f"{mdp.describe_pair(int(unpaid[0]))} is absorbing, so episodes end there and its "
            "reward is never paid. If it should be, give a horizon",
            stacklevel=3,
        )


def warn_of_replaced_means(mdp: MDP, rewards: Distribution) -> None:
    """Say what outcomes are assumed to pay, if ``rewards`` lack the means of the MDP's table."""
    outcomes = mdp.outcomes
    if outcomes is None or outcomes.means is None:
        return
    pairs = outcomes.pairs[outcomes.deviations != 0]
    # With features, the table's rewards are kept as the known part.
    kept = [] if mdp.features is None else [mdp.known_rewards]
    for means in (*kept, mdp.feature_map.rewards(rewards.mean)):
        if np.allclose(means[pairs], outcomes.means[pairs], atol=0):
            return
    warnings.warn(
        "the MDP's table has rewards that depend on how a step turns out, and other rewards take "
        "the place of their means. A step is assumed to pay its pair's drawn reward, plus what its "
        "outcome pays above or below the pair's mean in the table. That affects single episodes "
        "only. If the drawn rewards are all that is paid, use mdp.with_move_rewards(None), or give "
        "all rows of a pair one reward",
        stacklevel=3,
    )
