"""The three kinds of method in a study, and how each turns training data into promises."""

import hashlib
import importlib
import inspect
import itertools
import runpy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from drccmdp_gym.agents import policy_of
from drccmdp_gym.baselines import BASELINES, train_baseline
from drccmdp_gym.envs.model import model_of
from drccmdp_gym.experiment.training_data import TrainingData
from drccmdp_gym.randomness.streams import stream
from drccmdp_gym.rewards import Resampled
from planners import MDP, Plan, calibrate, checks, plan
from planners.ambiguity.cvar import value_at_risk
from planners.ambiguity.named import NAMED_SETS
from planners.arrays import Array
from planners.calibration import size_parameter

CALIBRATED = "calibrated"
EnvMaker = Callable[..., gym.Env]


class Promise(NamedTuple):
    policy: Array
    value: float
    status: str
    #: The set's radius or scale, where it has one.
    size: float | None = None


class Fit(NamedTuple):
    #: One for each ε.
    promises: list[Promise]
    #: For baselines: (steps, the policy's true expected return).
    curve: list[tuple[int, float]] | None = None


@dataclass(frozen=True)
class Method(ABC):
    """A method with one choice of its options."""

    #: The name in the study's list.
    name: str
    #: The options that tell this variant from the others of that name.
    setting: str
    #: The set or algorithm, which is the name unless the study gives a ``method``.
    base: str
    options: dict[str, Any]

    #: Whether one fit serves every ε.
    fits_once = False

    @property
    def identity(self) -> Any:
        """Whatever determines the results."""
        return [self.base, self.options]

    @abstractmethod
    def check(self, knowledge: TrainingData) -> None:
        """Raise now what every cell would raise later."""

    @abstractmethod
    def fit(self, make_env: EnvMaker, knowledge: TrainingData, epsilons: list[float]) -> Fit: ...


@dataclass(frozen=True)
class Planner(Method):
    def check(self, knowledge: TrainingData) -> None:
        options, controls, calibrated = self._parts()
        checks.number("time_limit", controls.get("time_limit", 60), 0)
        checks.number("confidence", controls.get("confidence", 0.9), 0, 1)
        if calibrated is not None:
            size_parameter(self.base, calibrated)
            if not knowledge.n_samples:
                raise ValueError(f"calibrating {self.name} needs n_samples")
        knowledge.ambiguity(self.base, options)

    def fit(self, make_env: EnvMaker, knowledge: TrainingData, epsilons: list[float]) -> Fit:
        mdp = model_of(make_env()).mdp
        return Fit([self._promise(mdp, knowledge, epsilon) for epsilon in epsilons])

    def _promise(self, mdp: MDP, knowledge: TrainingData, epsilon: float) -> Promise:
        options, controls, calibrated = self._parts()
        if calibrated is None:
            ambiguity = knowledge.ambiguity(self.base, options)
            result = plan(mdp, ambiguity, epsilon, time_limit=controls.get("time_limit", 60))
            size = getattr(ambiguity, "radius", getattr(ambiguity, "scale", None))
        else:
            controls |= {"parameter": calibrated, "seed": stream(knowledge.seed, "calibration")}
            found = calibrate(mdp, knowledge.samples, self.base, epsilon, **controls, **options)
            result, size = found.plan, found.size
        return Promise(result.policy, result.value, result.status, size)

    def _parts(self) -> tuple[dict[str, Any], dict[str, Any], str | None]:
        """The set's options, the solver's, and the name of the option to calibrate."""
        options, controls = dict(self.options), {}
        for key in self.options:
            checks.choice(
                f"{self.name} option",
                key,
                [*NAMED_SETS[self.base].option_names, "confidence", "time_limit", "method"],
            )
            if key in ("confidence", "time_limit"):
                controls[key] = options.pop(key)
        calibrated = next((key for key, value in options.items() if value == CALIBRATED), None)
        options.pop(calibrated or "", None)
        return options, controls, calibrated


@dataclass(frozen=True)
class Baseline(Method):
    fits_once = True

    def check(self, knowledge: TrainingData) -> None:
        BASELINES[self.base].check_options(self.options)
        checks.count("timesteps", self.options["timesteps"])

    def fit(self, make_env: EnvMaker, knowledge: TrainingData, epsilons: list[float]) -> Fit:
        env = make_env(rewards=Resampled(knowledge.samples)) if knowledge.n_samples else make_env()
        mdp, curve = model_of(env).mdp, []

        def record(model: Any) -> None:
            occupancy = mdp.occupancy(policy_of(model, env)).ravel()
            curve.append((model.num_timesteps, float(occupancy @ knowledge.rewards.mean)))

        model = train_baseline(
            self.base, env, seed=knowledge.seed, on_progress=record, **self.options
        )
        policy = policy_of(model, env)
        return Fit([_empirical(mdp, policy, knowledge, epsilon) for epsilon in epsilons], curve)


