"""The model behind an environment."""

from typing import Any, NamedTuple

from planners import MDP
from planners.distributions import Distribution


class Model(NamedTuple):
    mdp: MDP
    rewards: Distribution
    reward_draw: str


def model_of(env: Any) -> Model:
    """The model of one of our environments, scalar or vector, or of a ``RandomRewards`` wrapper."""
    layer = env
    while layer is not None:
        if isinstance(getattr(layer, "mdp", None), MDP):
            return Model(layer.mdp, layer.rewards, layer.reward_draw)
        layer = getattr(layer, "env", None)
    raise ValueError(
        f"{env!r} has no reward distribution. Pass one of this package's environments from "
        "gym.make, or wrap an environment that has a P table in RandomRewards"
    )
