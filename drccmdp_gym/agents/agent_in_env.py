"""An agent in an environment, with all that can be known of the two without estimating."""

import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from drccmdp_gym.agents.actors import FunctionActor, TableActor
from drccmdp_gym.agents.adapter import actor_of, is_sb3_model, plan_of
from drccmdp_gym.agents.memory import MAY_REMEMBER, MemoryCheck
from drccmdp_gym.agents.reward_transform import RewardTransform
from drccmdp_gym.agents.tabulation import Tabulation, tabulate
from drccmdp_gym.envs.tabular import bare_env
from drccmdp_gym.rollout.check_wrappers import reward_slope
from drccmdp_gym.rollout.copying import copy_env
from drccmdp_gym.rollout.episode_length import steps_to_follow
from drccmdp_gym.rollout.layers import can_step, is_plain_map, layers, names_of
from drccmdp_gym.rollout.model import active_layers, model_of, reward_layer
from drccmdp_gym.rollout.player import Player
from drccmdp_gym.rollout.time_limits import Lifted
from drccmdp_gym.wrappers.single_env import NormalizedObservation, is_sb3_vec_env, single_env
from planners import Criterion, Plan
from planners.arrays import Array
from planners.core.finite_horizon import forward_pass

#: A time limit after which less than this share of the discounted weight is left changes nothing.
NEGLIGIBLE_WEIGHT = 1e-17
# A limit that is lifted is worth a warning if it would have cut off more than this share.
_NOTABLE_WEIGHT = 0.01


class LinearReturn(NamedTuple):
    """An expected return, as a function of the reward vector."""

    feature_expectations: Array
    known: float

    def under(self, vectors: Array) -> Array:
        return vectors @ self.feature_expectations + self.known


class AgentInEnv:
    """``lifted`` says which time limits are set aside."""

    #: Whether the agent was seen to carry something over from one episode to the next.
    may_remember = False

    def __init__(
        self,
        agent: object,
        env: Any,
        deterministic: bool | None = None,
        lifted: Lifted = "registered",
    ) -> None:
        if isinstance(agent, gym.Env) or is_sb3_vec_env(agent):
            raise ValueError("pass the agent first, and then the environment")
        env = single_env(env)
        _warn_of_lost_statistics(agent, env)
        self.model = model_of(env)
        if self.model.table is not None and not can_step(env):
            env = _with_table_as_environment(env)
        self.env, self._stated = env, getattr(agent, "policy", None)
        self.player = Player(actor_of(agent, env, deterministic), env, lifted)
        _warn_of_other_criterion(plan_of(agent), self.model.criterion)
        space = env.observation_space
        if isinstance(self.player.actor, TableActor) and not isinstance(space, gym.spaces.Discrete):
            if self.tabulation.actor is None:
                raise ValueError(
                    f"a table needs observations that name its rows, and these are {space}: "
                    f"{self.tabulation.cause}. Pass a function of the observation"
                )
            self.player.actor = self.tabulation.actor
        if isinstance(self.player.actor, FunctionActor):
            check = MemoryCheck(self.player)  # It comes before the search for a table.
            self.may_remember = bool(self.why_not_exact) and check.finds_memory()
            if self.may_remember:
                warnings.warn(MAY_REMEMBER, stacklevel=3)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of its figures should know of how they were found."""
        actor, notes = self.player.actor, []
        if isinstance(actor, FunctionActor) and actor.reset is not None:
            notes.append("the agent's reset() was called before each episode")
        if not self.why_not_exact:
            notes += self.tabulation.notes
        if self.may_remember:
            notes.append(MAY_REMEMBER)
        return tuple(notes)

    @cached_property
    def tabulation(self) -> Tabulation:
        return tabulate(self.player, self._stated)

    @property
    def policy(self) -> Array | None:
        """The (S, A) or (T, S, A) table that it plays in the MDP, if there is one."""
        return self.tabulation.policy

    @cached_property
    def why_not_exact(self) -> str:
        """Why the MDP and the policy table do not give the returns. Empty if they do."""
        unknown = [layer for layer in active_layers(self.env) if not is_plain_map(layer)]
        if unknown and self.model.table is not None:
            return f"{names_of(unknown)} may do anything in a step"
        if not self.tabulation.cause and self._pays_at_the_end():
            return "a wrapper pays for the one step of an episode that begins at its end"
        return self.tabulation.cause

    def _pays_at_the_end(self) -> bool:
        mdp = self.model.mdp
        if not mdp.criterion.is_episodic:
            return False
        pairs = np.flatnonzero(np.repeat(mdp.absorbing & (mdp.initial > 0), mdp.n_actions))
        return bool(pairs.size and self.transform.paid(np.zeros(len(pairs)), pairs).any())

    @property
    def can_simulate(self) -> bool:
        """Whether episodes of the MDP may stand in for the environment's own."""
        return reward_layer(self.env).follows_table and not self.why_not_exact

    @property
    def transform(self) -> RewardTransform:
        """What the wrappers do to the rewards, where the returns are exact."""
        assert self.tabulation.transform is not None
        return self.tabulation.transform

    @cached_property
    def slope(self) -> float:
        """What the wrappers multiply the rewards by. It may raise ``NotLinearError``."""
        return reward_slope(self.player)

    @property
    def limit(self) -> int | None:
        """The time limit, if it cuts off steps that count."""
        kept, criterion = self.player.limits.kept, self.model.criterion
        if kept is None or kept >= (criterion.horizon or math.inf):
            return None
        return kept if criterion.discount**kept >= NEGLIGIBLE_WEIGHT else None

    @cached_property
    def episode_steps(self) -> float:
        """About the most steps that an episode costs, or their mean where only it has a bound."""
        if not self.model.criterion.is_episodic:
            return steps_to_follow(self.model.criterion)
        if self.why_not_exact:
            return self.limit or steps_to_follow(self.model.criterion)
        return max(float(self._occupancy.sum()), 1.0)

    @cached_property
    def _occupancy(self) -> Array:
        policy, mdp = self.policy, self.model.mdp
        assert policy is not None
        if self.limit is None:
            return mdp.occupancy(policy).ravel()
        steps = forward_pass(mdp.operator, mdp.initial, policy, self.limit)
        occupancy = np.zeros(mdp.n_pairs)
        for weight, pairs in zip(mdp.criterion.weights(self.limit), steps, strict=True):
            occupancy += weight * pairs
        return occupancy * self.model.is_paid(np.arange(mdp.n_pairs))

    @cached_property
    def exact_return(self) -> LinearReturn:
        """In the weights of ``transform``."""
        occupancy = self._occupancy
        paid = self.transform.feature_map(self.model)
        return LinearReturn(paid.feature_expectations(occupancy), float(paid.known_part(occupancy)))

    def warn_of_time_limits(self) -> None:
        """Say if a limit that matters is not applied, or if one comes before the horizon."""
        horizon = self.model.criterion.horizon
        if horizon is not None and self.limit is not None:
            warnings.warn(
                f"a time limit ends episodes after {self.limit:,} steps, before the horizon of "
                f"{horizon:,}. It is applied, so the later steps earn nothing",
                stacklevel=3,
            )
        limit, kept = self.player.limits.lifted, self.player.limits.kept
        if limit is None or limit >= (kept or math.inf):
            return
        mdp, lost = self.model.mdp, self.model.discount**limit
        if lost > _NOTABLE_WEIGHT and mdp.terminal and self.policy is not None:
            lost = mdp.chain(self.policy).first_steps(mdp.initial, limit)[1][:-1].sum()
        if lost > _NOTABLE_WEIGHT and (self.player.lifts_limits or not self.why_not_exact):
            warnings.warn(
                f"the time limit of {limit} steps is not applied, since promises are about an "
                f"endless horizon. A loop that stops there misses up to {lost:.0%} of the "
                "discounted weight. To apply a limit in evaluate, add a TimeLimit wrapper",
                stacklevel=3,
            )


