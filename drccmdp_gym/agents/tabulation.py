"""The policy table that an agent plays in the MDP through the wrappers, and what it is paid.

Each state and action is tried, and then the agent's own episodes must bear the result out. A
question outside an episode can change an agent, so its episodes come before any question.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import scipy

from drccmdp_gym.agents.actors import TableActor
from drccmdp_gym.agents.reward_transform import RewardTransform, fit_reward_transform
from drccmdp_gym.envs.tabular import RandomRewardEnv
from drccmdp_gym.rollout.check_wrappers import (
    CHECK_STEPS,
    contradiction,
    own_mask_layers,
    play_trials,
    sweep,
)
from drccmdp_gym.rollout.layers import is_plain_map, names_of
from drccmdp_gym.rollout.loop import Episode, Masks
from drccmdp_gym.rollout.model import NO_TABLE, active_layers, model_of, reward_layer
from drccmdp_gym.rollout.player import Player, Session
from drccmdp_gym.rollout.recorder import substitute_actions
from drccmdp_gym.spaces import Observation, digest, ids_of, indices_below
from planners.arrays import Array, Indices, Mask

# An environment's own step is held against its table for this many of the agent's steps.
_TABLE_CHECK_STEPS = 20_000
# The chance that an agent's true table is rejected.
_FALSE_ALARM = 1e-9


class NoTableError(ValueError):
    """The agent's actions are not a function of the state alone, or cannot be shown to be."""


@dataclass(frozen=True)
class Tabulation:
    #: (S, A) or (T, S, A), over the MDP's own actions.
    policy: Array | None = None
    #: Set if the MDP, the policy and this give the returns.
    transform: RewardTransform | None = None
    #: Why the first of these that is missing is missing.
    cause: str = ""
    #: An actor that plays the same way from the observations.
    actor: TableActor | None = None
    #: What was only tried, and not read or proven, on the way to the transform.
    notes: tuple[str, ...] = ()


class Interface(NamedTuple):
    """What an agent meets in each of the model's observed states."""

    observations: Sequence[Observation]
    masks: Sequence[Mask | None]
    #: (S, the agent's actions): the action that reaches the model.
    actions: Indices


def tabulate(player: Player, stated: object = None) -> Tabulation:
    """``stated`` is a table that the agent claims to play."""
    env = player.env
    if model_of(env).table is None:
        return Tabulation(cause=NO_TABLE)
    if reward_layer(env).table_has_changed():
        return Tabulation(cause="its P table or its start has changed since it was wrapped")
    try:
        if not isinstance(env.action_space, gym.spaces.Discrete):
            raise NoTableError(f"its actions are {env.action_space}, and not Discrete")
        _refuse_recurrent(player)
        # With nothing of the user's in between, there is nothing to try.
        if _shows_the_model(player) and reward_layer(env).follows_table:
            interface = _interface_of_model(player)
            probabilities = _readable_probabilities(player, interface)
            if probabilities is not None:
                return Tabulation(_in_model(player, interface, probabilities), RewardTransform())
        with player.session(np.random.default_rng(0)) as session:
            return _by_playing(player, session, stated)
    except NoTableError as error:
        return Tabulation(cause=str(error))


def _by_playing(player: Player, session: Session, stated: object) -> Tabulation:
    env, active = player.env, active_layers(player.env)
    follows_table = reward_layer(env).follows_table
    swept = sweep(session, env, player.actor.uses_masks) if active else []
    if _shows_the_model(player):
        interface = _interface_of_model(player)
    else:
        interface = _interface_by_trying(player, session, swept)

    probabilities = _readable_probabilities(player, interface)
    actor = None if probabilities is None else _LookupActor(player, interface, probabilities)
    n_steps = CHECK_STEPS if follows_table else _TABLE_CHECK_STEPS
    episodes = play_trials(session, n_steps, actor)
    _refuse_recurrent(player)
    if not _shows_the_model(player):
        _check_interface(player, interface, [*swept, *episodes])
    notes = []
    if probabilities is None:
        probabilities, n_answers = _by_asking(player, session, interface, episodes, stated)
        notes.append(
            f"the agent's table rests on asking it {n_answers:,} times, which can miss a rare "
            "choice or a long memory"
        )
    if tried := active if follows_table else [*active, env.unwrapped]:
        n_tried = sum(len(episode.actions) for episode in [*swept, *episodes])
        notes.append(
            f"that {names_of(tried)} does nothing unforeseen rests on {n_tried:,} trial steps, "
            "which can miss a rare event"
        )
    policy = _in_model(player, interface, probabilities)

    if unknown := [layer for layer in active if not is_plain_map(layer)]:
        return Tabulation(policy, None, f"{names_of(unknown)} may do anything in a step", actor)
    if not follows_table and (cause := contradiction(player, episodes, session.trial_vectors)):
        return Tabulation(policy, None, f"its episodes contradict the P table: {cause}", actor)
    transform = fit_reward_transform(session.envs[0], [*swept, *episodes])
    cause = f"the rewards through {names_of(active)} depend on more than the state and the action"
    return Tabulation(policy, transform, "" if transform else cause, actor, tuple(notes))


