"""A study runs the user's code as it is on disk, and leaves the user's process alone."""

import importlib
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

from drccmdp_gym import run_study
from drccmdp_gym.experiments.study import fresh
from drccmdp_gym.experiments.workers import sources

pytestmark = [
    pytest.mark.usefixtures("no_report"),
    pytest.mark.filterwarnings("ignore:the study runs in a new process"),
]
MACHINE = {"env": "MachineReplacement-v0"}
#: The best mean return on FrozenLake. Without slipping it is 0.05 × 0.95⁵.
SLIPPERY, FIRM = 0.00902, 0.03869
LAKE = """import gymnasium as gym
from gymnasium.envs.toy_text import FrozenLakeEnv
from pond_settings import SLIPPERY

class Lake(FrozenLakeEnv):
    def __init__(self):
        super().__init__(is_slippery=SLIPPERY and {slippery})

gym.register("pond-v0", "pond:Lake")
"""
PLUGIN = """{top}

def method(mdp, samples, epsilon, rng):
    {inner}
    return [[1, 0]] * 10, {promise}
"""
#: Where a plug-in's promise comes from.
PLACES = {
    "top": ("from helper import LEVEL", "", "LEVEL"),
    "inner": ("", "from helper import LEVEL", "LEVEL"),
    "attribute": ("import helper", "", "getattr(helper, 'LEV' + 'EL')"),
}


def plugin(top="", inner="", promise=""):
    return PLUGIN.format(top=top, inner=inner, promise=promise)


def promises(study, folder, jobs=1):
    result = run_study({"seeds": 1, "n_draws": 50} | study, folder / "out", jobs=jobs)
    assert not result.failures
    return result.results.promise.tolist()


@pytest.fixture
def restart(monkeypatch):
    """Pretend that Python starts now. Files are dated by a clock that ticks every few ms."""

    def now():
        started = time.time()
        monkeypatch.setattr(sources, "_process_start", lambda: started)
        time.sleep(0.02)

    return now


class NewProcessError(Exception):
    pass


@pytest.fixture
def no_new_process(monkeypatch):
    def refuse(*_):
        raise NewProcessError

    monkeypatch.setattr(fresh, "run_in_processes", refuse)


@pytest.mark.slow
def test_a_new_python_gets_no_hook_and_dates_files_by_its_own_start(tmp_path):
    code = """
import pathlib, sys
pathlib.Path("after").touch()
import drccmdp_gym
from drccmdp_gym.experiments.workers.sources import may_be_edited
hooks = [getattr(each, "__module__", "") for each in sys.meta_path + sys.path_hooks]
print([x for x in hooks if x.startswith("drccmdp")], *map(may_be_edited, ["before", "after"]))
"""
    (tmp_path / "before").touch()
    time.sleep(0.05)
    # Python's own start takes a few ms, which is within the resolution of both clocks.
    command = [sys.executable, "-c", f"import time; time.sleep(0.05){code}"]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert shown.stdout == "[] False True\n"


def test_an_edit_that_no_date_shows_is_seen_in_the_contents(tmp_path, monkeypatch):
    """As on Windows, when an older file is copied over this one."""
    monkeypatch.setattr(sources, "_process_start", lambda: time.time() + 60)
    (file := tmp_path / "mine.py").write_text("LEVEL = 1")
    assert not sources.may_be_edited(str(file))
    file.write_text("LEVEL = 2")
    assert sources.may_be_edited(str(file))


@pytest.mark.usefixtures("no_new_process")
@pytest.mark.parametrize("listed_as", ["module", "file", "object"])
@pytest.mark.parametrize("place", PLACES)
def test_code_in_memory_runs_only_while_its_files_are_unedited(
    write, restart, tmp_path, listed_as, place
):
    write("helper", "LEVEL = 1")
    write("mine", plugin(*PLACES[place]))
    restart()
    importlib.import_module("helper")
    function = importlib.import_module("mine").method
    entry = {"module": "mine:method", "file": f"{tmp_path}/mine.py:method"}.get(listed_as, function)
    write("unrelated", "")
    importlib.import_module("unrelated")
    assert promises(MACHINE | {"methods": [entry]}, tmp_path) == [1]
    write("helper", "LEVEL = 2")
    with pytest.raises(NewProcessError):
        promises(MACHINE | {"methods": [entry]}, tmp_path)
    assert len(list(tmp_path.glob("out/cells/*.json"))) == 1


@pytest.mark.usefixtures("no_new_process")
def test_an_import_by_a_computed_name_may_be_of_any_edited_module(write, restart, tmp_path):
    write("mine", plugin("import importlib", "", "importlib.import_module('hel' + 'per').LEVEL"))
    restart()
    write("helper", "LEVEL = 1")
    importlib.import_module("helper")
    with pytest.raises(NewProcessError):
        promises(MACHINE | {"methods": [importlib.import_module("mine").method]}, tmp_path)


@pytest.mark.usefixtures("no_new_process")
def test_a_helper_in_a_bare_folder_is_tracked(write, restart, tmp_path):
    (tmp_path / "loose").mkdir()
    write("loose/consts", "K = 1")
    write("mine", plugin("import loose.consts", "", "loose.consts.K"))
    restart()
    study = MACHINE | {"methods": [importlib.import_module("mine").method]}
    try:
        assert promises(study, tmp_path) == [1]
        write("loose/consts", "K = 2")
        with pytest.raises(NewProcessError):
            promises(study, tmp_path)
    finally:
        del sys.modules["loose"], sys.modules["loose.consts"]


