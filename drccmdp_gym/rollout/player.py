"""Playing an actor's episodes in a user's environment: on copies, or else in place."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.copying import CannotCopyError, copy_env, make_independent
from drccmdp_gym.rollout.lasting_state import (
    Generator,
    generators_among,
    keeping_space_generators,
    keeping_statistics,
    reseed,
    rewinding,
)
from drccmdp_gym.rollout.layers import LOGGERS, is_one_of, is_plain_map, layers, names_of
from drccmdp_gym.rollout.linearity import trial_vectors
from drccmdp_gym.rollout.loop import Actor, Episode, RandomActor, rollout
from drccmdp_gym.rollout.model import active_layers, model_of, reward_layer
from drccmdp_gym.rollout.recorder import TransitionRecorder, substitute_actions
from drccmdp_gym.rollout.references import EnvState, Objects, reachable
from drccmdp_gym.rollout.time_limits import Lifted, PastTimeLimit, TimeLimits
from drccmdp_gym.seeding import private_global_state
from drccmdp_gym.spaces import Observation, as_bytes, digest
from planners.arrays import Array

# Two environments are compared on this many episodes of random actions, of at most this length.
_TRACE_EPISODES, _TRACE_STEPS = 6, 50


class Player:
    """An actor and an environment, with the decision on where to play."""

    def __init__(self, actor: Actor, env: gym.Env, lifted: Lifted) -> None:
        self.actor, self.env, self.limits = actor, env, TimeLimits(env, lifted)
        self._has_warned = False

    @cached_property
    def _held_parts(self) -> set[int]:
        state = EnvState(self.env)
        return state.parts_held_by([self.actor.users_code(), *state.code])

    @property
    def is_watched(self) -> bool:
        """Whether the actor, or a function in the environment, refers to the environment."""
        return bool(self._held_parts)

    @cached_property
    def are_rewards_watched(self) -> bool:
        """Whether it refers to more than what lies beneath the layer that draws the rewards."""
        layer = reward_layer(self.env)
        beneath = EnvState(layer.env).mutable if isinstance(layer, gym.Wrapper) else {}
        return bool(self._held_parts - beneath.keys())

    @cached_property
    def why_in_place(self) -> str:
        """Why a copy will not do. Empty if it will."""
        if self.is_watched:
            return "the agent, or a function in the environment, refers to a part of it"
        if EnvState(self.env).has_views:
            return "it holds arrays that share memory, which a copy would part"
        try:
            self.copy()
        except CannotCopyError as error:
            return str(error)
        return ""

    @property
    def suspects(self) -> str:
        """The code that a failed check points to, for its message."""
        wrappers = names_of(active_layers(self.env))
        if self.is_watched or not wrappers:
            return " or ".join(filter(None, [wrappers, "code that reads the environment"]))
        return wrappers

    def copy(self, replacements: Objects | None = None) -> gym.Env:
        """A copy without the lifted time limits, and with a recorder."""
        twin = copy_env(self.env, replacements, self.limits.lifted_wrappers)
        reward_layer(twin).recorder = new_recorder(twin, self.actor)
        return twin

    @contextmanager
    def session(self, rng: np.random.Generator, batched: bool = False) -> Iterator["Session"]:
        """Environments that are ready to play, with their random draws seeded from ``rng``."""
        with ExitStack() as stack:
            stack.enter_context(private_global_state(int(rng.integers(2**31))))
            stack.enter_context(keeping_space_generators(reachable([self.env])))
            if self.why_in_place:
                envs = [stack.enter_context(self.in_place())]
            else:
                envs = self._copies(self.actor.batch_size if batched else 1, rng)
            spaces = [layer.action_space for env in envs for layer in layers(env)]
            stack.enter_context(seeded_spaces([self.actor.users_code(), *spaces], rng))
            yield Session(self, envs, rng)

    @contextmanager
    def in_place(self) -> Iterator[gym.Env]:
        """The user's own environment, as SB3's ``evaluate_policy`` would step it."""
        env, limits = self.env, self.limits
        message = f"{env} is played in place, since {self.why_in_place}. Reset it before you use it"
        if any(is_one_of(layer, LOGGERS) for layer in layers(env)):
            message += ". Its monitor or recorder logs these episodes too"
        if limits.lifted and self.lifts_limits:
            env = PastTimeLimit(env, limits.kept)
        elif limits.lifted:
            message += f". The episodes that are played end at its time limit of {limits.lifted}"
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, stacklevel=2)
        with recording(env, self.actor), keeping_statistics(self.env):
            yield env

    @property
    def lifts_limits(self) -> bool:
        """In place, play goes past a limit only if nothing else truncates, or acts on it."""
        if not self.why_in_place:
            return True
        has_logger = any(is_one_of(layer, LOGGERS) for layer in layers(self.env))
        is_plain = all(map(is_plain_map, active_layers(self.env)))
        return is_plain and reward_layer(self.env).follows_table and not has_logger

    def _copies(self, count: int, rng: np.random.Generator) -> list[gym.Env]:
        """``count`` copies if they are independent, and otherwise one."""
        if count == 1:
            return [self.copy()]
        # A second run from the same seed differs if something outlasts a reset, such as a
        # generator of its own, or if the neighbour shares some of its state.
        first, neighbour = self.copy(), self.copy()
        if trace([first]) != trace([first, neighbour]):
            return [self.copy()]
        copies = [self.copy() for _ in range(count)]
        for each in copies:
            make_independent(each, rng)
        return copies


class Session:
    """Plays episodes under given reward vectors."""

    def __init__(self, player: Player, envs: list[gym.Env], rng: np.random.Generator) -> None:
        self.envs, self._player, self._rng = envs, player, rng
        self.model = model_of(player.env)
        self._seeds: list[int] | None = rng.integers(2**31, size=len(envs)).tolist()

    def play(
        self,
        vectors: Sequence[Array | None] | Array,
        max_steps: int,
        keep: Callable[[Observation], object] | None = None,
        *,
        starts: Sequence[int] | None = None,
        actor: Actor | None = None,
    ) -> list[Episode]:
        """An episode under each of ``vectors``. For None, the environment draws its own.

        ``starts`` has a start state for each, and ``actor`` stands in for the player's.
        """
        if self._seeds is not None:
            for env, seed in zip(self.envs, self._seeds, strict=True):
                env.reset(seed=seed)
            self._seeds = None
        actor = actor or self._player.actor
        return _play(self.envs, actor, vectors, max_steps, self._rng, keep, starts)

    def play_twice(
        self, vectors: Array, others: Array, max_steps: int
    ) -> tuple[list[Episode], list[Episode]]:
        """The same episodes, from the same random numbers, under two lists of vectors."""
        seed, twins = int(self._rng.integers(2**31)), self._twins

        def run(envs: list[gym.Env], under: Array) -> list[Episode]:
            rng = np.random.default_rng(seed)
            seeds = rng.integers(2**31, size=len(under)).tolist()
            with private_global_state(seed):
                return _play(envs, self._player.actor, under, max_steps, rng, digest, None, seeds)

        with rewinding(self._shared_generators), keeping_statistics(self._player.env):
            replays = run(twins, others)
        return run(self.envs, vectors), replays

    @cached_property
    def trial_vectors(self) -> Array:
        return trial_vectors(self.model)

    @cached_property
    def _twins(self) -> list[gym.Env]:
        """Copies that are given the same history, for wrappers that learn from one."""
        return self.envs if self._player.why_in_place else [copy_env(env) for env in self.envs]

    @cached_property
    def _shared_generators(self) -> list[Generator]:
        return generators_among(reachable([self._player.actor.users_code(), self._player.env]))


def new_recorder(env: gym.Env, actor: Actor) -> TransitionRecorder:
    mdp = model_of(env).table
    if mdp is None or mdp.available.all() or not actor.substitutes_actions:
        return TransitionRecorder()
    return TransitionRecorder(substitutes=substitute_actions(mdp))


@contextmanager
def seeded_spaces(holders: list[object], rng: np.random.Generator) -> Iterator[None]:
    """Seed the spaces that these may sample, for the while. ``reset(seed=)`` does not."""
    spaces = [each for each in reachable(holders) if isinstance(each, gym.Space)]
    with keeping_space_generators(spaces), rewinding(samplers := generators_among(spaces)):
        reseed(samplers, rng)
        yield


@contextmanager
def recording(env: gym.Env, actor: Actor) -> Iterator[None]:
    """Have the layer that draws the rewards report its steps, for the while."""
    layer = reward_layer(env)
    if layer.recorder is not None:
        raise ValueError(f"{env} is being played by another call. Give this one its own")
    layer.recorder = new_recorder(env, actor)
    try:
        yield
    finally:
        del layer.recorder


def trace(envs: list[gym.Env]) -> list[object]:
    """What the first of these environments shows and pays under seeded random actions."""
    model = model_of(envs[0])
    found: list[object] = []
    for number, vector in enumerate(model.rewards.sample(_TRACE_EPISODES, 0)):
        actor = RandomActor(envs[0], seed=number)
        for env in envs:
            reward_layer(env).recorder = replace(new_recorder(env, actor), vector=vector)
        seeds = [number + _TRACE_EPISODES * place for place in range(len(envs))]
        rng = np.random.default_rng(number)
        with private_global_state(number):
            episode = rollout(envs, actor, _TRACE_STEPS, rng, seeds, digest)[0]
        found += [episode.observations, as_bytes(episode.rewards)]
    return found


def _require_our_step(env: gym.Env) -> None:
    if reward_layer(env) in active_layers(env):
        raise ValueError(
            f"the step of {type(reward_layer(env)).__name__} never calls the one that it "
            "overrides, which draws the rewards. Call super().step, or use RandomWeights"
        )


def _play(
    envs: list[gym.Env],
    actor: Actor,
    vectors: Sequence[Array | None] | Array,
    max_steps: int,
    rng: np.random.Generator,
    keep: Callable[[Observation], object] | None,
    starts: Sequence[int] | None,
    seeds: Sequence[int] | None = None,
) -> list[Episode]:
    recorders = [new_recorder(env, actor) for env in envs]
    for env, recorder in zip(envs, recorders, strict=True):
        reward_layer(env).recorder = recorder
    episodes: list[Episode] = []
    while batch := range(len(episodes), min(len(episodes) + len(envs), len(vectors))):
        for recorder, row in zip(recorders, batch, strict=False):
            recorder.vector, recorder.start = vectors[row], None if starts is None else starts[row]
        own_seeds = None if seeds is None else seeds[batch.start : batch.stop]
        episodes += rollout(envs[: len(batch)], actor, max_steps, rng, own_seeds, keep)
    if max_steps and not any(episode.transitions for episode in episodes):
        _require_our_step(envs[0])
    return episodes
