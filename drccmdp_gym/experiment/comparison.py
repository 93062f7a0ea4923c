"""Every method on one seed, side by side."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from drccmdp_gym.baselines.algorithms import DEFAULT_TIMESTEPS
from drccmdp_gym.envs.making import make_env
from drccmdp_gym.envs.model import NO_TABLE, model_of
from drccmdp_gym.envs.vec_envs import single_env
from drccmdp_gym.evaluation.certificates import episode_certificate
from drccmdp_gym.evaluation.out_of_sample import METHODS
from drccmdp_gym.evaluation.statistics import Evaluation, satisfaction
from drccmdp_gym.experiment.catalogue import method_for, name_of
from drccmdp_gym.experiment.conditions import Drift, WorstCase
from drccmdp_gym.experiment.learners import Baseline, RobustLearner
from drccmdp_gym.experiment.methods import Agent, LogPlanner, Method, Planner, require_table
from drccmdp_gym.experiment.trial import Trial, check_instance, status_of
from planners import AmbiguitySet, NoGuaranteeError, checks
from planners.ambiguity.named import NAMED_SETS, named_set
from planners.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_SETS = [name for name in NAMED_SETS if "nonnegative" not in name]
_DEFAULT_LEARNERS = ["robust-ppo", "ppo", "a2c", "dqn"]


@dataclass(frozen=True)
class Settings:
    epsilon: float
    seed: int
    timesteps: int
    n_draws: int
    n_samples: int | None
    #: ``"rollout"`` or ``"exact"``.
    evaluation: str
    #: The set that certifies every policy, and that worst cases are taken from.
    ambiguity: str
    #: Score each policy under its own worst case, in place of the environment's rewards.
    attack: bool
    #: Options for whichever sets have them.
    options: dict[str, Any]
    #: Also find what may be promised for one episode.
    episode: bool = False
    deterministic: bool | None = None
    #: Give planners a log of ``timesteps`` steps, in place of the transitions.
    from_log: bool = False


@dataclass(frozen=True)
class Row:
    method: str
    #: The method's own promise, or else its certified guarantee.
    promise: float
    status: str
    seconds: float
    #: None for an agent that has no table.
    policy: Array | None
    certified_guarantee: float
    sample_quantile: float | None
    episode_promise: float | None
    evaluation: Evaluation
    #: The rate on the same draws without the rollouts' noise, where there is a table.
    exact_satisfaction: float | None
    #: Where the method promises nothing, by planner: the guarantee in its set, and the rate at its
    #: promise.
    certified: dict[str, float]
    rate_at: dict[str, float]
    #: Under attack: the guarantee in the attacked set.
    guarantee: float | None
    #: Whether it is a planner that had a log. Its confidence is measured, not proven.
    from_log: bool = False

    @property
    def is_certified(self) -> bool:
        """Whether the promise was found for it, because it makes none."""
        return self.status in ("certified", "estimated") and not self.from_log

    def flat(self) -> dict[str, Any]:
        """Its fields and its evaluation's, without the values."""
        every = {
            each.name: getattr(part, each.name)
            for part in (self, self.evaluation)
            for each in fields(part)
        }
        return {key: value for key, value in every.items() if key not in ("evaluation", "values")}


