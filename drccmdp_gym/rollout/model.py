"""The model behind an environment: its rewards' distribution and, if it has one, its MDP."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.layers import is_transparent, layers, steps_as
from drccmdp_gym.rollout.recorder import TransitionRecorder
from planners import MDP, AmbiguitySet, Criterion
from planners.arguments import checked_set
from planners.arrays import Indices, Mask
from planners.core.distributions import Distribution
from planners.core.outcomes import Outcomes
from planners.validation.reward_space import FeatureSpace, RewardSpace

NO_TABLE = "the environment has no transition table"


class Model(NamedTuple):
    #: None behind ``RandomWeights``, where only the steps tell what the features are.
    table: MDP | None
    rewards: Distribution
    reward_draw: str
    criterion: Criterion

    @property
    def outcomes(self) -> Outcomes | None:
        """Set where what a step pays depends on how it turns out, and not on its pair alone."""
        return None if self.table is None else self.table.outcomes

    @property
    def discount(self) -> float:
        return self.criterion.discount

    @property
    def mdp(self) -> MDP:
        """The table, for work that cannot do without one."""
        if self.table is None:
            raise ValueError(f"this needs an MDP, and {NO_TABLE}")
        return self.table

    @property
    def space(self) -> RewardSpace:
        """The entries of the reward vector."""
        if self.table is not None:
            return self.table.reward_space
        size = len(self.rewards.mean)
        return FeatureSpace(np.ones(size, dtype=bool), range(size))

    def is_paid(self, pairs: Indices) -> Mask | bool:
        """False for the one step of an undiscounted episode that begins at its end."""
        if self.table is None or not self.table.criterion.is_episodic:
            return True
        return ~self.table.absorbing[pairs // self.table.n_actions]

    def fitted(self, ambiguity: AmbiguitySet) -> AmbiguitySet:
        """The set, checked against the reward vector and in its order."""
        if self.table is None:
            return checked_set(ambiguity).fitted_to_any_features(self.space)
        return checked_set(ambiguity).fitted(self.table)


class RewardLayer:
    """The base of our environments and wrappers: the layer of a stack that draws the rewards."""

    #: Set while a rollout plays this layer.
    recorder: TransitionRecorder | None = None
    #: The registered ``TimeLimit`` beneath a wrapper, if its episodes go on past it.
    outlasted_limit: gym.Env | None = None

    @property
    def model(self) -> Model:
        raise NotImplementedError

    @property
    def follows_table(self) -> bool:
        """Whether the code that steps it is known to do what its table says."""
        return True

    def table_has_changed(self) -> bool:
        """Whether the wrapped environment states another table than when it was read."""
        return False

    def active_layers_beneath(self) -> list[gym.Env]:
        """The layers between it and the one that draws its vector, if that is another."""
        return []


def end_states(mdp: MDP) -> Mask:
    """The states at which the episodes that we play end."""
    if mdp.criterion.is_episodic:
        return mdp.absorbing
    return np.arange(mdp.n_states) >= mdp.n_observed_states


def reward_layer(env: Any) -> Any:
    """The outermost ``RewardLayer`` of a stack, or None."""
    for layer in layers(env):
        if isinstance(layer, RewardLayer):
            return layer
    return None


def model_of(env: Any) -> Model:
    """The model of one of our environments, scalar or vector, or of one of our wrappers."""
    layer = reward_layer(env)
    if layer is not None:
        return layer.model
    if isinstance(env, MDP | str):
        made = "'RandomRewardMDP-v0', mdp=mdp, rewards=..." if isinstance(env, MDP) else repr(env)
        raise ValueError(f"this takes an environment, and got {env!r}. Use gym.make({made})")
    if vector_reward_space(env) is not None:
        raise ValueError(
            f"{env!r} pays a vector of rewards. Give it uncertain weights with "
            "RandomWeights(env, discount, mean=..., covariance=...)"
        )
    raise ValueError(
        f"{env!r} has no reward distribution. Pass one of this package's environments from "
        "gym.make, or wrap an environment that has a P table in RandomRewards, or any other in "
        "RandomWeights"
    )


def table_of(env: gym.Env) -> MDP | None:
    """The MDP, for work that needs no reward distribution and so takes any environment."""
    return None if reward_layer(env) is None else model_of(env).table


def active_layers(env: gym.Env) -> list[gym.Env]:
    """The layers that may make the environment differ from its model, outermost first."""
    stack, source = list(layers(env)), reward_layer(env)
    active = [layer for layer in stack[: stack.index(source)] if not is_transparent(layer)]
    active += source.active_layers_beneath()
    ours = next(base for base in type(source).__mro__ if RewardLayer in base.__bases__)
    return active if steps_as(source, ours) else [*active, source]


def vector_reward_space(env: object) -> gym.Space | None:
    """The space of rewards that a multi-objective environment declares, as MO-Gymnasium's do."""
    if not (isinstance(env, gym.Env) and env.has_wrapper_attr("reward_space")):
        return None
    space = env.get_wrapper_attr("reward_space")
    return space if isinstance(space, gym.Space) else None
