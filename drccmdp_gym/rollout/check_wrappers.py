"""Checks by episodes of what wrappers do. A check can refute a shortcut, and never prove it."""

import itertools
from collections.abc import Sequence

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.episode_length import MAX_EPISODE_STEPS, steps_to_follow
from drccmdp_gym.rollout.layers import BLIND_TO_REWARDS, is_one_of, layers
from drccmdp_gym.rollout.linearity import (
    RESHAPES,
    NotLinearError,
    affine_slope,
    agree,
    common_slope,
    model_rewards,
    reward_function,
)
from drccmdp_gym.rollout.loop import Actor, Episode, Masks, RandomActor
from drccmdp_gym.rollout.model import Model, active_layers, end_states, model_of, reward_layer
from drccmdp_gym.rollout.outcomes import wrong_move, wrong_reward, wrong_start
from drccmdp_gym.rollout.player import Player, Session
from drccmdp_gym.spaces import Action, Observation, digest, ids_of
from planners.arrays import Array

#: A check plays at least this many steps.
CHECK_STEPS = 4_000
# Its episodes are cut at half of that, unless more than this share of their weight would be left.
_CHECK_TAIL_WEIGHT = 0.01


def play_trials(session: Session, n_steps: int, actor: Actor | None = None) -> list[Episode]:
    """Episodes of at least ``n_steps`` steps in all, under the trial vectors in turn."""
    vectors, length = itertools.cycle(session.trial_vectors), _trial_length(session.model)
    episodes: list[Episode] = []
    while n_steps > 0:
        episodes += session.play([next(vectors)], length, digest, actor=actor)
        n_steps -= len(episodes[-1].rewards)
    return episodes


def sweep(session: Session, env: gym.Env, uses_masks: bool = False) -> list[Episode]:
    """One step of each ``Discrete`` action from each state, in that order."""
    model, actions = model_of(env), ids_of(env.action_space)
    starts = np.repeat(np.arange(model.mdp.n_observed_states), len(actions)).tolist()
    vectors = session.trial_vectors
    in_turn = [vectors[step % (len(vectors) - 1)] for step in range(len(starts))]
    return session.play(in_turn, 1, digest, starts=starts, actor=_InTurn(actions, uses_masks))


def contradiction(player: Player, episodes: list[Episode], vectors: Array) -> str:
    """How trial episodes start, move, pay or end unlike the table. Empty if they do not."""
    model, limits = model_of(player.env), player.limits
    mdp = model.mdp
    ends = end_states(mdp)
    for episode in episodes:
        if episode.n_transitions != list(range(1, len(episode.rewards) + 1)):
            return "a step is not one step of the MDP"
        is_over = bool(ends[episode.transitions[-1].next_state])
        is_out_of_time = len(episode.rewards) in (limits.kept, limits.lifted, mdp.horizon)
        if episode.terminated != is_over or (episode.truncated and not (is_over or is_out_of_time)):
            return "an episode ended where the MDP does not"
    steps = [transition for episode in episodes for transition in episode.transitions]
    pairs = np.array([step.pair for step in steps])
    next_states = np.array([step.next_state for step in steps])
    rewards = np.array([step.reward for step in steps])
    means = [model_rewards(model, x, vectors[i % len(vectors)]) for i, x in enumerate(episodes)]
    return (
        wrong_start(mdp.initial, np.array([episode.transitions[0].state for episode in episodes]))
        or wrong_move(mdp, pairs, next_states)
        or wrong_reward(mdp, pairs, next_states, rewards, np.concatenate(means))
    )


def own_mask_layers(env: gym.Env) -> list[gym.Env]:
    """The wrappers around the model that give masks of their own, as ``ActionMasker`` does."""
    stack = list(layers(env))
    return [x for x in stack[: stack.index(reward_layer(env))] if hasattr(x, "action_masks")]


def may_see_rewards(player: Player) -> bool:
    """Whether any code that is not known could read the rewards, or change them."""
    if any(not is_one_of(layer, BLIND_TO_REWARDS) for layer in active_layers(player.env)):
        return True
    return player.are_rewards_watched or (
        player.actor.uses_masks and bool(own_mask_layers(player.env))
    )


def reward_slope(player: Player) -> float:
    """The number by which the wrappers multiply the rewards.

    Raises:
        NotLinearError: If trial episodes show that there is none.
    """
    if not may_see_rewards(player):
        return 1.0
    model = model_of(player.env)
    rows: list[int] = []
    played: list[Episode] = []
    replayed: list[Episode] = []
    with player.session(np.random.default_rng(0)) as session:
        vectors, others, n_steps = session.trial_vectors[0::2], session.trial_vectors[1::2], 0
        while n_steps < CHECK_STEPS:
            # Twice as many each time, since each call has a cost of its own.
            more = [(len(rows) + new) % len(vectors) for new in range(len(rows) + 1)]
            first, second = session.play_twice(vectors[more], others[more], _trial_length(model))
            rows, played, replayed = rows + more, played + first, replayed + second
            n_steps += sum(len(episode.rewards) for episode in first)
        # Replays cannot show a bend far beyond the draws. This can, unless the function is random.
        function = reward_function(session.envs[0])
        if np.ptp(function(np.ones(4))) == 0 and affine_slope(function) is None:
            raise NotLinearError(f"{player.suspects} {RESHAPES}")
    return common_slope(
        model, (played, replayed), (vectors[rows], others[rows]), player.suspects, None
    )


def positive_slope(slope: float | None, player: Player) -> float:
    """A set describes the rewards only if they are shifted, or scaled by a positive number."""
    if slope is None or slope <= 0:
        raise NotLinearError(f"{player.suspects} {RESHAPES}")
    return slope


def difference_from_model(env: gym.Env) -> str:
    """How the wrappers change the rewards, starts, moves or ends. Empty if none is found."""
    model, active = model_of(env), active_layers(env)
    if not active:
        return ""
    player = Player(RandomActor(env), env, "all")
    try:
        if reward_slope(player) != 1:
            return "they change the rewards"
    except NotLinearError as error:
        return str(error)
    if model.table is None:
        return ""
    with player.session(np.random.default_rng(0)) as session:
        episodes = play_trials(session, CHECK_STEPS)
        if cause := contradiction(player, episodes, session.trial_vectors):
            return cause
        if isinstance(env.action_space, gym.spaces.Discrete):
            episodes += sweep(session, env)
    paid = np.concatenate([episode.rewards for episode in episodes])
    drawn = np.array([step.reward for episode in episodes for step in episode.transitions])
    is_same = len(paid) == len(drawn) and agree(paid, drawn, paid)
    return "" if is_same else "they change the rewards"


def _trial_length(model: Model) -> int:
    if model.criterion.is_episodic:
        return CHECK_STEPS // 2
    longest = max(CHECK_STEPS // 2, steps_to_follow(model.criterion, _CHECK_TAIL_WEIGHT))
    if model.criterion.horizon is None:
        longest = min(longest, MAX_EPISODE_STEPS)
    return min(steps_to_follow(model.criterion), longest)


class _InTurn(Actor):
    substitutes_actions = True

    def __init__(self, actions: range, uses_masks: bool) -> None:
        self._actions, self._count, self.uses_masks = actions, -1, uses_masks

    def act(
        self, observations: Sequence[Observation], masks: Masks, time: int, rng: np.random.Generator
    ) -> Sequence[Action]:
        self._count += 1
        return [self._actions[self._count % len(self._actions)]]
