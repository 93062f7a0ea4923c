"""From what a user lists as a method to the method."""

import importlib
import re
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from drccmdp_gym.baselines.algorithms import BASELINES
from drccmdp_gym.experiment.methods import Baseline, Method, Planner, Plugin
from planners import checks
from planners.ambiguity.named import NAMED_SETS


def name_of(entry: Any) -> str:
    if isinstance(entry, str):
        return entry
    # Without an address, which would change from run to run.
    return getattr(entry, "__name__", re.sub(r" at 0x[0-9a-fA-F]+", "", repr(entry)))


def method_for(
    entry: Any, name: str, setting: str, options: dict[str, Any], timesteps: int, folder: Path
) -> Method:
    """``entry`` names a set, a baseline or a function, or is one. Files are under ``folder``."""
    if callable(entry):
        return Plugin(name, setting, entry, options)
    if ":" in str(entry):
        return Plugin(name, setting, _imported(entry, folder), options)
    if checks.choice("method", entry, [*NAMED_SETS, *BASELINES]) in NAMED_SETS:
        return Planner(name, setting, entry, options)
    return Baseline(name, setting, entry, {"timesteps": timesteps} | options)


def _imported(reference: str, folder: Path) -> Callable[..., Any]:
    """``module:function``, or ``file.py:function``."""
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
