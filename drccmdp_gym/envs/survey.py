"""What the wrappers around a model do, found by trying them.

The same random actions are played under three sets of reward vectors. That shows whether an agent
can see the rewards, and how the rewards that it is paid follow from the model's. Each state and
action is then tried once, and the walks check that this table is all there is to the wrappers.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from drccmdp_gym.envs.layers import clone, layers
from drccmdp_gym.envs.model import Model, model_layer, model_of
from drccmdp_gym.envs.stage import (
    Move,
    Stage,
    Tap,
    active_layers,
    limits_of,
    mask_reader,
    staged,
    substitute_actions,
)
from drccmdp_gym.randomness.global_state import private_global_state
from planners.arrays import Array, Indices, Mask

_WALK_STEPS = 4_000
_RANGE_ENTRIES = 2_000_000


class Interface(NamedTuple):
    """What an agent meets in each of the model's observed states."""

    observations: Sequence[Any]
    masks: Mask
    #: (S, the agent's actions): the action that reaches the model.
    actions: Indices


class Payment(NamedTuple):
    """The agent is paid ``slope`` times ``reshape`` of the model's reward, plus a known amount."""

    slope: float = 1.0
    reshape: Callable[[Array], Array] | None = None
    #: The known amount for each pair, or None where it depends on more than that.
    offsets: Any = None


@dataclass(frozen=True)
class Survey:
    """Each missing part comes with the reason why."""

    interface: Interface | None
    payment: Payment | None
    no_interface: str = ""
    #: Why the model and ``payment`` alone do not give the returns, if they do not.
    no_returns: str = ""
    #: Whether the path through an episode can depend on the reward vector.
    reveals_rewards: bool = False


class _Step(NamedTuple):
    state: int
    shown: bytes
    action: Any
    moves: list[Move]
    reward: float
    ends: tuple[bool, bool]
    #: Whether the wrappers passed on the start, the move and the end as they were.
    is_faithful: bool


def survey(env: gym.Env, horizon: int, lifts: str, needs_masks: bool) -> Survey:
    model, active = model_of(env), active_layers(env)
    mdp = model.mdp
    if not active and not (needs_masks and hasattr(env.unwrapped, "action_mask")):
        actions = np.broadcast_to(np.arange(mdp.n_actions), (mdp.n_observed_states, mdp.n_actions))
        plain = Interface(range(len(actions)), mdp.available[: len(actions)], actions)
        return Survey(plain, Payment(offsets=np.zeros(mdp.n_pairs)))
    culprit = " or ".join(dict.fromkeys(type(layer).__name__ for layer in active))
    trials = _trial_vectors(model)
    walk, *twins = (_walk(env, vectors, horizon, lifts) for vectors in trials)
    if not all(_same_path(walk, twin) for twin in twins):
        reason = f"{culprit} shows the agent its rewards, or differs under the same seed"
        return Survey(None, None, reason, reason, reveals_rewards=True)

    interface, sweep = _sweep(env, trials[0][0], lifts)
    payment = _payment(env, [walk, *twins])
    found = Survey(interface, payment)
    if interface is None or not _explains(interface, walk, env.action_space):
        reason = f"through {culprit}, what the agent sees or does depends on more than the state"
        found = replace(found, interface=None, no_interface=reason)
    if payment is None:
        return replace(found, no_returns=f"the rewards through {culprit} depend on the past")
    if not all(step.is_faithful for step in (*walk, *sweep)) or model_layer(env) in active:
        return replace(found, no_returns=f"{culprit} changes how episodes start, move or end")
    offsets = _offsets(payment, [*sweep, *walk], mdp.n_pairs)
    if offsets is None:
        return replace(
            found, no_returns=f"the rewards through {culprit} depend on more than a pair"
        )
    return replace(found, payment=payment._replace(offsets=offsets))


def copies_of(stage: Stage, count: int) -> list[Stage] | None:
    """Independent copies, or None if a wrapper refers to the original and so cannot follow them."""
    model = model_of(stage.env)

    def twin() -> Stage:
        env = clone(stage.env, {id(model.mdp): model.mdp, id(model.rewards): model.rewards})
        return Stage(env, next(x for x in layers(env) if isinstance(x, Tap)))

    copies = [twin() for _ in range(count + 1)]
    if active_layers(stage.env):
        vectors = model.rewards.sample(2, 0)
        tried, own = (_steps(each, vectors, 50, 300, None) for each in (copies[0], stage))
        if not _same_path(tried, own) or [s.reward for s in tried] != [s.reward for s in own]:
            return None
    return copies[1:]


