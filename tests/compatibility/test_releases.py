"""Programs written for a release keep working, and what they stored opens whole."""

import base64
import json
import pickle
import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import drccmdp_gym
import planners
from drccmdp_gym import load_plan, load_study, run_study
from tests.compatibility import interface, pickles, seeded

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = {
    commit: json.loads((FIXTURES / f"interface_{commit}.json").read_text())
    for commit in ("c636167", "da23e1d")
}
SEEDED = json.loads((FIXTURES / "seeded_da23e1d.json").read_text())
STUDIES = ["study_v1", "study_v1_da23e1d"]
#: Defaults that were a fixed amount of work, and now follow the accuracy that is needed.
ADAPTIVE = {("drccmdp_gym.evaluate", "n_rollouts")}
#: Defaults that are now spelled None, which gives the released results.
SPELLED_NONE = {("epsilon", "0.1"), ("time_limit", "60.0"), ("progress", "False")}


@pytest.fixture(scope="module")
def signatures():
    return interface.signatures()


@pytest.mark.parametrize(
    ("commit", "name"), [(key, name) for key in RELEASES for name in RELEASES[key]["signatures"]]
)
def test_every_released_call_still_binds(commit, name, signatures):
    old, new = RELEASES[commit]["signatures"][name], signatures[name]
    positional = [each[0] for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert [each[0] for each in new[: len(positional)]] == positional
    added = {parameter: (kind, default) for parameter, kind, default in new}
    for parameter, kind, default in old:
        new_kind, new_default = added.pop(parameter)
        assert new_kind == kind
        if new_default == "None" and (parameter, default) in SPELLED_NONE:
            continue
        assert default in (None, new_default) or (name, parameter) in ADAPTIVE
    assert all(default is not None or kind.startswith("VAR") for kind, default in added.values())


def test_released_attributes_are_still_documented():
    attributes = interface.attributes()
    for name, old in RELEASES["da23e1d"]["attributes"].items():
        assert set(old) <= set(attributes[name]), name


@pytest.mark.parametrize("commit", RELEASES)
def test_released_flags_keep_their_defaults(commit):
    flags, old = interface.flags(), RELEASES[commit]["flags"]
    if flags["plan --time-limit"]["default"] == "None":
        flags["plan --time-limit"]["default"] = "60.0"
    assert {name: flags.get(name) for name in old} == old
    assert not [name for name in flags.keys() - old if flags[name]["required"]]


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_released_keys_and_columns_are_still_written():
    keys = interface.keys()
    for release in RELEASES.values():
        for name, old in release["keys"].items():
            assert set(old) <= set(keys[name]), name
            assert not name.endswith(".csv") or keys[name][: len(old)] == old


@pytest.mark.parametrize("name", SEEDED)
def test_a_seed_gives_the_released_numbers(name):
    compute, tolerance = seeded.CASES[name]
    np.testing.assert_allclose(seeded.flat(compute()), SEEDED[name], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", pickles.CASES)
def test_a_released_pickle_opens_and_works(name):
    stored = json.loads((FIXTURES / "pickles_da23e1d.json").read_text())[name]
    opened = pickle.loads(base64.b64decode(stored["pickle"]))
    use = pickles.CASES[name][1]
    np.testing.assert_allclose(seeded.flat(use(opened)), stored["gives"], rtol=1e-6)


@pytest.mark.parametrize(
    ("env_id", "time_limit"),
    [
        ("MachineReplacement-v0", 100),
        ("SkewedMachineReplacement-v0", 300),
        ("BusEngineReplacement-v0", 100_000),
        ("RandomRewardMDP-v0", 300),
    ],
)
def test_released_environments(env_id, time_limit):
    assert gym.spec(env_id).max_episode_steps == time_limit
    assert gym.spec(env_id).vector_entry_point


@pytest.mark.parametrize("file", ["plan_v1.json", "plan_v1_da23e1d.json"])
def test_a_plan_of_version_1_opens_whole(file):
    stored, opened = json.loads((FIXTURES / file).read_text()), load_plan(FIXTURES / file)
    assert stored["version"] == 1
    for name in ("policy", "occupancy", "value", "upper_bound", "status", "method", "seconds"):
        np.testing.assert_array_equal(getattr(opened, name), stored[name])


@pytest.mark.parametrize("study", STUDIES)
def test_a_released_study_opens_whole(study):
    folder = FIXTURES / study
    with pytest.warns(UserWarning, match="intervals .* are too narrow"):
        opened = load_study(folder)
    assert opened.manifest == json.loads((folder / "manifest.json").read_text())
    assert len(opened.failures) == 2
    for name in ("results", "summary"):
        stored, table = pd.read_csv(folder / f"{name}.csv"), getattr(opened, name)
        assert list(table) == list(stored)
        numbers = stored.select_dtypes("number").columns.drop("setting")
        np.testing.assert_allclose(table[numbers].astype(float), stored[numbers], rtol=1e-14)
        assert table.method.tolist() == stored.method.tolist()


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
@pytest.mark.filterwarnings("ignore:.* is from an earlier release")
@pytest.mark.parametrize("study", STUDIES)
def test_a_released_study_runs_again_in_its_folder_and_loses_no_cell(study, tmp_path):
    folder = shutil.copytree(FIXTURES / study, tmp_path / "study")
    old, cells = load_study(folder), {p: p.read_bytes() for p in folder.glob("cells/*.json")}
    new = run_study(old.manifest["study"], folder)
    assert len(cells) == 8
    for path, content in cells.items():
        assert path.read_bytes() == content or b"NoGuaranteeError" in content  # Those are retried.
    assert new.results.status.tolist() == old.results.status.tolist()
    planned = old.results.method != "a2c"
    np.testing.assert_allclose(
        new.results.promise[planned], old.results.promise[planned], rtol=1e-5
    )


@pytest.mark.parametrize("file", ["plan_v2.json", "plan_v2_da23e1d.json"])
def test_a_plan_of_version_2_opens_whole(file):
    stored, opened = json.loads((FIXTURES / file).read_text()), load_plan(FIXTURES / file)
    for name in ("policy", "occupancy", "value", "status", "method", "seconds", "notes"):
        np.testing.assert_array_equal(getattr(opened, name), stored[name])
    assert (stored["version"], opened.upper_bound) == (2, np.inf)
    assert opened.labels == (tuple(stored["states"]), tuple(stored["actions"]))


def test_the_changelogs_newest_version_is_that_of_both_packages():
    changelog = (Path(__file__).parents[2] / "CHANGELOG.md").read_text("utf-8")
    newest = next(line for line in changelog.splitlines() if re.match(r"## \d", line))
    assert newest[3:] == planners.__version__ == drccmdp_gym.__version__
