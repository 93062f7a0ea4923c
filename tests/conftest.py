import os
from unittest import mock

# Test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import gymnasium as gym
import pytest
from hypothesis import settings

from drccmdp_gym.cli import main
from drccmdp_gym.experiments.study import runner

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def machine():
    return gym.make("MachineReplacement-v0")


@pytest.fixture
def skewed():
    return gym.make("SkewedMachineReplacement-v0")


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than most studies here. The runner takes this to a new process too."""

    class Runner(runner.Runner):
        def run(self, *arguments):
            with mock.patch("drccmdp_gym.reports.study.report_files", return_value={}):
                super().run(*arguments)

    monkeypatch.setattr(runner, "Runner", Runner)


@pytest.fixture
def cli(capsys):
    """Run the command in this process: (exit status, standard output, standard error)."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit_:
            status = exit_.code
        return status, *capsys.readouterr()

    return run
