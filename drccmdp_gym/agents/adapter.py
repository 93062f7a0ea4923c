"""Telling what kind of agent something is, and whether it fits the environment."""

import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from drccmdp_gym.agents.actors import FunctionActor, TableActor, greedy_table, reset_of
from drccmdp_gym.agents.policy_agent import PolicyAgent
from drccmdp_gym.rollout.loop import Actor
from drccmdp_gym.rollout.model import active_layers, model_of, reward_layer, table_of
from drccmdp_gym.rollout.references import reachable
from drccmdp_gym.spaces import indices_below, is_shifted
from planners import MDP, KnownMoments, Plan
from planners.arguments import check_empty_rows
from planners.arrays import Array, one_hot
from planners.validation import checks
from planners.validation.labels import is_pandas
from planners.validation.policies import empty_rows


def is_sb3_model(agent: object) -> bool:
    module = sys.modules.get("stable_baselines3.common.base_class")
    return module is not None and isinstance(agent, module.BaseAlgorithm)


def plan_of(agent: object) -> Plan | None:
    """The plan whose promise the agent carries."""
    if type(agent) is PolicyAgent:
        return agent.plan
    return agent if isinstance(agent, Plan) else None


def actor_of(agent: Any, env: gym.Env, deterministic: bool | None = None) -> Actor:
    """The actor that plays as ``agent`` does, once that is known to fit the environment."""
    if deterministic is not None and not isinstance(deterministic, bool | np.bool_):
        raise ValueError(f"deterministic must be True, False or None, got {deterministic!r}")
    call = getattr(agent, "predict", agent)
    origin = str(getattr(call, "__module__", ""))
    if is_sb3_model(agent) and origin.startswith(("stable_baselines3.", "sb3_contrib.")):
        from drccmdp_gym.agents.sb3 import ModelActor

        return ModelActor(agent, env, deterministic)
    if isinstance(agent, PolicyAgent) and getattr(call, "__func__", None) is PolicyAgent.predict:
        if deterministic and agent.policy.max(axis=-1).min() < 1:
            _warn_of_flag("a PolicyAgent keeps sampling; build it with greedy=True")
        table = _checked_table(agent.policy, env)
        _check_order(agent, table_of(env))
        shifted = next(filter(is_shifted, (env.observation_space, env.action_space)), None)
        if shifted is None:
            return TableActor(table, env)
        warnings.warn(
            f"a PolicyAgent counts from 0, and is played as it predicts, but the environment has "
            f"{shifted}. To have the rows and columns count from its start, pass the table itself",
            stacklevel=2,
        )
    if callable(call):
        return _function_actor(agent, call, env, deterministic)
    table = _checked_table(agent if _is_named(agent) else getattr(agent, "policy", agent), env)
    return TableActor(greedy_table(table) if deterministic else table, env)


def _is_named(agent: object) -> bool:
    return isinstance(agent, Plan) and agent.labels is not None


def _check_order(agent: PolicyAgent, mdp: MDP | None) -> None:
    """A ``PolicyAgent`` plays by position, whatever labels its plan or its table had."""
    if mdp is not None and agent.labelled_table is not None:
        meant = mdp.labelled_policy(agent.labelled_table)
    elif mdp is not None and _is_named(agent.plan):
        meant = mdp.aligned(agent.plan)
    else:
        return
    meant, played = (each[..., : mdp.n_observed_states, :] for each in (meant, agent.policy))
    if not (np.allclose(meant, played) or np.array_equal(greedy_table(meant), played)):
        raise ValueError(
            "this PolicyAgent's labels list the states or actions in another order than the "
            "environment. Build it with PolicyAgent(policy_of(plan, env))"
        )


def _checked_table(given: Any, env: gym.Env) -> Array:
    mdp, spaces = table_of(env), (env.observation_space, env.action_space)
    if isinstance(given, Plan):
        given = given.policy if mdp is None else mdp.aligned(given)
    if not (is_pandas(given) or isinstance(given, list | tuple) or hasattr(given, "__array__")):
        raise ValueError(
            "an agent is a Plan, a table of probabilities, an array of actions, a function of the "
            f"observation, or an object with predict; got {given!r}"
        )
    if not isinstance(spaces[1], gym.spaces.Discrete):
        raise ValueError(f"a table needs Discrete actions, but the environment has {spaces[1]}")
    if mdp is None and not isinstance(spaces[0], gym.spaces.Discrete):
        raise ValueError(
            f"a table needs observations that name its rows, and these are {spaces[0]}. Pass a "
            "function of the observation"
        )
    states = [] if mdp is None else [mdp.n_observed_states, mdp.n_states]
    n_rows, n_actions = int(getattr(spaces[0], "n", 0) or states[0]), int(spaces[1].n)
    if is_pandas(given):
        given = model_of(env).mdp.labelled_policy(given)
    if np.ndim(given) == 1:
        actions = checks.finite_array("the array of actions", given)
        if np.any(actions % 1):
            raise ValueError("an array of actions needs whole numbers, and a table needs (S, A)")
        given = one_hot(indices_below("action", actions.astype(int), n_actions), n_actions)
    table = checks.policy_shaped(given)
    sizes = {n_rows, *states} if n_rows <= max(states, default=0) else {n_rows}
    if table.shape[-1] != n_actions or table.shape[-2] not in sizes:
        shape = (*table.shape[:-2], n_rows, n_actions)
        raise ValueError(f"policy must have shape {shape}, got {table.shape}")
    if table.ndim == 3 and reward_layer(env) is not None:
        _check_length(len(table), model_of(env).criterion.horizon)
    if mdp is not None and not active_layers(env) and empty_rows(table).any():
        rewards = model_of(env).rewards
        check_empty_rows(mdp, table, KnownMoments(rewards.mean, rewards.covariance))
        return mdp.checked_policy(table)
    return checks.policy_table(table)


def _check_length(n_steps: int, horizon: int | None) -> None:
    if n_steps != horizon:
        own = "has none" if horizon is None else f"has horizon={horizon}"
        raise ValueError(
            f"this policy is for a horizon of {n_steps} steps, but the environment {own}. Give it "
            f"horizon={n_steps}, or plan again"
        )


def _function_actor(agent: object, call: Any, env: gym.Env, flag: bool | None) -> FunctionActor:
    is_q_learner = is_sb3_model(agent) and hasattr(agent, "exploration_rate")
    deterministic = True if flag is None and is_q_learner else flag
    actor = FunctionActor(call, env.action_space, deterministic, reset_of(agent))
    if flag is not None and not actor.takes_deterministic:
        _warn_of_flag("this agent takes no such argument")
    policies = sys.modules.get("stable_baselines3.common.policies")
    is_explicitly_greedy = flag or getattr(call, "keywords", {}).get("deterministic")
    if policies is not None and not is_explicitly_greedy:
        held = (each for each in reachable([call]) if isinstance(each, policies.BasePolicy))
        if any(getattr(policy, "use_sde", False) for policy in held):
            warnings.warn(
                "this agent holds a gSDE model. If it samples from it without reset_noise, every "
                "episode has the same noise. Pass the model itself to have the noise redrawn",
                stacklevel=2,
            )
    return actor


def _warn_of_flag(cause: str) -> None:
    warnings.warn(f"deterministic has no effect here: {cause}", stacklevel=2)
