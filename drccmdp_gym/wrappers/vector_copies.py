"""Whether the copies in a vector environment are alike, so that one can stand for them all."""

import warnings
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.check_wrappers import own_mask_layers
from drccmdp_gym.rollout.copying import make_independent
from drccmdp_gym.rollout.layers import is_transparent, layers, time_limit_of
from drccmdp_gym.rollout.loop import RandomActor
from drccmdp_gym.rollout.masks import mask_reader
from drccmdp_gym.rollout.model import active_layers, model_of, reward_layer
from drccmdp_gym.rollout.player import Player, trace
from drccmdp_gym.spaces import COST, Action, StepResult, as_bytes, digest, five_values
from drccmdp_gym.wrappers.random_costs import cost_layer
from planners import MDP
from planners.arrays import Array

#: What is known of a copy, by the name that a message gives it.
Description = dict[str, object]


def one_of(envs: list[gym.Env]) -> gym.Env:
    """The first of a vector environment's copies, if the others are like it."""
    first, *others = envs
    if not others:
        return first
    stated = _stated(first)
    for other in others:
        _refuse_difference(stated, _stated(other))
    if _states_all(first):
        return first
    episodes, settings = _played(first)
    unlike: set[str] = set()
    for other in others:
        own_episodes, own_settings = _played(other)
        _refuse_difference({"episodes": episodes}, {"episodes": own_episodes})
        unlike |= {key for key, value in own_settings.items() if settings.get(key, value) != value}
    if unlike:
        warnings.warn(
            f"the copies in this vector environment differ in {', '.join(sorted(unlike))}. A few "
            "episodes showed no effect of that, and only the first copy is used",
            stacklevel=2,
        )
    return first


def _refuse_difference(first: Description, other: Description) -> None:
    for key in first | other:
        if first.get(key) != other.get(key):
            raise ValueError(
                f"the copies in this vector environment differ in their {key}; pass one of them"
            )


def _stated(env: gym.Env) -> Description:
    """All that can be read of an environment without stepping it."""
    model = model_of(env)
    draws = model.rewards.sample(2, 0)
    found: Description = {
        "wrappers": [type(layer).__name__ for layer in layers(env)],
        "time limits": [time_limit_of(layer) for layer in layers(env)],
        "spaces": (env.observation_space, env.action_space),
        "discount, horizon or normalize": model.criterion,
        "reward_draw": model.reward_draw,
        "rewards": _payments(model.table, draws),
    }
    if (costs := cost_layer(env)) is not None:
        found["costs"] = _payments(costs.cost_mdp, costs.costs.sample(2, 0))
    if (mdp := model.table) is not None:
        moves = mdp.transitions
        found["transitions"] = as_bytes((moves.data, moves.indices, moves.indptr, mdp.available))
        found["starts"] = as_bytes(mdp.initial)
        found["labels"] = mdp.state_labels, mdp.action_labels
    if (outcomes := model.outcomes) is not None:
        found["outcomes' rewards"] = as_bytes((outcomes.probabilities, outcomes.deviations))
    return found


def _payments(mdp: MDP | None, vectors: Array) -> bytes:
    return as_bytes((vectors, None if mdp is None else mdp.feature_map.rewards(vectors)))


def _states_all(env: gym.Env) -> bool:
    """Whether its tables say all that it does."""
    costs = cost_layer(env)
    if model_of(env).table is None or (costs is not None and costs.cost_mdp is None):
        return False
    return reward_layer(env).follows_table and not (active_layers(env) or own_mask_layers(env))


def _played(env: gym.Env) -> tuple[list[object], Description]:
    """A few seeded episodes, and its settings: the plain attributes that they leave unchanged."""
    player = Player(RandomActor(env), env, "none")
    with player.session(np.random.default_rng(0)) as session:
        [twin] = session.envs
        if not player.why_in_place:  # Copies may differ in the seeds of their own generators.
            make_independent(twin, np.random.default_rng(0))
        before = dict(_plain_attributes(twin))
        episodes = trace([_ShowsAll(twin)])
        return episodes, {key: x for key, x in _plain_attributes(twin) if before.get(key) == x}


def _plain_attributes(env: gym.Env) -> Iterator[tuple[str, object]]:
    for layer in layers(env):
        if is_transparent(layer) or layer is reward_layer(env):
            continue
        for name, value in (vars(layer) | vars(layer).get("_saved_kwargs", {})).items():
            is_numbers = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
            if is_numbers or isinstance(value, int | float | str | np.number):
                yield f"{type(layer).__name__}.{name}", digest(value)


class _ShowsAll(gym.Wrapper):
    """Its observations include each step's cost and action mask."""

    def step(self, action: Action) -> StepResult:
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        mask = None if terminated or truncated else mask_reader(self.env)(info)
        return (observation, info.get(COST), mask), reward, terminated, truncated, info
