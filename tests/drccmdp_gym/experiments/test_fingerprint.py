"""Nothing of a user's object is left out of its fingerprint."""

import functools
import io
import sys
import threading

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from drccmdp_gym import Resampled, run_study
from drccmdp_gym.experiments.study import keys
from drccmdp_gym.experiments.study.cells import tasks_of
from drccmdp_gym.experiments.study.definition import StudyFile
from drccmdp_gym.experiments.workers import software, sources
from drccmdp_gym.experiments.workers.fingerprint import Fingerprint
from tests.instances import one_state

STUDY = {"env": "MachineReplacement-v0", "seeds": 1, "n_draws": 9}


class Holder:
    def __init__(self, **attributes):
        vars(self).update(attributes)

    @functools.cached_property
    def cached(self):
        return 0

    def __call__(self, observation):
        return self.t_start


class Forgetful(Holder):
    def __getstate__(self):
        return {}


class Slotted(gym.Env):
    __slots__ = ("level",)

    def __init__(self, level):
        self.level = level


class Tagged(np.ndarray):
    pass


def tagged(level):
    array = np.zeros(2).view(Tagged)
    array.level = level
    return array


def child_of(level):
    parent = Holder(level=level)
    parent.child = Holder(parent=parent)
    return parent.child


def chain(level):
    return functools.reduce(lambda rest, _: Holder(rest=rest), range(2000), level)


HOLDING = {
    "a clock's name": lambda n: Holder(t_start=n),
    "a generator's name": lambda n: Holder(_np_random=n, _random_state=0),
    "a cached property": lambda n: Holder(cached=n),
    "a decorator": lambda n: functools.update_wrapper(Holder(by=n), chain),
    "a short pickle": lambda n: Forgetful(level=n),
    "a slot": Slotted,
    "an array's attribute": tagged,
    "a cycle": child_of,
    "a long chain": chain,
    "a closure": lambda n: lambda: n,
    "a default": lambda n: lambda level=n: level,
    "a memoised function": lambda n: functools.cache(lambda: n),
    "a library's name": lambda n: functools.wraps(stats.sem)(lambda: n),
    "a class": lambda n: type("Made", (), {"level": property(lambda _: n)}),
    "a buffer": lambda n: io.StringIO(str(n)),
    "a seeded space": lambda n: gym.spaces.Discrete(2, seed=n),
    "a table's label": lambda n: pd.Series([0.0], name=n),
    "a sparse matrix": lambda n: sparse.csr_array(n * np.eye(2)),
    "samples": lambda n: Resampled(np.pad([[1e-9 * n]], 40)),
    "a distribution": lambda n: stats.norm(0, n),
    "a newer distribution": lambda n: stats.Normal(mu=n),
    "an MDP": lambda n: one_state(n + 1),
    "what has no value": lambda n: [threading.Lock(), sys.__stdout__, np.random.random, n],
}


@pytest.mark.parametrize("kind", HOLDING)
def test_equal_contents_have_one_digest_and_others_another(kind):
    one, again, two = (Fingerprint(HOLDING[kind](level)) for level in (1, 1, 2))
    assert one.digest == again.digest != two.digest
    assert not one.unknown


def test_types_shapes_and_sharing_count():
    row = [1]
    values = [1, 1.0, True, "1", b"1", [1], (1,), {1}, {1: 1}, np.eye(2), np.eye(2).ravel()]
    values += [[row, row], [row, [1]], [[1], 2], [1, [2]], lambda: 1, lambda: 2]
    assert len({Fingerprint(value).digest for value in values}) == len(values)


def keys_of(**study):
    loaded = StudyFile.read(STUDY | study).load()
    return list(keys.keyed(tasks_of(loaded), loaded.instance)[0])


@pytest.mark.usefixtures("no_report")
def test_agents_get_their_own_rows_even_if_their_fingerprints_were_equal(tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_with_code", lambda _: "")
    options = {name: {"method": Holder(t_start=int(name))} for name in "01"}
    found = run_study(STUDY | {"methods": ["0", "1"], "options": options}, tmp_path)
    assert len(set(found.manifest["cells"])) == found.results["mean"].nunique() == 2


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        (Holder(t_start=0, actions=(x for x in [0])), "a generator that cannot be pickled"),
        (lambda _: eval("0"), "which calls eval"),
    ],
)
def test_what_cannot_be_seen_into_is_computed_again(agent, cause):
    study = {"methods": ["kl", "mine"], "options": {"mine": {"method": agent}}}
    with pytest.warns(UserWarning, match=f"computes the cells of mine again.*{cause}"):
        first, second = keys_of(**study), keys_of(**study)
    assert [a == b for a, b in zip(first, second, strict=True)] == [True, False]


@pytest.mark.slow
def test_a_monitors_clock_and_an_environments_generator_do_not_stop_a_resumption(machine):
    from stable_baselines3.common.monitor import Monitor

    def monitored():
        env = Monitor(gym.make(machine.spec))
        env.np_random = np.random.default_rng()
        return env

    assert keys_of(env=monitored(), methods=["ppo"]) == keys_of(env=monitored(), methods=["ppo"])


@pytest.mark.parametrize(
    ("folder", "is_library"), [("my-packages", False), ("site-packages", True)]
)
def test_an_edit_changes_the_key_wherever_the_module_lies(
    tmp_path, monkeypatch, folder, is_library
):
    (file := tmp_path / folder / "placed.py").parent.mkdir()
    monkeypatch.syspath_prepend(file.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # Each run stands for a new Python, which remembers no digest.
    found, digest = [], software.library_digest.__wrapped__
    monkeypatch.setattr(
        software, "library_digest", lambda name: digest(name) if name == "placed" else ""
    )
    for action in (0, 0, 1):
        file.write_text(f"def act(observation): return {action}")
        found += keys_of(methods=["placed:act"])
        assert sources.is_library("placed") == is_library
        del sys.modules["placed"]
    assert found[0] == found[1] != found[2]