def random_rewards(stage: Stage) -> tuple[Array, bool]:
    """What random actions are paid, and whether any of their episodes terminates."""
    steps = _steps(stage, model_of(stage.env).rewards.sample(64, 0), 50, _WALK_STEPS, None)
    return np.array([step.reward for step in steps]), any(step.ends[0] for step in steps)


def content(value: Any) -> bytes:
    """Equal for equal observations and masks, whatever their types."""
    if isinstance(value, Mapping):
        return b"".join(content(value[key]) for key in sorted(value))
    if isinstance(value, tuple):
        return b"".join(map(content, value))
    if value is None or isinstance(value, str):
        return str(value).encode()
    return np.asarray(value, dtype=np.float64).tobytes()


def _trial_vectors(model: Model) -> list[Array]:
    """Ordinary draws, other ones, and each pair's extremes, where clipping would show."""
    size = model.mdp.n_pairs
    draws = model.rewards.sample(min(max(_RANGE_ENTRIES // size, 8), 20_000), 0)
    extremes = np.stack([draws.min(axis=0), draws.max(axis=0)])
    # Rewards that never vary must differ too, to show what they are multiplied by.
    others = draws[4:8] + (extremes[0] == extremes[1]) * (np.abs(draws[0]) / 64 + 2.0**-20)
    return [draws[:4], others, extremes]


def _walk(env: gym.Env, vectors: Array, horizon: int, lifts: str) -> list[_Step]:
    limit = limits_of(env, lifts).kept
    with staged(env, lifts) as stage:
        return _steps(stage, vectors, horizon, _WALK_STEPS, limit)


def _steps(
    stage: Stage, vectors: Array, horizon: int, n_steps: int, limit: int | None
) -> list[_Step]:
    env, tap = stage
    space, read_mask = copy.deepcopy(env.action_space), mask_reader(env)
    settings = tap.vector, tap.substitutes
    tap.substitutes = substitute_actions(model_of(env).mdp)
    space.seed(0)
    steps: list[_Step] = []
    with private_global_state(0):
        for episode in range(n_steps):
            tap.vector = vectors[episode % len(vectors)]
            shown, is_faithful = _begin(stage, read_mask, None if episode else 0)
            for time in range(1, min(horizon, n_steps // 2) + 1):
                step, shown = _step(stage, read_mask, shown, space.sample(), time == limit)
                steps.append(step._replace(is_faithful=step.is_faithful and is_faithful))
                if any(step.ends):
                    break
            if len(steps) >= n_steps:
                break
    tap.vector, tap.substitutes = settings
    return steps


def _begin(stage: Stage, read_mask: Any, seed: int | None) -> tuple[tuple[Any, Any], bool]:
    stage.tap.moves, stage.tap.resets = [], []
    observation, info = stage.env.reset(seed=seed)
    is_faithful = not stage.tap.moves and stage.tap.resets in ([None], [{}])
    return (copy.deepcopy(observation), read_mask(info)), is_faithful


def _step(
    stage: Stage, read_mask: Any, shown: tuple[Any, Any], action: Any, is_last: bool
) -> tuple[_Step, tuple[Any, Any]]:
    env, tap = stage
    state, tap.moves, tap.resets = tap.state, [], []
    before = content(shown)
    observation, reward, terminated, truncated, info = env.step(action)
    is_faithful = len(tap.moves) == 1 and not tap.resets and terminated == tap.moves[0].terminated
    is_faithful = is_faithful and (terminated or truncated == is_last)
    ends = bool(terminated), bool(truncated)
    step = _Step(state, before, action, tap.moves, float(reward), ends, is_faithful)
    return step, (observation, None if terminated else read_mask(info))


def _same_path(walk: list[_Step], twin: list[_Step]) -> bool:
    def path(steps: list[_Step]) -> list[Any]:
        return [(step.shown, step.ends, [move.pair for move in step.moves]) for step in steps]

    return path(walk) == path(twin)


def _sweep(env: gym.Env, vector: Array, lifts: str) -> tuple[Interface | None, list[_Step]]:
    """Try each action in each state."""
    space, mdp = env.action_space, model_of(env).mdp
    if not isinstance(space, gym.spaces.Discrete):
        return None, []
    observations, masks = [], []
    steps: list[_Step] = []
    is_last = limits_of(env, lifts).kept == 1
    with staged(env, lifts) as stage, private_global_state(0):
        stage.tap.vector, stage.tap.substitutes = vector, substitute_actions(mdp)
        read_mask = mask_reader(stage.env)
        for state in range(mdp.n_observed_states):
            stage.tap.start = state
            for action in range(space.start, space.start + space.n):
                shown, _ = _begin(stage, read_mask, None if steps else 0)
                steps.append(_step(stage, read_mask, shown, action, is_last)[0])
            observations.append(shown[0])
            masks.append(np.ones(space.n, dtype=bool) if shown[1] is None else shown[1])
    if any(len(step.moves) != 1 for step in steps):
        return None, steps
    actions = np.reshape([step.moves[0].asked for step in steps], (-1, space.n))
    return Interface(observations, np.array(masks), actions), steps


def _explains(interface: Interface, walk: list[_Step], space: Any) -> bool:
    def shows(state: int) -> set[bytes]:
        observation, mask = interface.observations[state], interface.masks[state]
        return {content((observation, each)) for each in (mask, None if mask.all() else mask)}

    return all(
        step.shown in shows(step.state)
        and [move.asked for move in step.moves]
        == [interface.actions[step.state, step.action - space.start]]
        for step in walk
    )


def _payment(env: gym.Env, walks: list[list[_Step]]) -> Payment | None:
    paid = np.array([[step.reward for step in walk] for walk in walks])
    drawn = np.array([[sum(m.reward for m in step.moves) for step in walk] for walk in walks])
    reshape = _reshaping(env)
    if reshape is not None and _agree(paid, reshape(drawn), paid):
        return Payment(reshape=reshape)
    rise, run = paid[1:] - paid[0], drawn[1:] - drawn[0]
    slope = 1.0 if np.array_equal(rise, run) else float(np.sum(rise * run) / np.sum(run * run))
    return Payment(slope) if _agree(rise, slope * run, paid[1:]) else None


def _reshaping(env: gym.Env) -> Callable[[Array], Array] | None:
    """What the reward wrappers do to each reward, unless that is only a scale and a shift."""
    wrappers = [
        each for each in reversed(active_layers(env)) if isinstance(each, gym.RewardWrapper)
    ]

    def one(reward: Any) -> Any:
        for wrapper in wrappers:
            reward = wrapper.reward(reward)
        return reward

    def reshape(rewards: Array) -> Array:
        with staged(env):
            few = rewards.flat[:: -(-rewards.size // 100)]
            with suppress(Exception):  # Most can take a whole array, which is far faster.
                whole = np.asarray(one(rewards.copy()), dtype=np.float64)
                if np.array_equal(
                    whole.flat[:: -(-rewards.size // 100)], list(map(one, few.tolist()))
                ):
                    return whole.reshape(rewards.shape)
            return np.reshape(list(map(one, rewards.ravel().tolist())), rewards.shape).astype(float)

    if not wrappers:
        return None
    far = np.concatenate([-np.geomspace(1e12, 1e-3, 16), np.geomspace(1e-3, 1e12, 16)])
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
        shift, ends = reshape(np.zeros(1)), reshape(far)
        if _agree(ends, shift + (ends[-1] - shift) / far[-1] * far, np.abs(ends) + np.abs(shift)):
            return None
    return reshape


def _offsets(payment: Payment, steps: list[_Step], n_pairs: int) -> Array | None:
    if payment.reshape is not None:
        return np.zeros(n_pairs)
    pairs = np.array([step.moves[0].pair for step in steps])
    paid = np.array([step.reward for step in steps])
    extras = paid - payment.slope * np.array([step.moves[0].reward for step in steps])
    offsets = np.zeros(n_pairs)
    offsets[pairs] = extras
    return offsets if _agree(extras, offsets[pairs], paid) else None


def _agree(first: Array, second: Array, sizes: Array) -> bool:
    """Up to float32's rounding of numbers of these sizes."""
    allowed = 3e-7 * (np.abs(sizes) + np.median(np.abs(sizes)) + np.abs(second))
    return bool(np.all(np.abs(first - second) <= allowed))
