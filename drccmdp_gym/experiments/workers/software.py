"""The software that a result came from."""

import functools
import platform
from importlib import metadata

import planners
from drccmdp_gym.experiments.workers import sources

#: Versions by package, with ``python`` and our own ``source``. None where it is not installed.
Software = dict[str, str | None]

_PACKAGES = (
    "numpy",
    "scipy",
    "gymnasium",
    "clarabel",
    "torch",
    "stable-baselines3",
    "sb3-contrib",
)


def _source_digest() -> str:
    """A digest of our source as it is on disk now. It can change within a version."""
    folders = [folder for name in sources.OWN_PACKAGES for folder in sources.places_of(name)]
    return sources.digest(*folders)[:16]


_IMPORTED_SOURCE = _source_digest()


def installed() -> Software:
    """The package versions, and a digest of our source as this process imported it."""
    versions: Software = {"python": platform.python_version(), "drccmdp-gym": planners.__version__}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions | {"source": _IMPORTED_SOURCE}


@functools.cache
def library_digest(package: str) -> str:
    """A digest of an installed package, which may be reinstalled under the same version."""
    return sources.digest(*sources.places_of(package))


def require_unedited() -> None:
    """Raise if our source on disk is no longer what this process imported."""
    if _source_digest() != _IMPORTED_SOURCE:
        raise ValueError("drccmdp-gym has changed on disk since it was imported; restart Python")


def require_same(wanted: Software) -> None:
    """In a worker: raise if it has other software than the caller's."""
    for name, version in installed().items():
        ours, theirs = _release(name, version), _release(name, wanted.get(name))
        # A package that one side lacks changes no result.
        if ours and theirs and ours != theirs:
            what = "the drccmdp-gym source" if name == "source" else name
            raise ValueError(
                f"this worker runs {what} {ours}, but the study runs {theirs}. Install the same "
                "version there, and restart it"
            )


def _release(name: str, version: str | None) -> str | None:
    """A version without a build tag such as +cpu. Python's bytecode changes with the minor one."""
    if version is None:
        return None
    return ".".join(version.split(".")[:2]) if name == "python" else version.partition("+")[0]
