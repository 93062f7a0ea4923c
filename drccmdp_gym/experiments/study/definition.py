"""A study file, checked in full before anything runs."""

import itertools
import math
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import gymnasium as gym

from drccmdp_gym.baselines.algorithms import BASELINES, DEFAULT_TIMESTEPS, MAX_TIMESTEPS
from drccmdp_gym.evaluation.out_of_sample import MAX_DRAWS
from drccmdp_gym.experiments import limits
from drccmdp_gym.experiments.assumptions import Assumptions
from drccmdp_gym.experiments.conditions import Condition, DistributionShift, WorstCase
from drccmdp_gym.experiments.held_out import env_from_files, fitting_size
from drccmdp_gym.experiments.make_env import criterion_options, make_env
from drccmdp_gym.experiments.methods import Method, is_calibrated
from drccmdp_gym.experiments.registry import MethodFactory, name_of, resolve
from drccmdp_gym.experiments.sets import SetSpec, is_set
from drccmdp_gym.experiments.training_data import TrainingData
from drccmdp_gym.experiments.trial import check_same_problem
from drccmdp_gym.experiments.workers.fingerprint import Fingerprint
from drccmdp_gym.io.text import FilePath, read_text, split_title
from drccmdp_gym.rollout.model import model_of
from drccmdp_gym.wrappers.single_env import single_env
from planners.validation import checks

NOMINAL = "nominal"
_DEFAULTS: dict[str, Any] = {
    "env": None,
    "mdp": None,
    "samples": None,
    "features": None,
    "discount": None,
    "horizon": None,
    "normalize": None,
    "initial": None,
    "file_options": {},
    "methods": None,
    "epsilons": [0.1],
    "n_samples": None,
    "seeds": 10,
    "n_draws": 100_000,
    "timesteps": DEFAULT_TIMESTEPS,
    "from_log": False,
    "env_options": {},
    "options": {},
    "tests": {},
    "ambiguity": "known-moments",
    "ambiguity_options": {},
}
_TEST_KEYS = ("family", "shift", "scale", "df", "shape", "sigma", "worst_case")


@dataclass(frozen=True)
class Study:
    """A study that has been checked, with its environment and its methods made."""

    env: str
    #: The one instance on which every cell plans, trains and is scored. It is never stepped.
    instance: gym.Env
    methods: list[Method]
    epsilons: list[float]
    #: None stands for the true moments.
    n_samples: list[int | None]
    seeds: list[int]
    n_draws: int
    #: The set in which every policy is certified.
    certifier: SetSpec
    #: By name. The first is the training distribution.
    tests: dict[str, Condition]
    #: The study as it was given, with the defaults filled in.
    source: dict[str, Any]

    @property
    def focus(self) -> tuple[float, int | None]:
        """The ε and the sample size that are shown where not all of them can be."""
        return self.epsilons[0], max(self.n_samples, key=lambda n: n or 0)

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions.of(self.instance)

    @property
    def holds_out(self) -> bool:
        """Whether it fits on some observed samples, and scores on the rest."""
        return self.source["mdp"] is not None


@dataclass(frozen=True)
class StudyFile:
    """A study as it was given. None of the code that it names has run yet."""

    given: dict[str, Any]
    #: Its paths are relative to this.
    folder: Path
    #: None for a dictionary.
    path: FilePath | None = None

    @classmethod
    def read(cls, study: FilePath | Mapping[str, Any]) -> Self:
        if isinstance(study, Mapping):
            return cls(dict(study), Path.cwd())
        try:
            return cls(tomllib.loads(read_text(study)), Path(study).parent, study)
        except tomllib.TOMLDecodeError as error:
            hint = "; write a path with / or in single quotes" if "\\" in str(error) else ""
            raise ValueError(f"{study} is not valid TOML: {error}{hint}") from None

    def load(self) -> Study:
        """Make the environment and the methods, and check everything."""
        try:
            return _checked(self.given, self.folder)
        except ValueError as error:
            if self.path is None:
                raise
            raise ValueError(f"{self.path}: {error}") from None