def _shows_the_model(player: Player) -> bool:
    """Whether the observations, actions and masks are the model's own."""
    env = player.env
    if active_layers(env):
        return False
    masks_by_table = type(reward_layer(env)).action_masks is RandomRewardEnv.action_masks
    return not player.actor.uses_masks or (masks_by_table and not own_mask_layers(env))


def _interface_of_model(player: Player) -> Interface:
    mdp = model_of(player.env).mdp
    actions = np.broadcast_to(np.arange(mdp.n_actions), (mdp.n_observed_states, mdp.n_actions))
    masks = (
        list(mdp.available[: len(actions)]) if player.actor.uses_masks else [None] * len(actions)
    )
    return Interface(range(len(actions)), masks, actions)


def _interface_by_trying(player: Player, session: Session, swept: list[Episode]) -> Interface:
    actions = _interface_of_model(player).actions
    states = range(len(actions))
    starts = session.play([session.trial_vectors[0]] * len(states), 0, copy.deepcopy, starts=states)
    if swept:
        if any(len(episode.transitions) != 1 for episode in swept):
            raise _more_than_the_state(player)
        shape = len(states), gym.spaces.flatdim(player.env.action_space)
        actions = np.reshape([episode.transitions[0].action for episode in swept], shape)
    return Interface([x.observations[0] for x in starts], [x.masks[0] for x in starts], actions)


def _check_interface(player: Player, interface: Interface, episodes: list[Episode]) -> None:
    shown = list(
        zip(map(digest, interface.observations), map(digest, interface.masks), strict=True)
    )
    first = getattr(player.env.action_space, "start", 0)
    for episode in episodes:
        if len(episode.transitions) != len(episode.actions):
            raise _more_than_the_state(player)
        for time, step in enumerate(episode.transitions):
            seen = episode.observations[time], digest(episode.masks[time])
            arrived = interface.actions[step.state, episode.actions[time] - first]
            if seen != shown[step.state] or arrived != step.action:
                raise _more_than_the_state(player)


def _readable_probabilities(player: Player, interface: Interface) -> Array | None:
    actor, observations = player.actor, interface.observations
    is_numbered = isinstance(player.env.observation_space, gym.spaces.Discrete)
    if isinstance(actor, TableActor) and not is_numbered:
        if len(set(map(digest, observations))) < len(observations):
            raise NoTableError("the observations do not tell the states apart")
        observations = range(len(observations))
    first = actor.probabilities(observations, interface.masks, 0)
    if first is None or actor.horizon is None:
        return first
    later = [actor.probabilities(observations, interface.masks, t) for t in range(1, actor.horizon)]
    return np.array([first, *later])


def _by_asking(
    player: Player, session: Session, interface: Interface, episodes: list[Episode], stated: object
) -> tuple[Array, int]:
    """The (S, its actions) table that an agent's answers show, and the number of those answers."""
    n_states, choices = len(interface.actions), ids_of(player.env.action_space)
    counts = np.zeros((n_states, len(choices)))

    def count(states: list[int], actions: list[int]) -> None:
        columns = indices_below("action", np.subtract(actions, choices.start), len(choices))
        np.add.at(counts, (np.array(states), columns), 1)

    count(
        [step.state for episode in episodes for step in episode.transitions],
        [action for episode in episodes for action in episode.actions],
    )
    _fitted_probabilities(counts, interface, stated)  # If this raises, no question is asked.

    n_questions, last = max(CHECK_STEPS, 2 * n_states), episodes[-1]
    if last.terminated or last.truncated:
        # As many as whole episodes have steps, so that an agent that counts them stays in phase.
        n_questions = math.ceil(n_questions / len(last.actions)) * len(last.actions)
    # In no order, or such a count could keep in step with the states.
    states = (np.random.default_rng(0).permutation(n_questions) % n_states).tolist()
    count(states, _answers(player, session, interface, states))
    return _fitted_probabilities(counts, interface, stated), int(counts.sum())


