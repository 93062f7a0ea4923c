"""The keys under which a study's cells are stored.

A key is a digest of all that determines the cell's outcome. Reusing a cell is only a saving, so a
cell whose inputs cannot be known for certain gets a key that no later run will have.
"""

import hashlib
import itertools
import uuid
import warnings
from collections import Counter
from dataclasses import replace

import gymnasium as gym
import numpy as np

from drccmdp_gym.experiments.task import Task
from drccmdp_gym.experiments.workers import software, sources
from drccmdp_gym.experiments.workers.fingerprint import Fingerprint
from drccmdp_gym.rollout.copying import CannotCopyError, copy_env
from drccmdp_gym.rollout.model import model_of

_KEY_LENGTH = 32


def keyed(tasks: list[Task], env: gym.Env) -> tuple[dict[str, Task], set[str]]:
    """The tasks by their keys, which all differ; and the modules whose code they use."""
    versions, by_key, modules = software.installed(), {}, set()
    needs = {task.needs_env(env) for task in tasks}
    envs = {x: Fingerprint([model_of(env), _as_played(env) if x else None]) for x in needs}
    times_seen: Counter[str] = Counter()
    for _, group in itertools.groupby(tasks, lambda task: id(task.method)):
        first, *others = group
        parts = envs[first.needs_env(env)], Fingerprint(_shared_part(first))
        modules |= parts[0].modules | parts[1].modules
        shared = _digest(versions, *(_with_code(part) for part in parts))
        if unknown := parts[0].unknown or parts[1].unknown:
            shared = uuid.uuid4().hex
            warnings.warn(
                f"every run computes the cells of {first.method.name} again, since they depend on "
                f"{unknown}. Without that, the study could resume them",
                stacklevel=5,
            )
        # Methods that look the same still get cells of their own.
        times_seen[shared] += 1
        for task in (first, *others):
            own = task.epsilons, task.settings.n_samples, task.settings.seed
            by_key[_digest(shared, times_seen[shared], own)] = task
    return by_key, modules


def _shared_part(task: Task) -> Task:
    """What all tasks of one method have in common, without the method's label."""
    options = dict(sorted(task.method.options.items()))
    method = replace(task.method, name="", setting="", options=options)
    settings = replace(task.settings, n_samples=None, seed=0)
    return replace(task, method=method, epsilons=[], settings=settings)


def _as_played(env: gym.Env) -> gym.Env:
    """The environment as cells play it: a copy without its monitors, and seeded anew."""
    try:
        copy = copy_env(env)
    except CannotCopyError:
        return env
    copy.np_random = np.random.default_rng(0)
    return copy


def _with_code(found: Fingerprint) -> str:
    """Its digest, together with those of the user's files and of the libraries that it uses."""
    libraries = {name.partition(".")[0] for name in found.modules if sources.is_library(name)}
    files = sources.users_files(found.modules).values()
    digests = [*map(sources.digest, files), *map(software.library_digest, libraries)]
    return _digest(found.digest, sorted(digests))


def _digest(*plain: object) -> str:
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:_KEY_LENGTH]
