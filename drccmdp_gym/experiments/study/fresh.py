"""Running a study on the user's code as it is on disk, without changing the user's process.

A study runs in the caller's process if all of the user's modules that it needs are imported there
and cannot have been edited since. Otherwise it runs in a new process, which imports them.
"""

import importlib
import importlib.util
import logging
import multiprocessing
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from importlib.machinery import PathFinder
from pathlib import Path
from types import FunctionType

import gymnasium as gym

from drccmdp_gym.experiments.progress import Listener, Reporter
from drccmdp_gym.experiments.study.definition import StudyFile
from drccmdp_gym.experiments.study.runner import Runner
from drccmdp_gym.experiments.workers import sources
from drccmdp_gym.experiments.workers.fingerprint import Fingerprint, nested_code
from drccmdp_gym.experiments.workers.processes import run_in_processes
from drccmdp_gym.experiments.workers.serialization import CannotPickleError, dumps

logger = logging.getLogger(__name__)


def run_on_current_code(file: StudyFile, runner: Runner, listener: Listener) -> None:
    """Load the study and run it, here or else in a new process."""
    env_id = str(file.given.get("env")).rpartition(":")[2]
    spec = gym.registry.get(env_id)
    references = list(_references([file.given, spec and spec.entry_point]))
    scripts = [(file.folder / where).resolve() for where in references if where.endswith(".py")]
    named = {where for where in references if not where.endswith(".py")}
    named |= {module for script in scripts for module in sources.imports_of(script)}
    folders = [str(file.folder.resolve()), *(str(script.parent) for script in scripts)]
    packages = {name.partition(".")[0] for name in named if not sources.is_library(name)}
    _warn_of_shadowed(packages, folders)
    registering = _edited_registrations(env_id) if spec else []

    # A worker of multiprocessing.Pool may start no process, so it imports what it needs itself.
    can_start = not multiprocessing.current_process().daemon
    missing = packages - sys.modules.keys() if can_start else ()
    needs_import = any(sources.places_of(x) or PathFinder.find_spec(x, folders) for x in missing)
    used = named | packages | Fingerprint([file.given, spec]).modules
    if not (needs_import or registering or _any_edited(used)):
        study = file.load()
        # Loading may show more, such as an environment that makes another of the user's.
        if not _any_edited(Fingerprint([study.instance, study.methods]).modules):
            return runner.run(study, partial(listener.progress, "study"))
    if not can_start:
        raise ValueError(
            "your code has been written since Python started, and a daemonic process cannot start "
            "a new one to run it. Restart Python, or use concurrent.futures"
        )

    logger.info("running the study in a new process, on your code as it is on disk")
    imported = sources.users_files(sys.modules)
    for path in filter(sources.may_be_edited, imported.values()):
        # Bytecode is checked by size and by whole seconds, which a quick edit may not change.
        with suppress(OSError):
            os.remove(importlib.util.cache_from_source(path))
    # A spec from an edited module is about to be replaced, so its code may be outdated.
    pickled_spec = dumps(spec) if registering else _pickled(spec)
    register = partial(_register, env_id, registering, pickled_spec)
    call = partial(_run_in_new_process, _pickled(file), register, folders, set(imported), runner)
    try:
        list(run_in_processes({"study": call}, 1, listener))
    except BrokenProcessPool:
        raise ValueError(
            "the study's process died, perhaps for lack of memory. The finished cells are stored; "
            "with two jobs or more, only the cell that crashes fails"
        ) from None


def _run_in_new_process(
    pickled_file: bytes,
    register: Callable[[], None],
    folders: list[str],
    callers_modules: set[str],
    runner: Runner,
    report: Reporter,
) -> None:
    sys.path += folders
    sys.dont_write_bytecode, os.environ["PYTHONDONTWRITEBYTECODE"] = True, "1"
    try:
        register()
        file = pickle.loads(pickled_file)
    except Exception as error:  # The user's code can raise anything.
        raise ValueError(
            f"could not load your code as it is on disk: {type(error).__name__}: {error}"
        ) from None
    study = file.load()
    Fingerprint([study.instance, study.methods])  # This imports what their functions will.
    if shared := callers_modules & sys.modules.keys():
        warnings.warn(
            f"the study runs in a new process, which imports {', '.join(sorted(shared))} as on "
            "disk now. What you have set there at run time is not seen, and objects that you "
            "passed keep the values that they hold",
            stacklevel=2,
        )
    runner.run(study, report)


def _register(env_id: str, modules: list[str], pickled_spec: bytes) -> None:
    """Register the environment as these modules do, or else as the caller has."""
    gym.registry.pop(env_id, None)
    for module in modules:
        importlib.import_module(module)
    if env_id not in gym.registry and (spec := pickle.loads(pickled_spec)):
        gym.registry[env_id] = spec


def _pickled(value: object) -> bytes:
    """Pickle for the new process. Classes and functions go by name, so it imports them anew."""
    try:
        return dumps(value, check=_refuse_if_outdated)
    except CannotPickleError:
        raise ValueError(
            "the study needs a new process to run your code as it is on disk, and holds an object "
            "that cannot be pickled. Restart Python, and import your modules before the study"
        ) from None


def _refuse_if_outdated(function: FunctionType) -> None:
    """Raise for a function that has no name to import, such as a closure, if its code is gone."""
    path, module_name = function.__code__.co_filename, function.__globals__.get("__name__", "")
    if path not in sources.users_files([module_name]).values() or not sources.may_be_edited(path):
        return
    with suppress(OSError, SyntaxError):
        module = compile(Path(path).read_bytes(), path, "exec", dont_inherit=True)
        if function.__code__ in nested_code(module):
            return
    raise ValueError(
        f"the study holds {function.__qualname__} from before {path} was edited. Restart Python, "
        "or reload that module and build the study again"
    )


def _references(value: object) -> Iterator[str]:
    """The part before the colon of every ``module:name`` and ``file.py:name``."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _references(item)
    elif isinstance(value, str | os.PathLike) and (where := str(value).rpartition(":")[0]):
        yield where


def _any_edited(modules: Iterable[str]) -> bool:
    return any(map(sources.may_be_edited, sources.with_imports(modules).values()))


def _edited_registrations(env_id: str) -> list[str]:
    """The user's modules that may have registered this environment, and may now do it otherwise."""
    found = []
    for name, path in sources.users_files(sys.modules).items():
        with suppress(OSError):
            text = Path(path).read_bytes()
            if env_id.encode() in text and b"register(" in text and _any_edited([name]):
                found.append(name)
    return found


def _warn_of_shadowed(packages: set[str], folders: list[str]) -> None:
    for package in packages:
        for beside in {Path(folder, f"{package}.py").resolve() for folder in folders}:
            found = [place.resolve() for place in sources.places_of(package)]
            if found and beside.is_file() and beside not in found:
                warnings.warn(
                    f"the study uses {found[0]}, which Python finds before {beside}. Rename one",
                    stacklevel=4,
                )