def compare(
    env: gym.Env | str,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    epsilon: float = 0.1,
    ambiguity: str = "known-moments",
    n_samples: int | None = None,
    timesteps: int = DEFAULT_TIMESTEPS,
    n_draws: int = 10_000,
    evaluation: str | None = None,
    worst_case: bool = False,
    episode: bool = False,
    deterministic: bool | None = None,
    seed: int = 0,
    progress: bool = False,
    from_log: bool = False,
    **options: Any,
) -> "pd.DataFrame":
    """The table of ``drccmdp compare``, with a row for each method and the columns of its JSON.

    Args:
        env: An environment or its id. Observation and action wrappers count for agents.
        methods: Names of sets and baselines, saved SB3 models (``"a.zip"``), plug-ins and agents.
            A dictionary gives them names. Loading a saved model or a plug-in runs its code.
        epsilon: The probability with which a promise may fail.
        ambiguity: The name of the set in which every policy is certified, and for which
            ``robust-ppo`` trains.
        n_samples: Give every method so many reward vectors, in place of the true rewards.
        timesteps: For each baseline.
        n_draws: Fresh reward vectors to test on.
        evaluation: ``"rollout"`` or ``"exact"``. By default rollouts, except in the worst case.
        worst_case: Test each policy on the member of ``ambiguity`` that breaks its promise most.
        episode: Add ``episode_promise``, what may be promised for one episode in ``ambiguity``.
        deterministic: For your own agents, as in ``evaluate``.
        seed: Fixes every figure but the times.
        progress: Name each step on standard error.
        from_log: Give the planners a log of ``timesteps`` random steps, in place of the
            transitions. Their promises are then estimated, with a measured confidence of 90%.
        options: For whichever sets have them, such as ``radius``.
    """
    import pandas as pd

    settings = Settings(
        epsilon=epsilon,
        seed=seed,
        timesteps=timesteps,
        n_draws=n_draws,
        n_samples=n_samples,
        evaluation=evaluation or ("exact" if worst_case else "rollout"),
        ambiguity=ambiguity,
        attack=worst_case,
        options=options,
        episode=episode,
        deterministic=deterministic,
        from_log=from_log,
    )

    def announce(step: str) -> None:
        if progress:
            print(step, file=sys.stderr, flush=True)
        elif step.startswith("skipping"):
            warnings.warn(step, stacklevel=2)

    env = make_env(env) if isinstance(env, str) else single_env(env)
    rows = Comparison(env, methods, settings, announce).rows()
    return pd.DataFrame([row.flat() for row in rows])


class Comparison:
    """Bad input fails when it is built, before any training starts.

    Without ``chosen`` methods it takes the default ones, less any that cannot run or promise here.
    """

    def __init__(
        self,
        env: gym.Env,
        chosen: Sequence[Any] | Mapping[str, Any] | None,
        settings: Settings,
        announce: Callable[[str], None],
    ) -> None:
        self._settings, self._announce = settings, announce
        self._epsilon = checks.risk_level(settings.epsilon)
        checks.choice("evaluation", settings.evaluation, METHODS)
        check_instance(env)
        methods = _methods(_default_methods(env, announce) if chosen is None else chosen, settings)
        planners = [method.base for method in methods if isinstance(method, Planner)]
        options = _options_by_set([*planners, settings.ambiguity], settings.options)
        certifier = settings.ambiguity, options[settings.ambiguity]
        self._trial = trial = Trial(
            env,
            None if settings.n_samples is None else checks.count("n_samples", settings.n_samples),
            checks.count("seed", settings.seed, minimum=0),
            checks.count("n_draws", settings.n_draws),
            certifier,
        )
        self._condition = WorstCase(*certifier) if settings.attack else Drift()
        self._condition.check(model_of(env))
        self._require_a_promise(trial.certifying_set)
        if settings.episode:
            trial.certifying_set.risk_curve(np.ones((1, trial.model.space.size)))

        self._methods: list[Method] = []
        self._sets: dict[str, AmbiguitySet] = {}
        for method in sorted(methods, key=lambda method: not isinstance(method, Planner)):
            if isinstance(method, Baseline):
                method = replace(method, draws_curve=False)
            if isinstance(method, RobustLearner) and method.target[0] == settings.ambiguity:
                method = replace(method, target=certifier)
            if isinstance(method, Planner):
                require_table(method.name, env)
                method = replace(method, options=options[method.base])
                try:
                    self._sets[method.name] = self._require_a_promise(method.ambiguity(trial.data))
                except NoGuaranteeError as error:
                    if chosen is not None:
                        raise
                    announce(f"skipping {method.name}: {error}")
                    continue
            method.check(env, trial.data)
            self._methods.append(method)
        self._sets.setdefault(settings.ambiguity, trial.certifying_set)

    def rows(self) -> Iterator[Row]:
        """One for each method, planners first."""
        promises: dict[str, float] = {}
        for method in self._methods:
            row = self._row(method, promises)
            if isinstance(method, Planner):
                promises[row.method] = row.promise
            yield row

    def _row(self, method: Method, promises: dict[str, float]) -> Row:
        trial, condition, epsilon = self._trial, self._condition, self._epsilon
        work = "certifying" if isinstance(method, Agent) else "planning"
        work = "training" if isinstance(method, Baseline) else work
        self._announce(f"{work} {method.name}")
        [result], _, seconds = trial.run(method, [epsilon])
        self._announce(f"evaluating {method.name}")
        behaviour, certificate = result.behaviour, result.certificate
        promise = certificate.value if result.claim is None else result.claim
        found = trial.score(result, promise, epsilon, condition, self._settings.evaluation, True)
        row = Row(
            method=method.name,
            promise=promise,
            status=result.status or status_of(certificate),
            seconds=seconds,
            policy=behaviour.table,
            certified_guarantee=certificate.value,
            sample_quantile=result.sample_quantile,
            episode_promise=None,
            evaluation=found,
            exact_satisfaction=None,
            certified={},
            rate_at={},
            guarantee=None,
            from_log=isinstance(method, LogPlanner),
        )
        if not behaviour.no_exact_returns:
            exact = trial.score(result, promise, epsilon, condition)
            row = replace(row, exact_satisfaction=exact.satisfaction)
        if row.is_certified:
            for name, each in self._sets.items():
                is_done = each is trial.certifying_set
                own = certificate if is_done else trial.certify(behaviour, each, epsilon)
                row.certified[name] = own.value
            row.rate_at.update(
                {name: satisfaction(found.values, y) for name, y in promises.items()}
            )
        if isinstance(condition, WorstCase):
            attacked = condition.ambiguity(model_of(trial.env), trial.seed)
            row = replace(row, guarantee=trial.certify(behaviour, attacked, epsilon).value)
        if self._settings.episode:
            single = episode_certificate(behaviour, trial.certifying_set, epsilon, seed=trial.seed)
            row = replace(row, episode_promise=single.value)
        return row

    def _require_a_promise(self, ambiguity: AmbiguitySet) -> AmbiguitySet:
        model = self._trial.model
        model.fitted(ambiguity).guarantee(np.ones(model.space.size), self._epsilon)
        return ambiguity


