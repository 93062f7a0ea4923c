"""The methods of a comparison: the default ones, or those that a user lists."""

import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from drccmdp_gym.experiments.comparison_settings import Settings
from drccmdp_gym.experiments.learners import Baseline
from drccmdp_gym.experiments.limits import MAX_METHODS
from drccmdp_gym.experiments.methods import (
    Agent,
    Method,
)
from drccmdp_gym.experiments.progress import Listener
from drccmdp_gym.experiments.registry import MethodFactory, name_of, resolve
from drccmdp_gym.experiments.sets import SetLike, SetSpec, is_set
from drccmdp_gym.rollout.model import NO_TABLE, model_of
from planners.ambiguity.registry import NAMED_SETS
from planners.extras import how_to_install
from planners.validation import checks

_DEFAULT_SETS = [name for name in NAMED_SETS if "nonnegative" not in name]
_DEFAULT_LEARNERS = ["robust-ppo", "ppo", "a2c", "dqn"]

#: What a user lists as methods, or the same by name.
Entries = Sequence[object] | Mapping[str, object]


def default_methods(env: gym.Env, listener: Listener) -> list[str]:
    names = _DEFAULT_SETS + _DEFAULT_LEARNERS
    if model_of(env).table is None:
        listener.skipping(f"skipping the planners: {NO_TABLE}")
        names = _DEFAULT_LEARNERS
    elif importlib.util.find_spec("stable_baselines3") is None:
        missing = how_to_install("stable_baselines3", "sb3")
        listener.skipping(f"skipping {', '.join(_DEFAULT_LEARNERS)}: they need {missing}")
        return _DEFAULT_SETS
    if not isinstance(env.action_space, gym.spaces.Discrete):
        listener.skipping("skipping dqn: it needs Discrete actions")
        names = [name for name in names if name != "dqn"]
    return names


def build_methods(entries: Entries, settings: Settings) -> tuple[list[Method], SetSpec]:
    """The methods, planners first, and the certifying set. Each set gets the options it has."""
    bases = {name: resolve(entry, Path()) for name, entry in _by_name(entries).items()}
    certifier = _with_options(resolve(settings.ambiguity, Path()), settings.options)
    specs = {x: _with_options(base, settings.options) for x, base in bases.items() if is_set(base)}
    factory = MethodFactory(settings.timesteps, certifier, settings.from_log, Path())
    methods = []
    for name in sorted(bases, key=lambda name: name not in specs):
        method = factory.make(bases[name], name, "", specs[name].options if name in specs else {})
        if isinstance(method, Baseline):
            method = replace(method, records_curve=False)
        if isinstance(method, Agent) and settings.deterministic is not None:
            method = replace(method, options={"deterministic": settings.deterministic})
        methods.append(method)

    if settings.deterministic is not None and not any(isinstance(x, Agent) for x in methods):
        raise ValueError("deterministic is for your own agents, and the methods have none")
    sets = [*specs.values(), certifier]
    for key in settings.options:
        if not any(key in spec.options for spec in sets):
            names = dict.fromkeys(spec.name for spec in sets)
            raise ValueError(f"none of {', '.join(names)} has the option {key}")
    return methods, certifier


def _with_options(source: SetLike, options: dict[str, Any]) -> SetSpec:
    known = SetSpec(source).option_names
    return SetSpec(source, {key: value for key, value in options.items() if key in known})


def _by_name(entries: Entries) -> dict[str, object]:
    """The entries under their names. Those that share one are numbered."""
    if not isinstance(entries, Mapping | list | tuple):
        raise ValueError(f"methods must be a list or a dictionary, such as [{entries!r}]")
    if not entries:
        raise ValueError("methods needs at least one name")
    checks.count("the number of methods", len(entries), maximum=MAX_METHODS)
    if isinstance(entries, Mapping):
        return dict(entries)
    named: dict[str, object] = {}
    for entry in entries:
        name = name_of(entry)
        n_before = sum(other.partition(" #")[0] == name for other in named)
        named[f"{name} #{n_before + 1}" if n_before else name] = entry
    return named
