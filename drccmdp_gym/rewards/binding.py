"""From a ``rewards`` argument to a distribution with ``mean``, ``covariance`` and ``sample``."""

from typing import Any

from drccmdp_gym.rewards.families import Family
from drccmdp_gym.rewards.foreign import ForeignDistribution
from drccmdp_gym.rewards.spec import RewardSpec, required
from planners import checks
from planners.covariance import as_covariance
from planners.distributions import Distribution, Elliptical


def gaussian(mean: Any, covariance: Any) -> Distribution:
    vector = checks.reward_vector("mean", mean)
    return Elliptical(vector, as_covariance(covariance, len(vector)))


def bind(rewards: Any, nominal: Distribution | None, n_pairs: int) -> Distribution:
    """The distribution that ``rewards`` describes. None means ``nominal`` itself."""
    if isinstance(rewards, str):
        rewards = Family(rewards)
    if rewards is None:
        rewards = required(nominal)
    elif isinstance(rewards, RewardSpec):
        rewards = rewards.bind(nominal, n_pairs)
    elif not isinstance(rewards, Distribution):
        return ForeignDistribution(rewards, n_pairs)
    if len(rewards.mean) != n_pairs:
        raise ValueError(
            f"the rewards have {len(rewards.mean)} entries, but the MDP has {n_pairs} "
            "state-action pairs"
        )
    return rewards
