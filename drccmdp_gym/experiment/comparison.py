"""Planners and trained baselines side by side, on the same reward draws."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from drccmdp_gym.agents import policy_of
from drccmdp_gym.baselines import BASELINES, train_baseline
from drccmdp_gym.envs.model import model_of
from drccmdp_gym.envs.tabular import RandomRewardEnv
from drccmdp_gym.evaluation import Evaluation, evaluate, satisfaction
from drccmdp_gym.experiment.attacks import worst_case_for_promise
from drccmdp_gym.experiment.training_data import TrainingData
from planners import NoGuaranteeError, certify, checks, plan
from planners.ambiguity.named import NAMED_SETS, named_set
from planners.arrays import Array

DEFAULT_METHODS = (*(name for name in NAMED_SETS if "nonnegative" not in name), "ppo", "a2c", "dqn")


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
    #: The rate on the same draws without the rollouts' noise.
    exact_satisfaction: float = field(init=False)
    #: For baselines, by planner: the guarantee in its set, and the rate at its promise.
    certified: dict[str, float] = field(default_factory=dict)
    rate_at: dict[str, float] = field(default_factory=dict)
    #: Under attack: the guarantee in the attacked set.
    guarantee: float | None = None


def compare(
    env: gym.Env, chosen: Sequence[str] | None, settings: Settings, announce: Callable[[str], None]
) -> list[Row]:
    """One row a method, planners first. Bad input fails before any training starts.

    Without ``chosen`` methods it takes the default ones, less any set that can promise nothing.
    """
    methods = chosen or DEFAULT_METHODS
    for name in methods:
        if checks.choice("method", name, [*NAMED_SETS, *BASELINES]) in BASELINES:
            BASELINES[name].load()
    mdp, rewards, _ = model_of(env)
    epsilon = checks.risk_level(settings.epsilon)
    planner_names = [name for name in methods if name in NAMED_SETS]
    knowledge = TrainingData(rewards, settings.n_samples, settings.seed)
    options = _options_by_set([*planner_names, settings.ambiguity], settings.options)
    sets = {name: knowledge.ambiguity(name, own) for name, own in options.items()}
    uniform = mdp.available / mdp.available.sum(axis=1, keepdims=True)
    for name in options:
        try:
            certify(mdp, uniform, sets[name], epsilon)
        except NoGuaranteeError as error:
            if chosen or name == settings.ambiguity:
                raise
            announce(f"skipping {name}: {error}")
            planner_names.remove(name)
            del sets[name]
    # Attacks surround the truth. Around its own estimates, any plan would look reliable.
    attacked = sets[settings.ambiguity]
    if settings.attack and settings.n_samples:
        truth = TrainingData(rewards, None, settings.seed)
        attacked = truth.ambiguity(settings.ambiguity, options[settings.ambiguity])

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
        arena = env
        if settings.attack:
            row.guarantee = certify(mdp, row.policy, attacked, epsilon)
            worst = worst_case_for_promise(mdp, row.policy, attacked, row.promise)
            arena = RandomRewardEnv(mdp, worst)
        found = {
            method: evaluate(
                row.policy,
                arena,
                row.promise,
                epsilon=epsilon,
                n_draws=settings.n_draws,
                method=method,
                seed=settings.seed,
            )
            for method in {settings.evaluation, "exact"}
        }
        row.evaluation = found[settings.evaluation]
        row.exact_satisfaction = found["exact"].satisfaction
        values = row.evaluation.values
        if row.method in BASELINES:
            row.rate_at = {name: satisfaction(values, level) for name, level in promises.items()}
    return rows


def _options_by_set(names: Sequence[str], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    by_set = {
        name: {key: value for key, value in options.items() if key in named_set(name).option_names}
        for name in names
    }
    for key in options:
        if not any(key in own for own in by_set.values()):
            raise ValueError(f"none of {', '.join(by_set)} has the option {key}")
    return by_set