def _answers(
    player: Player, session: Session, interface: Interface, states: list[int]
) -> list[int]:
    """The agent's action if an episode starts in each of these states."""
    mdp, first = session.model.mdp, ids_of(player.env.action_space).start
    vectors, rng = session.trial_vectors, np.random.default_rng(0)
    actions: list[int] = []
    for question, state in enumerate(states):
        if player.is_watched:  # It may look at the environment, so that is put in the state.
            session.play([vectors[question % len(vectors)]], 0, starts=[state])
        observation = copy.deepcopy(interface.observations[state])
        try:
            actions += player.actor.act([observation], [interface.masks[state]], 0, rng)
        except LookupError:
            if mdp.reachable[state]:
                raise
            # It need not know a state in which nobody acts, such as a hole in the lake.
            actions.append(first + int(mdp.available[state, interface.actions[state]].argmax()))
    return actions


def _fitted_probabilities(counts: Array, interface: Interface, stated: Any) -> Array:
    """The stated table if the counts fit it, or else the one action that each state always got."""
    visits = counts.sum(axis=1, keepdims=True)
    is_stated = isinstance(stated, np.ndarray | list) and np.shape(stated)[1:] == counts.shape[1:]
    if is_stated:
        rows = indices_below("observation", interface.observations, len(stated))
        table = np.asarray(stated, dtype=np.float64)[rows]
        likelihoods = scipy.stats.binom.pmf(counts, visits, np.clip(table, 0, 1))
        # A small departure in every state shows only in their sum.
        likeliest = np.arange(len(table)), table.argmax(axis=1)
        expected_others = float(visits.ravel() @ (1 - table[likeliest]).clip(0))
        others = counts.sum() - counts[likeliest].sum()
        in_all = scipy.stats.poisson.pmf(others, expected_others)
        if min(likelihoods.min() * counts.size, in_all) > _FALSE_ALARM:
            return table
    if np.count_nonzero(counts, axis=1).max() == 1:
        return np.sign(counts)
    if is_stated:
        raise NoTableError("its predict does not follow its policy table")
    raise NoTableError("it acts at random, or on more than the state")


def _in_model(player: Player, interface: Interface, probabilities: Array) -> Array:
    mdp = model_of(player.env).mdp
    states, actions = np.arange(len(interface.actions))[:, None], interface.actions
    if player.actor.substitutes_actions:
        actions = substitute_actions(mdp)[states, actions]
    table = np.zeros((*probabilities.shape[:-2], *mdp.shape))
    for step in np.ndindex(table.shape[:-2]):
        np.add.at(table[step], (states, actions), probabilities[step])
    table[..., mdp.n_observed_states :, 0] = 1  # Nothing matters in the terminal state.
    return mdp.checked_policy(table)


def _refuse_recurrent(player: Player) -> None:
    if player.actor.is_recurrent:
        raise NoTableError("it has a recurrent state, so it acts on its history")


def _more_than_the_state(player: Player) -> NoTableError:
    names = names_of([*active_layers(player.env), *own_mask_layers(player.env)]) or "its masks"
    return NoTableError(
        f"through {names}, what the agent sees or does depends on more than the state"
    )


class _LookupActor(TableActor):
    """Plays the row of the state in which it met each observation and mask."""

    def __init__(self, player: Player, interface: Interface, probabilities: Array) -> None:
        super().__init__(probabilities, player.env)
        self.uses_masks = player.actor.uses_masks
        self.substitutes_actions = player.actor.substitutes_actions
        shown = zip(interface.observations, interface.masks, strict=True)
        self._states = {digest(each): state for state, each in enumerate(shown)}
        self._unseen = str(_more_than_the_state(player))

    def rows(self, observations: Sequence[Observation], masks: Masks) -> Indices:
        rows = [self._states.get(digest(each)) for each in zip(observations, masks, strict=True)]
        if None in rows:
            raise NoTableError(self._unseen)
        return np.array(rows)
