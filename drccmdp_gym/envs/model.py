"""The model behind an environment."""

from typing import Any, NamedTuple

from drccmdp_gym.envs.layers import clone, layers
from planners import MDP
from planners.distributions import Distribution


class Model(NamedTuple):
    mdp: MDP
    rewards: Distribution
    reward_draw: str


def model_layer(env: Any) -> Any:
    """The layer that has the MDP and draws the rewards, or None."""
    return next((each for each in layers(env) if isinstance(getattr(each, "mdp", None), MDP)), None)


def model_of(env: Any) -> Model:
    """The model of one of our environments, scalar or vector, or of a ``RandomRewards`` wrapper."""
    layer = model_layer(env)
    if layer is None:
        raise ValueError(
            f"{env!r} has no reward distribution. Pass one of this package's environments from "
            "gym.make, or wrap an environment that has a P table in RandomRewards"
        )
    return Model(layer.mdp, layer.rewards, layer.reward_draw)


def copy_of(env: Any, rewards: Distribution | None = None) -> Any:
    """The same instance with a state of its own, and if they are given, with other rewards."""
    model = model_of(env)
    return clone(env, {id(model.mdp): model.mdp, id(model.rewards): rewards or model.rewards})