def _default_methods(env: gym.Env, announce: Callable[[str], None]) -> list[str]:
    names = _DEFAULT_SETS + _DEFAULT_LEARNERS
    if model_of(env).table is None:
        announce(f"skipping the planners: {NO_TABLE}")
        names = _DEFAULT_LEARNERS
    if not isinstance(env.action_space, gym.spaces.Discrete):
        announce("skipping dqn: it needs Discrete actions")
        names = [name for name in names if name != "dqn"]
    return names


def _methods(chosen: Sequence[Any] | Mapping[str, Any], settings: Settings) -> list[Method]:
    if isinstance(chosen, Mapping):
        named = list(chosen.items())
    elif isinstance(chosen, list | tuple):
        named = []
        for entry in chosen:
            name = name_of(entry)
            n_before = sum(other.partition(" #")[0] == name for other, _ in named)
            named.append((f"{name} #{n_before + 1}" if n_before else name, entry))
    else:
        raise ValueError(f"methods must be a list or a dictionary, such as [{chosen!r}]")
    if not named:
        raise ValueError("methods needs at least one name")
    methods = [
        method_for(
            entry,
            name,
            "",
            {},
            settings.timesteps,
            Path(),
            (settings.ambiguity, {}),
            settings.from_log,
        )
        for name, entry in named
    ]
    if settings.deterministic is None:
        return methods
    if not any(isinstance(method, Agent) for method in methods):
        raise ValueError("deterministic is for your own agents, and the methods have none")
    flag = {"deterministic": settings.deterministic}
    return [replace(m, options=flag) if isinstance(m, Agent) else m for m in methods]


def _options_by_set(names: Sequence[str], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    by_set = {
        name: {key: value for key, value in options.items() if key in named_set(name).option_names}
        for name in names
    }
    for key in options:
        if not any(key in own for own in by_set.values()):
            raise ValueError(f"none of {', '.join(by_set)} has the option {key}")
    return by_set
