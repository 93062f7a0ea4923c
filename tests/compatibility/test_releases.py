"""Programs written for a release keep working, and what they stored opens whole."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from drccmdp_gym import load_plan, load_study, run_study
from tests.compatibility import interface

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = json.loads((FIXTURES / "interface_c636167.json").read_text())
#: Defaults that were a fixed amount of work, and now follow the accuracy that is needed.
ADAPTIVE = {("drccmdp_gym.evaluate", "n_rollouts")}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_still_binds(name):
    old, new = RELEASED["signatures"][name], interface.signatures()[name]
    positional = [each[0] for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert [each[0] for each in new[: len(positional)]] == positional
    added = {parameter: (kind, default) for parameter, kind, default in new}
    for parameter, kind, default in old:
        new_kind, new_default = added.pop(parameter)
        assert new_kind == kind
        assert default in (None, new_default) or (name, parameter) in ADAPTIVE
    assert all(default is not None or kind.startswith("VAR") for kind, default in added.values())


def test_released_flags_keep_their_defaults():
    flags = interface.flags()
    assert {name: flags.get(name) for name in RELEASED["flags"]} == RELEASED["flags"]
    assert not [name for name in flags.keys() - RELEASED["flags"] if flags[name]["required"]]


def test_released_keys_and_columns_are_still_written():
    for name, keys in interface.keys().items():
        old = RELEASED["keys"][name]
        assert set(old) <= set(keys), name
        assert not name.endswith(".csv") or keys[: len(old)] == old


@pytest.mark.parametrize(
    ("env_id", "time_limit"),
    [
        ("MachineReplacement-v0", 100),
        ("SkewedMachineReplacement-v0", 300),
        ("RandomRewardMDP-v0", 300),
    ],
)
def test_released_environments(env_id, time_limit):
    assert gym.spec(env_id).max_episode_steps == time_limit
    assert gym.spec(env_id).vector_entry_point


def test_a_released_plan_opens_whole():
    stored = json.loads((FIXTURES / "plan_v1.json").read_text())
    opened = load_plan(FIXTURES / "plan_v1.json")
    for name in ("policy", "occupancy", "value", "upper_bound", "status", "method", "seconds"):
        np.testing.assert_array_equal(getattr(opened, name), stored[name])


def test_a_released_study_opens_whole():
    folder = FIXTURES / "study_v1"
    opened = load_study(folder)
    assert opened.manifest == json.loads((folder / "manifest.json").read_text())
    assert len(opened.failures) == 2
    for name in ("results", "summary"):
        stored, table = pd.read_csv(folder / f"{name}.csv"), getattr(opened, name)
        assert list(table) == list(stored)
        numbers = stored.select_dtypes("number").columns.drop("setting")
        np.testing.assert_allclose(table[numbers].astype(float), stored[numbers], rtol=1e-14)
        assert table.method.tolist() == stored.method.tolist()


def test_a_released_study_runs_again_in_its_folder_and_loses_no_cell(tmp_path):
    folder = shutil.copytree(FIXTURES / "study_v1", tmp_path / "study")
    old, cells = load_study(folder), {p: p.read_bytes() for p in folder.glob("cells/*.json")}
    new = run_study(old.manifest["study"], folder)
    assert len(cells) == 8
    assert all(path.read_bytes() == content for path, content in cells.items())
    assert new.results.status.tolist() == old.results.status.tolist()
    planned = old.results.method != "a2c"
    np.testing.assert_allclose(
        new.results.promise[planned], old.results.promise[planned], rtol=1e-5
    )


def test_a_plan_of_version_2_opens_whole():
    stored = json.loads((FIXTURES / "plan_v2.json").read_text())
    opened = load_plan(FIXTURES / "plan_v2.json")
    for name in ("policy", "occupancy", "value", "status", "method", "seconds", "notes"):
        np.testing.assert_array_equal(getattr(opened, name), stored[name])
    assert (stored["version"], opened.upper_bound) == (2, np.inf)
    assert opened.labels == (tuple(stored["states"]), tuple(stored["actions"]))