def _checked(given: dict[str, Any], folder: Path) -> Study:
    for key in given:
        checks.choice("key", key, _DEFAULTS)
    source = _DEFAULTS | given
    if (source["env"] is None) == (source["mdp"] is None) or not source["methods"]:
        raise ValueError(
            "a study needs env and methods (or mdp in place of env), such as "
            'env = "MachineReplacement-v0" and methods = ["gaussian"]'
        )
    instance, holds_out = _instance(source, given, folder), source["mdp"] is not None
    check_same_problem(instance)
    model = model_of(instance)
    seeds = source["seeds"]
    if not isinstance(seeds, list | tuple | range):
        seeds = range(checks.count("seeds", seeds, maximum=limits.MAX_SEEDS))
    seeds = [
        checks.count("a seed", x, minimum=0) for x in _listed("seeds", seeds, limits.MAX_SEEDS)
    ]
    epsilons = [checks.risk_level(epsilon) for epsilon in _listed("epsilons", source["epsilons"])]
    n_draws = checks.count("n_draws", source["n_draws"], maximum=MAX_DRAWS)
    n_samples: list[int | None] = [None]
    if source["n_samples"] is not None:
        sizes = _listed("n_samples", source["n_samples"])
        n_samples = [limits.checked_n_samples(size, instance, minimum=2) for size in sizes]
    if holds_out:
        n_samples = [fitting_size(instance, n) for n in n_samples]
    certifier = SetSpec(
        resolve(source["ambiguity"], folder),
        _table("ambiguity_options", source["ambiguity_options"]),
    )
    budgets = _listed("timesteps", source["timesteps"])
    budgets = [checks.count("timesteps", steps, maximum=MAX_TIMESTEPS) for steps in budgets]
    methods = _methods(
        _listed("methods", source["methods"]),
        _table("options", source["options"]),
        budgets,
        MethodFactory(budgets[0], certifier, source["from_log"], folder),
    )
    tests = _tests(_table("tests", source["tests"]), folder)
    n_rows = len(methods) * len(n_samples) * len(epsilons) * len(tests)
    grid = "methods * n_samples * epsilons * tests"
    checks.count(f"the grid of {grid}", n_rows, maximum=limits.MAX_SUMMARY_ROWS)
    checks.count(f"the grid of {grid} * seeds", n_rows * len(seeds), maximum=limits.MAX_RESULT_ROWS)
    data = TrainingData(model.rewards, n_samples[0], 0, holds_out)
    model.fitted(certifier.build(data))
    for method in methods:
        method.check(instance, data)
    for condition in tests.values():
        condition.check(model)
    return Study(
        env=_title(source, instance),
        instance=instance,
        methods=methods,
        epsilons=epsilons,
        n_samples=n_samples,
        seeds=seeds,
        n_draws=n_draws,
        certifier=certifier,
        tests=tests,
        source=source,
    )


def _instance(source: dict[str, Any], given: dict[str, Any], folder: Path) -> gym.Env:
    criterion = criterion_options(source)
    if source["mdp"] is None:
        for key in ("samples", "features", "initial", "file_options"):
            if repr(source[key]) != repr(_DEFAULTS[key]):
                raise ValueError(f"{key} goes with mdp; an environment takes it in env_options")
        return _environment(source["env"], criterion, _table("env_options", source["env_options"]))
    for key in ("env_options", "tests"):
        if given.get(key, _DEFAULTS[key]) != _DEFAULTS[key]:
            raise ValueError(f"{key} does not go with mdp, which is tested on held-out samples")
    files = {
        key: folder / source[key] if _is_path(source[key]) else source[key]
        for key in ("mdp", "samples", "features")
    }
    initial, reading = source["initial"], _table("file_options", source["file_options"])
    for key in reading:
        checks.choice("file option", key, ("outcome", "encoding", "decimal"))
    if _is_path(initial) and Path(split_title(folder / initial)[0]).is_file():
        initial = folder / initial
    outcome = reading.pop("outcome", None)
    return env_from_files(
        criterion=criterion, reading=reading, initial=initial, outcome=outcome, **files
    )