@pytest.mark.slow
def test_edited_plug_ins_run_as_on_disk_and_nothing_is_reloaded(write, tmp_path):
    def edit(level):
        write("helper", f"LEVEL = {level}")
        write("mine", plugin("from helper import LEVEL", "", f"10 * LEVEL + {level}"))

    edit(1)
    mine = importlib.import_module("mine")
    study = MACHINE | {"methods": ["mine:method", f"{tmp_path}/mine.py:method", mine.method]}
    for level, jobs in ((2, 1), (3, 2)):
        edit(level)
        with pytest.warns(UserWarning, match="new process, which imports helper, mine as on disk"):
            assert promises(study, tmp_path, jobs) == [11 * level] * 3
    assert sys.modules["mine"].method(*[None] * 4)[1] == 11


@pytest.mark.slow
@pytest.mark.parametrize(("env", "edited"), [("pond:pond-v0", "pond"), ("pond-v0", "settings")])
def test_an_environment_edited_after_its_import(write, restart, tmp_path, env, edited):
    write("pond_settings", "SLIPPERY = 1")
    write("pond", LAKE.format(slippery=1))
    restart()
    importlib.import_module("pond")
    study = {"env": env, "methods": ["expectation"]}
    assert promises(study, tmp_path) == pytest.approx([SLIPPERY], abs=1e-5)
    if edited == "pond":
        write("pond", LAKE.format(slippery=0))
    else:
        write("pond_settings", "SLIPPERY = 0")
    assert promises(study, tmp_path) == pytest.approx([FIRM], abs=1e-5)


@pytest.mark.slow
def test_a_registration_is_read_from_its_module_or_else_from_the_caller(write, register, tmp_path):
    source = "import gymnasium as gym\nfrom gymnasium.envs.toy_text import FrozenLakeEnv\n"
    source += "gym.register('pond-v0', lambda: FrozenLakeEnv(is_slippery={}))"
    write("pond", source.format(1))
    importlib.import_module("pond")
    write("pond", source.format(0))
    study = {"env": "pond-v0", "methods": ["expectation"]}
    assert promises(study, tmp_path) == pytest.approx([FIRM], abs=1e-5)

    name = "FrozenLake8x8-v1"
    del gym.registry[name]
    register(name, FrozenLakeEnv, kwargs={"is_slippery": False})
    write("mine", "def method(mdp, *_): return [[1, 0, 0, 0]] * mdp.n_states")
    study = {"env": name, "methods": ["expectation", "mine:method"]}
    assert promises(study, tmp_path)[0] == pytest.approx(FIRM, abs=1e-5)


@pytest.mark.slow
def test_a_closure_from_before_an_edit_is_refused(write, tmp_path):
    source = "def make(): return lambda mdp, *_: ([[1, 0]] * 10, {})"
    write("maker", source.format(1))
    study = MACHINE | {"methods": [importlib.import_module("maker").make()]}
    assert promises(study, tmp_path) == [1]
    write("maker", source.format(2))
    with pytest.raises(ValueError, match=r"from before .*maker\.py was edited"):
        promises(study, tmp_path)


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_global_that_is_set_at_run_time_counts(write, restart, tmp_path, jobs):
    write("tuned", plugin("LEVEL = 1", "", "LEVEL"))
    restart()
    tuned, study = importlib.import_module("tuned"), MACHINE | {"methods": ["tuned:method"]}
    assert promises(study, tmp_path) == [1]
    tuned.LEVEL = 7
    assert promises(study, tmp_path, jobs) == [7]


@pytest.mark.slow
def test_modules_beside_a_study_are_found_and_leave_no_trace(tmp_path):
    files = {
        "pond.py": LAKE.format(slippery=1),
        "pond_settings.py": "SLIPPERY = 0",
        "mine.py": "def method(mdp, *_):\n  import helper\n  return [[1, 0, 0, 0]] * 17, helper.K",
        "helper.py": "K = 5",
        "s.toml": 'env = "pond:pond-v0"\nmethods = ["expectation", "mine:method"]\nseeds = 1',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    path, registry = list(sys.path), dict(gym.registry)
    result = run_study(tmp_path / "s.toml", tmp_path / "out")
    assert result.results.promise.tolist() == pytest.approx([FIRM, 5], abs=1e-5)
    assert (sys.path, gym.registry) == (path, registry)
    assert not sys.modules.keys() & {Path(name).stem for name in files}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_of_a_pool_imports_but_never_runs_its_parents_old_code(tmp_path):
    code = """
import multiprocessing, pathlib, time
import old
import drccmdp_gym.reports.study
drccmdp_gym.reports.study.report_files = lambda *_: {}
pathlib.Path("old.py").write_text(pathlib.Path("new.py").read_text())
time.sleep(0.05)

def run(name):
    study = {"env": "MachineReplacement-v0", "methods": [name], "seeds": 1, "n_draws": 9}
    try:
        return drccmdp_gym.run_study(study, "out").results.promise[0]
    except ValueError as error:
        return error

with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map(run, ["new:method", "old:method"]))
"""
    (tmp_path / "old.py").write_text(plugin(promise=1))
    (tmp_path / "new.py").write_text(plugin(promise=2))
    time.sleep(0.05)
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert shown.startswith("2.0 your code has been written since Python started")


def test_a_module_that_hides_the_one_beside_the_study_is_pointed_out(write, restart, tmp_path):
    write("mine", plugin(promise=1))
    restart()
    importlib.import_module("mine")
    (folder := tmp_path / "study").mkdir()
    (folder / "mine.py").write_text(plugin(promise=2))
    (folder / "s.toml").write_text(
        'env = "MachineReplacement-v0"\nmethods = ["mine:method"]\nseeds = 1'
    )
    with pytest.warns(UserWarning, match=r"which Python finds before .*study.mine\.py"):
        run_study(folder / "s.toml", folder / "out")
