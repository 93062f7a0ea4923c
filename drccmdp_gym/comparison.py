"""Planners and trained baselines side by side, on the same reward draws."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from drccmdp_gym.agents import policy_of
from drccmdp_gym.attacks import worst_case_for_promise
from drccmdp_gym.baselines import BASELINES, train_baseline
from drccmdp_gym.envs.lookup import model_of
from drccmdp_gym.envs.tabular import RandomRewardEnv
from drccmdp_gym.evaluation import Evaluation, evaluate, satisfaction
from drccmdp_gym.knowledge import Knowledge
from planners import certify, checks, plan
from planners.ambiguity import RECIPES, recipe_for
from planners.checks import Array

DEFAULT_METHODS = (*(name for name in RECIPES if "nonnegative" not in name), "ppo", "a2c", "dqn")


@dataclass(frozen=True)
class Settings:
    epsilon: float
    seed: int
    timesteps: int
    n_draws: int
    n_samples: int | None
    #: ``"rollout"`` or ``"exact"``.
    evaluation: str
    #: The set that certifies baselines, and that worst cases are taken from.
    ambiguity: str
    #: Score each policy under its own worst case, in place of the environment's rewards.
    attack: bool
    #: Options for whichever sets have them.
    options: dict[str, Any]


@dataclass
class Row:
    method: str
    #: A planner's own promise, or the guarantee certified for a baseline.
    promise: float
    status: str
    seconds: float
    policy: Array
    evaluation: Evaluation = field(init=False)
    #: For baselines, by planner: the guarantee in its set, and the rate at its promise.
    certified: dict[str, float] = field(default_factory=dict)
    rate_at: dict[str, float] = field(default_factory=dict)
    #: Under attack: the guarantee in the attacked set.
    guarantee: float | None = None


def compare(
    env: gym.Env, methods: Sequence[str], settings: Settings, announce: Callable[[str], None]
) -> list[Row]:
    """One row a method, planners first. Bad input fails before any training starts."""
    for name in methods:
        if checks.choice("method", name, [*RECIPES, *BASELINES]) in BASELINES:
            BASELINES[name].load()
    mdp, rewards, _ = model_of(env)
    epsilon = checks.risk_level(settings.epsilon)
    planner_names = [name for name in methods if name in RECIPES]
    knowledge = Knowledge(rewards, settings.n_samples, settings.seed)
    options = _options_by_set([*planner_names, settings.ambiguity], settings.options)
    sets = {name: knowledge.ambiguity(name, own) for name, own in options.items()}
    judge = sets[settings.ambiguity]
    certify(mdp, mdp.available / mdp.available.sum(axis=1, keepdims=True), judge, epsilon)

    rows = []
    for name in planner_names:
        announce(f"planning {name}")
        result = plan(mdp, sets[name], epsilon)
        rows.append(Row(name, result.value, result.status, result.seconds, result.policy))
    promises = {row.method: row.promise for row in rows}
    for name in (name for name in methods if name in BASELINES):
        announce(f"training {name}")
        started = time.perf_counter()
        policy = policy_of(train_baseline(name, env, settings.timesteps, settings.seed), env)
        seconds = time.perf_counter() - started
        certified = {other: certify(mdp, policy, sets[other], epsilon) for other in sets}
        rows.append(
            Row(name, certified[settings.ambiguity], "certified", seconds, policy, certified)
        )

    for row in rows:
        announce(f"evaluating {row.method}")
        arena = (
            RandomRewardEnv(mdp, worst_case_for_promise(mdp, row.policy, judge, row.promise))
            if settings.attack
            else env
        )
        row.evaluation = evaluate(
            row.policy,
            arena,
            row.promise,
            epsilon=epsilon,
            n_draws=settings.n_draws,
            method=settings.evaluation,
            seed=settings.seed,
        )
        values = row.evaluation.values
        if row.method in BASELINES:
            row.rate_at = {name: satisfaction(values, level) for name, level in promises.items()}
        if settings.attack:
            row.guarantee = certify(mdp, row.policy, judge, epsilon)
    return rows


def _options_by_set(names: Sequence[str], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    by_set = {
        name: {key: value for key, value in options.items() if key in recipe_for(name).option_names}
        for name in names
    }
    for key in options:
        if not any(key in own for own in by_set.values()):
            raise ValueError(f"none of {', '.join(by_set)} has the option {key}")
    return by_set
