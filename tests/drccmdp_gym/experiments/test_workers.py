"""What a worker refuses to run, and what it sends back."""

import importlib
import logging
import sys
import warnings

import pytest

from drccmdp_gym.experiments.progress import Listener
from drccmdp_gym.experiments.study.cells import tasks_of
from drccmdp_gym.experiments.study.definition import StudyFile
from drccmdp_gym.experiments.workers import serialization, software, sources
from drccmdp_gym.experiments.workers.executors import run_pickled
from drccmdp_gym.experiments.workers.processes import run_in_processes
from drccmdp_gym.experiments.workers.serialization import CodeVersion, dumps


def outcome_of(method, versions=None, modules=None):
    study = {"env": "MachineReplacement-v0", "methods": [method], "n_draws": 50}
    study = StudyFile.read(study).load()
    version = CodeVersion(software.installed() | (versions or {}), modules or {})
    return run_pickled(version, dumps(tasks_of(study)[0]), dumps(study.instance))


def test_a_worker_with_other_software_refuses():
    assert outcome_of("gaussian").results[0].promise == pytest.approx(17.549362)
    assert "drccmdp-gym source" in outcome_of("gaussian", {"source": "other"}).error
    assert "numpy" in outcome_of("gaussian", {"numpy": "1.0"}).error
    major, minor = sys.version_info[:2]
    assert "runs python" in outcome_of("gaussian", {"python": f"{major}.{minor + 1}.0"}).error
    assert outcome_of("gaussian", {"python": f"{major}.{minor}.99"}).results


def test_a_lasting_worker_refuses_once_its_import_is_old(write, tmp_path, monkeypatch):
    def method(mdp, *_):
        return [[1, 0]] * 10, importlib.import_module("hel" + "per").LEVEL

    def run():
        return outcome_of(method, modules={"helper": sources.digest(tmp_path / "helper.py")})

    monkeypatch.setattr(serialization, "_imported", {})
    write("helper", "LEVEL = 1")
    assert [run().results[0].promise for _ in range(2)] == [1, 1]
    write("helper", "LEVEL = 2")
    assert "another version of helper" in run().error
    # Nor can it vouch for a recent file that something other than a task has imported.
    serialization._imported.clear()
    assert "another version of helper" in run().error


def test_an_error_that_cannot_be_unpickled_leaves_as_text():
    def method(*_):
        class OddError(Exception):
            def __init__(self, first, second):
                super().__init__(first + second)

        raise OddError("bo", "om")

    failure = outcome_of(method)
    assert (failure.error, failure.exception) == ("OddError: boom", None)


@pytest.mark.slow
def test_progress_warnings_and_log_records_reach_the_caller(caplog):
    def call(report):
        report(1, 2)
        warnings.warn("careful", RuntimeWarning, stacklevel=1)
        logging.getLogger("planners.solver").info("gap %d", 3)
        logging.getLogger("planners.solver").debug("too fine")
        return 7

    listener, heard = Listener(), []
    listener.progress = lambda *message: heard.append(message)
    with caplog.at_level("INFO", "planners"), pytest.warns(RuntimeWarning, match="careful"):
        assert list(run_in_processes({"a": call}, 2, listener)) == [("a", 7)]
    assert (heard, caplog.messages) == ([("a", 1, 2)], ["gap 3"])
