"""Every method on one seed, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from drccmdp_gym.envs.model import model_of
from drccmdp_gym.evaluation import Evaluation, satisfaction
from drccmdp_gym.experiment.catalogue import method_for
from drccmdp_gym.experiment.conditions import Condition, Drift, WorstCase
from drccmdp_gym.experiment.methods import Method, Planner
from drccmdp_gym.experiment.trial import Result, Trial
from planners import AmbiguitySet, NoGuaranteeError, certify, checks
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


@dataclass(frozen=True)
class Row:
    method: str
    #: The method's own promise, or else its certified guarantee.
    promise: float
    status: str
    seconds: float
    policy: Array
    certified_guarantee: float
    sample_quantile: float | None
    evaluation: Evaluation
    #: The rate on the same draws without the rollouts' noise.
    exact_satisfaction: float
    #: Where the method promises nothing, by planner: the guarantee in its set, and the rate at its
    #: promise.
    certified: dict[str, float]
    rate_at: dict[str, float]
    #: Under attack: the guarantee in the attacked set.
    guarantee: float | None


def compare(
    env: gym.Env, chosen: Sequence[str] | None, settings: Settings, announce: Callable[[str], None]
) -> list[Row]:
    """One row a method, planners first. Bad input fails before any training starts.

    Without ``chosen`` methods it takes the default ones, less any set that can promise nothing.
    """
    names, epsilon = chosen or DEFAULT_METHODS, checks.risk_level(settings.epsilon)
    set_names = [name for name in names if name in NAMED_SETS]
    methods = [method_for(name, name, "", {}, settings.timesteps, Path()) for name in names]
    options = _options_by_set([*set_names, settings.ambiguity], settings.options)
    methods = [replace(m, options=options[m.name]) if m.name in set_names else m for m in methods]
    certifier = settings.ambiguity, options[settings.ambiguity]
    trial = Trial(env, settings.n_samples, settings.seed, settings.n_draws, certifier)
    condition = WorstCase(*certifier) if settings.attack else Drift()
    condition.check(model_of(env))

    sets = {}
    uniform = trial.mdp.available / trial.mdp.available.sum(axis=1, keepdims=True)
    certify(trial.mdp, uniform, trial.certifying_set, epsilon)
    for method in list(methods):
        method.check(trial.mdp, trial.data)
        if isinstance(method, Planner):
            try:
                certify(trial.mdp, uniform, ambiguity := method.ambiguity(trial.data), epsilon)
                sets[method.name] = ambiguity
            except NoGuaranteeError as error:
                if chosen:
                    raise
                announce(f"skipping {method.name}: {error}")
                methods.remove(method)
    sets[settings.ambiguity] = trial.certifying_set

    rows: list[Row] = []
    for method in sorted(methods, key=lambda method: not isinstance(method, Planner)):
        announce(f"{'training' if method.learns else 'planning'} {method.name}")
        [result], _, seconds = trial.run(method, [epsilon])
        announce(f"evaluating {method.name}")
        promises = {row.method: row.promise for row in rows if row.method in set_names}
        rows.append(_row(method, result, seconds, trial, condition, settings, sets, promises))
    return rows


def _row(
    method: Method,
    result: Result,
    seconds: float,
    trial: Trial,
    condition: Condition,
    settings: Settings,
    sets: dict[str, AmbiguitySet],
    promises: dict[str, float],
) -> Row:
    mdp, policy, epsilon = trial.mdp, result.policy, settings.epsilon
    promise = result.certified_guarantee if result.claim is None else result.claim
    found = trial.score(result, promise, epsilon, condition, settings.evaluation, True)
    certified, rate_at, guarantee = {}, {}, None
    if result.claim is None:
        certified = {name: certify(mdp, policy, each, epsilon) for name, each in sets.items()}
        rate_at = {name: satisfaction(found.values, level) for name, level in promises.items()}
    if isinstance(condition, WorstCase):
        attacked = condition.ambiguity(model_of(trial.env), trial.seed)
        guarantee = certify(mdp, policy, attacked, epsilon)
    return Row(
        method=method.name,
        promise=promise,
        status=result.status or "certified",
        seconds=seconds,
        policy=policy,
        certified_guarantee=result.certified_guarantee,
        sample_quantile=result.sample_quantile,
        evaluation=found,
        exact_satisfaction=trial.score(result, promise, epsilon, condition).satisfaction,
        certified=certified,
        rate_at=rate_at,
        guarantee=guarantee,
    )


def _options_by_set(names: Sequence[str], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    by_set = {
        name: {key: value for key, value in options.items() if key in named_set(name).option_names}
        for name in names
    }
    for key in options:
        if not any(key in own for own in by_set.values()):
            raise ValueError(f"none of {', '.join(by_set)} has the option {key}")
    return by_set