def _environment(env: object, criterion: dict[str, Any], options: dict[str, Any]) -> gym.Env:
    """The user's own object, or the one that is made from an id."""
    if not isinstance(env, str):
        if given := criterion | options:
            raise ValueError(f"this environment is made already; give it {', '.join(given)} there")
        return single_env(env)
    made, again = (make_env(env, criterion, **options) for _ in range(2))
    if Fingerprint(model_of(made)).digest != Fingerprint(model_of(again)).digest:
        warnings.warn(
            f"{env} gives another instance each time that it is made. This run uses one of "
            "them throughout, and cannot be resumed or repeated. Fix it through env_options",
            stacklevel=7,
        )
    return made


def _title(source: dict[str, Any], instance: gym.Env) -> str:
    if source["mdp"] is not None:
        return Path(source["mdp"]).name if _is_path(source["mdp"]) else "your MDP"
    if isinstance(source["env"], str):
        return source["env"]
    return getattr(instance.unwrapped.spec, "id", type(instance.unwrapped).__name__)


def _is_path(value: object) -> bool:
    return isinstance(value, str | PathLike)


def _methods(
    entries: list[object], tables: dict[str, Any], budgets: list[int], factory: MethodFactory
) -> list[Method]:
    """One method for each name, and for each combination of the options given as lists."""
    names = list(map(name_of, entries))
    if len(set(names)) < len(names):
        raise ValueError(f"methods must have distinct names, got {names}")
    for name in tables:
        checks.choice("method in options", name, names)
    methods: list[Method] = []
    for name, entry in zip(names, entries, strict=True):
        table = _table(f"options.{name}", tables.get(name, {}))
        base = resolve(table.pop("method", entry), factory.folder)
        takes_log = is_set(base) and table.get("from_log", factory.from_log) is True
        if len(budgets) > 1 and (takes_log or (isinstance(base, str) and base in BASELINES)):
            table.setdefault("timesteps", budgets)
        swept = {key: value for key, value in table.items() if isinstance(value, list)}
        if not all(map(_are_distinct, swept.values())):
            raise ValueError(f"each list in options.{name} needs at least one value and none twice")
        n_methods = len(methods) + math.prod(map(len, swept.values()))
        checks.count("the grid of methods and their options", n_methods, maximum=limits.MAX_METHODS)
        for values in itertools.product(*swept.values()):
            options = table | dict(zip(swept, values, strict=True))
            shown = [key for key in options if key in swept or is_calibrated(options[key])]
            setting = ", ".join(f"{key}={options[key]}" for key in shown)
            methods.append(factory.make(base, name, setting, options))
    return methods


def _tests(tables: dict[str, Any], folder: Path) -> dict[str, Condition]:
    if NOMINAL in tables:
        raise ValueError(f"the test name {NOMINAL!r} belongs to the training distribution")
    tests: dict[str, Condition] = {NOMINAL: DistributionShift()}
    for name, given in tables.items():
        table = _table(f"tests.{name}", given)
        if "worst_case" in table:
            tests[name] = WorstCase(SetSpec(resolve(table.pop("worst_case"), folder), table))
            continue
        for key in table:
            checks.choice(f"tests.{name} key", key, _TEST_KEYS)
        change: dict[str, Any] = {key: table.pop(key) for key in ("shift", "scale") if key in table}
        tests[name] = DistributionShift(table.pop("family", None), table, change)
    return tests


def _are_distinct(values: list[object]) -> bool:
    """Whether there is at least one value, and none twice."""
    return 0 < len(values) == len(set(map(repr, values)))


def _table(name: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a table of keys and values, got {value!r}")
    return dict(value)


def _listed(name: str, value: object, limit: int = limits.MAX_SUMMARY_ROWS) -> list[Any]:
    """One value or several, as a list."""
    # It is cut first, since a range may be too long to hold.
    values = list(value[: limit + 1]) if isinstance(value, list | tuple | range) else [value]
    if len(values) > limit:
        raise ValueError(f"{name} lists more values than the limit of {limit:,}")
    if not _are_distinct(values):
        raise ValueError(f"{name} must list at least one value and none twice, got {value!r}")
    return values
