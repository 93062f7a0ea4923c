"""A log of what an agent meets in an environment."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from drccmdp_gym.agents.adapter import actor_of
from drccmdp_gym.rollout.loop import Actor, Episode, Masks, rollout
from drccmdp_gym.rollout.model import active_layers, table_of
from drccmdp_gym.rollout.player import recording, seeded_spaces
from drccmdp_gym.seeding import private_global_state, stream
from drccmdp_gym.spaces import Action, Observation, ids_of
from drccmdp_gym.wrappers.single_env import single_env
from planners import MDP, Log
from planners.validation import checks

#: The longest log that may be asked for. Collecting takes about 300 bytes a step.
MAX_LOG_STEPS = 20_000_000


def collect_log(
    env: gym.Env,
    timesteps: int,
    agent: object = None,
    seed: int = 0,
    *,
    episode_steps: int | None = None,
) -> Log:
    """Reset and step ``env`` as a plain loop would, and keep what it shows through its wrappers.

    Args:
        env: Any environment with ``Discrete`` observations and actions.
        timesteps: The number of steps, up to 20 million.
        agent: Anything that ``evaluate`` takes. By default it picks evenly among the actions that
            the masks allow.
        seed: For the environment and the agent.
        episode_steps: Begin a new episode after so many steps, if the last has not ended.

    Returns:
        The log, with the MDP's labels, features and available actions if ``env`` shows an MDP.
        A horizon's end is logged as the end of an episode, and not as a termination.
        It has a termination column unless that MDP has no terminal state.

    Raises:
        ValueError: If the observations or the actions are not ``Discrete``.

    Example:
        >>> collect_log(gym.make("MachineReplacement-v0"), 1000, episode_steps=20)
        Log(1,000 steps in 50 episodes, n_states=10, n_actions=2)
    """
    env, timesteps = single_env(env), checks.count("timesteps", timesteps, maximum=MAX_LOG_STEPS)
    limit = timesteps if episode_steps is None else checks.count("episode_steps", episode_steps)
    seen, moves = env.observation_space, env.action_space
    if not (isinstance(seen, gym.spaces.Discrete) and isinstance(moves, gym.spaces.Discrete)):
        raise ValueError(
            f"a log needs Discrete observations and actions, and these are {seen} and {moves}. "
            "Take off the wrappers that encode them, or add one that numbers them"
        )
    # What the model says of its pairs holds only where no wrapper has renumbered them.
    mdp = table_of(env)
    mdp = None if mdp is None or active_layers(env) else mdp
    rng, first_state, first_action = stream(seed, "log"), int(seen.start), int(moves.start)
    rows: list[tuple[int, int, float, int, bool, int]] = []
    with contextlib.ExitStack() as stack:
        stack.enter_context(private_global_state(int(rng.integers(2**31))))
        actor: Actor = _UniformActor(ids_of(moves), iter(rng.random(timesteps).tolist()))
        if agent is not None:
            actor = actor_of(agent, env)
            stack.enter_context(seeded_spaces([actor.users_code()], stream(seed, "log's spaces")))
        if mdp is not None:
            stack.enter_context(recording(env, actor))
        seeds: list[int] | None = [int(rng.integers(2**31))]
        while len(rows) < timesteps:
            [episode] = rollout([env], actor, min(limit, timesteps - len(rows)), rng, seeds, int)
            rows += _rows(episode, rows[-1][-1] + 1 if rows else 0, mdp)
            seeds = None
    states, actions, rewards, next_states, ends, episodes = map(np.array, zip(*rows, strict=True))
    description = _description(env, mdp)
    can_end = mdp is None or mdp.terminal or ends.any()
    next_states = next_states - first_state
    next_states[ends & (next_states >= len(description["state_labels"]))] = -1
    return Log(
        states - first_state,
        actions - first_action,
        rewards,
        next_states,
        terminated=ends if can_end else None,
        episodes=episodes,
        **description,
    )


class _UniformActor(Actor):
    uses_masks = True

    def __init__(self, actions: range, uniforms: Iterator[float]) -> None:
        self._actions, self._uniforms = actions, uniforms

    def act(
        self, observations: Sequence[Observation], masks: Masks, time: int, rng: np.random.Generator
    ) -> Sequence[Action]:
        allowed = range(len(self._actions)) if masks[0] is None else np.flatnonzero(masks[0])
        return [self._actions[allowed[int(next(self._uniforms) * len(allowed))]]]


def _rows(
    episode: Episode, number: int, mdp: MDP | None
) -> Iterator[tuple[int, int, float, int, bool, int]]:
    """Each step's state, action, reward, next state, termination and episode."""
    states, actions = episode.observations, episode.actions
    if mdp is not None:  # An unavailable action may have been replaced.
        actions = [step.pair % mdp.n_actions for step in episode.transitions]
    ends = [False] * (len(actions) - 1) + [episode.terminated]
    return zip(states, actions, episode.rewards, states[1:], ends, itertools.repeat(number))


def _description(env: gym.Env, mdp: MDP | None) -> dict[str, Any]:
    """What a log may know without the transitions."""
    if mdp is None:
        spaces = {"state_labels": env.observation_space, "action_labels": env.action_space}
        return {key: ids_of(each) for key, each in spaces.items()}
    n_states = mdp.n_observed_states  # The log's models add a terminal state of their own.
    pairs = slice(n_states * mdp.n_actions)
    return {
        "state_labels": mdp.state_labels[:n_states],
        "action_labels": mdp.action_labels,
        "available": mdp.available[:n_states],
        "known_rewards": mdp.known_rewards[pairs],
        "features": None if mdp.features is None else mdp.features[pairs],
        "feature_labels": None if mdp.features is None else mdp.feature_labels,
    }