def policy_of(agent: object, env: Any, *, deterministic: bool | None = None) -> Array:
    """The exact table that ``agent`` plays in the MDP, through the wrappers of ``env``.

    Args:
        agent: Anything that ``evaluate`` takes. A model is read in evaluation mode. A function, or
            another object with ``predict``, is asked thousands of times and must always answer the
            same. That can miss a rare choice or a long memory.
        env: The environment as the agent meets it.
        deterministic: As for ``evaluate``.

    Returns:
        (S, A) the probability of each of the MDP's actions in each of its states. It is (T, S, A)
        for a policy or a model that depends on the step.

    Raises:
        ValueError: If there is no such table, with the reason.

    Example:
        >>> policy_of(lambda age: int(age > 7), gym.make("MachineReplacement-v0"))[:, 1]
        array([0., 0., 0., 0., 0., 0., 0., 0., 1., 1.])
    """
    tabulation = AgentInEnv(agent, env, deterministic).tabulation
    if tabulation.policy is None:
        raise ValueError(
            f"this {type(agent).__name__} has no exact policy table here: {tabulation.cause}. "
            "evaluate and certify_agent work from its episodes instead"
        )
    return tabulation.policy


def _with_table_as_environment(env: gym.Env) -> gym.Env:
    """For an environment that states a table and has no ``step``."""
    return copy_env(env, {id(reward_layer(env)): bare_env(model_of(env))})


def _warn_of_other_criterion(plan: Plan | None, criterion: Criterion) -> None:
    if plan is None or plan.criterion == criterion:
        return
    # An older stored plan does not say, and then only its discount is unknown.
    if plan.criterion is None and criterion.normalize and criterion.horizon is None:
        return
    warnings.warn(
        f"this plan's promise is about {plan.criterion or '(1 − discount) times an endless sum'}, "
        f"but the environment's return is {criterion}. Give both the same discount, horizon and "
        "normalize, or pass plan.policy",
        stacklevel=4,
    )


def _warn_of_lost_statistics(agent: Any, env: gym.Env) -> None:
    if not is_sb3_model(agent) or isinstance(agent.observation_space, gym.spaces.Discrete):
        return
    is_normalized = any(isinstance(layer, NormalizedObservation) for layer in layers(env))
    if not is_normalized and _saw_vec_normalize(agent):
        warnings.warn(
            "this model was trained behind VecNormalize, and the environment has none. If that "
            "normalised the observations, pass VecNormalize.load(path, venv)",
            stacklevel=4,
        )


def _saw_vec_normalize(model: Any) -> bool:
    """A model that was loaded from a file has only its last observations to show for it."""
    if model.get_vec_normalize_env() is not None:
        return bool(model.get_vec_normalize_env().norm_obs)
    shown, original = vars(model).get("_last_obs"), vars(model).get("_last_original_obs")
    if original is None or not hasattr(model, "replay_buffer"):
        return original is not None
    # An off-policy model keeps an original one either way. Only a normalised one leaves the space.
    space = model.observation_space
    if shown is None or not isinstance(space, gym.spaces.Box):
        return False
    return bool(np.any((shown < space.low) | (shown > space.high)) and original[0] in space)
