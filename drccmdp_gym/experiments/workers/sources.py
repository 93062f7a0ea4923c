"""The user's modules: which they are, what they import, and whether they may have been edited.

Python does not keep the text that it imported. But a file that was last written before the process
started cannot differ from what the process loaded, and any other may.
"""

import ast
import functools
import hashlib
import importlib.util
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

OWN_PACKAGES = ("planners", "drccmdp_gym")
_STANDARD_LIBRARY = (Path(os.__file__).parent, Path(sys.base_prefix, "DLLs"))
# Linux rounds a process's start down to this, and Python takes longer than that to import anything.
_CLOCK_TICK = 0.01


def places_of(package: str) -> list[Path]:
    """The file or the folders of a top-level module, which need not be imported."""
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(package):
            file = [str(spec.origin)] if spec.has_location else []
            return list(map(Path, spec.submodule_search_locations or file))
    return []


def is_library(module: str) -> bool:
    """Whether a module is Python's, ours or installed. Every other is the user's."""
    package = module.partition(".")[0]
    if package in OWN_PACKAGES or not (places := places_of(package)):
        return package in OWN_PACKAGES or package in sys.stdlib_module_names
    return package != "__main__" and all(map(_is_installed, places))


def users_files(modules: Iterable[str]) -> dict[str, str]:
    """The file of each of these modules that is imported and is the user's."""
    files = {}
    for name in set(modules) - {"__main__", "__mp_main__"}:
        # Not by attribute, which would make a lazy module load.
        path = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
        if isinstance(path, str) and not is_library(name):
            files[name] = path
    return files


def with_imports(modules: Iterable[str]) -> dict[str, str]:
    """``users_files`` of these modules and of all that they import, directly or not."""
    found: dict[str, str] = {}
    waiting = set(modules)
    while new := users_files(waiting - found.keys()):
        found |= new
        for name, path in new.items():
            waiting |= {name.rpartition(".")[0], *imports_of(path, sys.modules[name].__package__)}
    return found


def imports_of(path: str | Path, package: str | None = None) -> Iterator[str]:
    """Every module that a file names in an import, at its top or inside a function."""
    try:
        tree = ast.parse(Path(path).read_bytes())
    except (OSError, SyntaxError, ValueError):  # Loading it will say what is wrong.
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level) if package or not level:
                base = importlib.util.resolve_name("." * level + (module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in names))


def digest(*places: str | Path) -> str:
    """The SHA-256 of these files, and of the Python files in these folders, as on disk now."""
    found = hashlib.sha256()
    for place in map(Path, places):
        for file in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            with suppress(OSError):
                found.update(file.read_bytes())
    return found.hexdigest()


def may_be_edited(path: str) -> bool:
    """Whether a file is gone, or may have changed since this process started."""
    try:
        status = os.stat(path)
    except OSError:
        return True
    # Copying an older file over this one may set st_mtime back, but not st_ctime. On Windows
    # st_ctime is the time of creation, so there only the contents show it.
    is_recent = max(status.st_mtime, status.st_ctime) >= _process_start()
    return is_recent or _digest_when_first_asked(path) != digest(path)


_digest_when_first_asked = functools.cache(digest)


@functools.cache
def _is_installed(place: Path) -> bool:
    is_standard = any(map(place.is_relative_to, _STANDARD_LIBRARY))
    return is_standard or not {"site-packages", "dist-packages"}.isdisjoint(place.parts)


@functools.cache
def _process_start() -> float:
    """When this process started, or the one that it was forked from and has its modules from."""
    import psutil

    process = psutil.Process()
    with suppress(psutil.Error):
        while (parent := process.parent()) and parent.cmdline() == process.cmdline():
            process = parent
    started = process.create_time()
    if sys.platform == "linux":  # There it is counted from a boot time in whole seconds.
        booted = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
        started += booted - psutil.boot_time() + _CLOCK_TICK
    return started
