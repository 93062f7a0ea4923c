"""A study file, checked in full before anything runs."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drccmdp_gym.baselines import DEFAULT_TIMESTEPS
from drccmdp_gym.envs.making import make_env
from drccmdp_gym.envs.model import model_of
from drccmdp_gym.experiment.training_data import TrainingData
from drccmdp_gym.files.text import FilePath, read_text
from drccmdp_gym.rewards import Family, Shifted
from drccmdp_gym.rewards.binding import bind
from drccmdp_gym.study.methods import Method, as_table, expand_methods
from planners import checks
from planners.distributions import Distribution

NOMINAL = "nominal"
_DEFAULTS: dict[str, Any] = {
    "env": None,
    "methods": None,
    "epsilons": [0.1],
    "n_samples": None,
    "seeds": 10,
    "n_draws": 100_000,
    "timesteps": DEFAULT_TIMESTEPS,
    "env_options": {},
    "options": {},
    "tests": {},
}
_TEST_KEYS = ("family", "shift", "scale", "df", "shape", "sigma", "worst_case")


@dataclass(frozen=True)
class Study:
    env: str
    env_options: dict[str, Any]
    methods: list[Method]
    epsilons: list[float]
    #: None stands for the true moments.
    n_samples: list[int | None]
    seeds: list[int]
    n_draws: int
    #: Each test distribution's table, by name. The first is the training distribution.
    tests: dict[str, dict[str, Any]]
    #: The study as it was given, with the defaults filled in.
    source: dict[str, Any]


def load(study: FilePath | Mapping[str, Any]) -> Study:
    if isinstance(study, Mapping):
        return _checked(dict(study), Path.cwd())
    text = read_text(study).content
    try:
        return _checked(tomllib.loads(text), Path(study).parent)
    except tomllib.TOMLDecodeError as error:
        hint = "; write a path with / or in single quotes" if "\\" in str(error) else ""
        raise ValueError(f"{study} is not valid TOML: {error}{hint}") from None
    except ValueError as error:
        raise ValueError(f"{study}: {error}") from None


def shifted_rewards(test: dict[str, Any], nominal: Distribution) -> Distribution:
    """The distribution that a test other than a worst case describes."""
    parameters = dict(test)
    family, shift, scale = (
        parameters.pop(*item) for item in (("family", None), ("shift", 0), ("scale", 1))
    )
    if parameters and family is None:
        raise ValueError(f"{next(iter(parameters))} needs a family")
    rewards: Any = None if family is None else Family(family, **parameters)
    if "shift" in test or "scale" in test:
        rewards = Shifted(rewards, shift, scale)
    return bind(rewards, nominal, len(nominal.mean))


def attacked_set(test: dict[str, Any], nominal: Distribution, seed: int) -> Any:
    """The set that a worst-case test draws from. It surrounds the true distribution."""
    options = dict(test)
    return TrainingData(nominal, None, seed).ambiguity(options.pop("worst_case"), options)


def _checked(given: dict[str, Any], folder: Path) -> Study:
    for key in given:
        checks.choice("key", key, _DEFAULTS)
    source = _DEFAULTS | given
    if not isinstance(source["env"], str) or not source["methods"]:
        raise ValueError(
            "a study needs env and methods, such as "
            'env = "MachineReplacement-v0" and methods = ["gaussian"]'
        )
    env_options = as_table("env_options", source["env_options"])
    nominal = model_of(make_env(source["env"], **env_options)).rewards
    seeds = source["seeds"]
    if not isinstance(seeds, list | tuple | range):
        seeds = range(checks.count("seeds", seeds))
    n_samples: list[int | None] = [None]
    if source["n_samples"] is not None:
        n_samples = [
            checks.count("n_samples", n, 2) for n in _listed("n_samples", source["n_samples"])
        ]
    methods = expand_methods(
        _listed("methods", source["methods"]),
        as_table("options", source["options"]),
        checks.count("timesteps", source["timesteps"]),
        folder,
    )
    for method in methods:
        method.check(TrainingData(nominal, n_samples[0], seed=0))
    return Study(
        env=source["env"],
        env_options=env_options,
        methods=methods,
        epsilons=[
            checks.risk_level(epsilon) for epsilon in _listed("epsilons", source["epsilons"])
        ],
        n_samples=n_samples,
        seeds=[checks.count("a seed", seed, minimum=0) for seed in _listed("seeds", seeds)],
        n_draws=checks.count("n_draws", source["n_draws"]),
        tests={NOMINAL: {}} | _tests(as_table("tests", source["tests"]), nominal),
        source=source,
    )


def _tests(tests: dict[str, Any], nominal: Distribution) -> dict[str, dict[str, Any]]:
    if NOMINAL in tests:
        raise ValueError(f"the test name {NOMINAL!r} belongs to the training distribution")
    for name, test in tests.items():
        if "worst_case" in as_table(f"tests.{name}", test):
            attacked_set(test, nominal, seed=0)
            continue
        for key in test:
            checks.choice(f"tests.{name} key", key, _TEST_KEYS)
        shifted_rewards(test, nominal)
    return tests


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values or len(set(map(repr, values))) < len(values):
        raise ValueError(f"{name} must list at least one value and none twice, got {value!r}")
    return values