@dataclass(frozen=True)
class Plugin(Method):
    """``function(mdp, samples, epsilon, rng, **options)``, from the user."""

    function: Callable[..., Any] = field(kw_only=True)
    #: Changes with the function's code, so that its stored results are not reused.
    fingerprint: str = field(kw_only=True)

    @property
    def identity(self) -> Any:
        return [self.fingerprint, self.options]

    def check(self, knowledge: TrainingData) -> None:
        try:
            inspect.signature(self.function).bind(None, None, None, None, **self.options)
        except TypeError as error:
            raise ValueError(
                f"{self.name} must take (mdp, samples, epsilon, rng) and its options: {error}"
            ) from None

    def fit(self, make_env: EnvMaker, knowledge: TrainingData, epsilons: list[float]) -> Fit:
        mdp = model_of(make_env()).mdp
        return Fit([self._promise(mdp, knowledge, epsilon) for epsilon in epsilons])

    def _promise(self, mdp: MDP, knowledge: TrainingData, epsilon: float) -> Promise:
        rng = stream(knowledge.seed, "plug-in")
        answer = self.function(mdp, knowledge.samples.copy(), epsilon, rng, **self.options)
        if isinstance(answer, Plan):
            answer = answer.policy, answer.value
        if not isinstance(answer, tuple):
            return _empirical(mdp, mdp.checked_policy(answer), knowledge, epsilon)
        policy, value = answer
        return Promise(mdp.checked_policy(policy), checks.number("the promise", value), "claimed")


def _empirical(mdp: MDP, policy: Array, knowledge: TrainingData, epsilon: float) -> Promise:
    """The ε-quantile of the policy's own returns on the training data."""
    returns = knowledge.samples @ mdp.occupancy(policy).ravel()
    return Promise(policy, value_at_risk(returns, epsilon), "empirical")


def as_table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a table of keys and values, got {value!r}")
    return dict(value)


def expand_methods(
    entries: list[Any], tables: dict[str, Any], timesteps: int, folder: Path
) -> list[Method]:
    """One method for each name, and for each combination of the options given as lists."""
    names = [
        entry if isinstance(entry, str) else getattr(entry, "__name__", repr(entry))
        for entry in entries
    ]
    if len(set(names)) < len(names):
        raise ValueError(f"methods must have distinct names, got {names}")
    for name in tables:
        checks.choice("method in options", name, names)
    methods: list[Method] = []
    for name, entry in zip(names, entries, strict=True):
        table = as_table(f"options.{name}", tables.get(name, {}))
        base = table.pop("method", entry)
        swept = {key: value for key, value in table.items() if isinstance(value, list)}
        if not all(swept.values()) or any(len(set(map(repr, v))) < len(v) for v in swept.values()):
            raise ValueError(f"each list in options.{name} needs at least one value and none twice")
        for values in itertools.product(*swept.values()):
            options = table | dict(zip(swept, values, strict=True))
            shown = [key for key in options if key in swept or options[key] == CALIBRATED]
            setting = ", ".join(f"{key}={options[key]}" for key in shown)
            if callable(base) or ":" in str(base):
                function = base if callable(base) else _imported(base, folder)
                fingerprint = _fingerprint(function)
                methods.append(
                    Plugin(name, setting, name, options, function=function, fingerprint=fingerprint)
                )
            elif checks.choice("method", base, [*NAMED_SETS, *BASELINES]) in NAMED_SETS:
                methods.append(Planner(name, setting, base, options))
            else:
                methods.append(Baseline(name, setting, base, {"timesteps": timesteps} | options))
    return methods


def _imported(reference: str, folder: Path) -> Callable[..., Any]:
    """``module:function``, or ``file.py:function`` with the file relative to the study."""
    where, _, name = reference.rpartition(":")
    try:
        if where.endswith(".py"):
            # Outside sys.modules, the function is pickled by value and needs no shared disk.
            namespace = runpy.run_path(str(folder / where), run_name="drccmdp_plugin")
        else:
            namespace = vars(importlib.import_module(where))
    except Exception as error:
        raise ValueError(f"could not load {reference}: {type(error).__name__}: {error}") from None
    if not callable(namespace.get(name)):
        raise ValueError(f"{where} has no function {name}")
    return namespace[name]


def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of the function with what it has captured, and of the file that defines it."""
    digest = hashlib.sha256(cloudpickle.dumps(function))
    defined = inspect.unwrap(getattr(function, "func", function))
    code = getattr(defined, "__code__", None) or getattr(type(defined).__call__, "__code__", None)
    if code is not None and Path(code.co_filename).is_file():
        digest.update(Path(code.co_filename).read_bytes())
    return digest.hexdigest()
