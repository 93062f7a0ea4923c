import io
import logging
import sys

import pytest

from drccmdp_gym.cli import main, plan

LOGGERS = [logging.getLogger(name) for name in ("planners", "drccmdp_gym")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare --methods pppo", "did you mean 'ppo'"),
        ("compare --epsilon 2", "epsilon"),
        ("compare --epsilon x", "epsilon"),
        ("compare --rewards cauchy", "student-t"),
        ("compare --env Nope-v0", "SkewedMachineReplacement-v0"),
        ("compare --env CartPole-v1", "no transition table"),
        ("compare --env RandomRewardMDP-v0", "needs mdp="),
        ("compare --env-option n_state=3", "did you mean 'n_states'"),
        ("compare --timesteps 0", "at least 1"),
        ("compare --plot nowhere/a.png", "does not exist"),
        ("compare --plot a.doc", "figure format"),
        ("compare --plot a.pgf", "figure format"),
        ("compare --rewards normal", "did you mean 'gaussian'"),
        ("compare --methods variation --epsilon 0.001", "no finite promise"),
        ("compare --methods gaussian --radius 1", "has the option radius"),
        ("plan --env MachineReplacement-v0 --ambiguity variation --radius 1", "radius below 0.2"),
        ("plan --env MachineReplacement-v0 --radius 1", "option 'radius'"),
        ("plan --mdp missing.csv --discount 0.9", "missing.csv: No such file"),
        ("plan --mdp missing.csv", "--discount"),
        ("plan --env FrozenLake-v1 --horizon 2.5", "whole number of at least 1"),
        ("plan --env FrozenLake-v1 --discount 1", "Give a horizon"),
        ("plan --env FrozenLake-v1 --discount 1 --normalize", "normalize=True divides"),
        ("plan --env FrozenLake-v1 --horizon 99999999999", "is too long"),
        ("compare --horizon 100000000", "the limit is 1,000,000"),
        ("compare --env-option n_states=100000000", "over the limit"),
        ("plan --log missing.csv --discount 0.9 --n-states 100000000", "over the limit"),
        ("plan --env FrozenLake-v1 --horizon 5 --env-option horizon=6", "given twice"),
        ("plan --env FrozenLake-v1 --plot a.doc", "figure format"),
        ("plan --log missing.csv --discount 1", "from a log needs a horizon"),
        ("study missing.toml --out x", "missing.toml"),
        ("", "command"),
    ],
)
def test_bad_input_is_one_line(cli, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_name_that_the_output_cannot_encode_is_escaped(tmp_path, monkeypatch):
    path = tmp_path / "mdp.csv"
    path.write_text("state,action,next_state,probability,reward\n良,é,良,1,2\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["plan", "--mdp", str(path), "--discount", "0.9"]) == 0
    assert rb"\u826f" in sys.stdout.buffer.getvalue()
    assert sys.stdout.errors == "strict"


def test_verbose_shows_both_loggers_and_leaves_them_as_they_were(cli, monkeypatch):
    def run(arguments):
        for logger in LOGGERS:
            logger.getChild("part").info("from %s", logger.name)
        raise ValueError("stop")

    monkeypatch.setattr(plan, "run", run)
    before = [(logger.level, list(logger.handlers)) for logger in LOGGERS]
    status, out, err = cli("plan", "--env", "MachineReplacement-v0", "--verbose")
    assert (status, out) == (2, "")
    assert "planners.part: from planners" in err
    assert "drccmdp_gym.part: from drccmdp_gym" in err
    assert [(logger.level, logger.handlers) for logger in LOGGERS] == before
    assert cli("plan", "--env", "MachineReplacement-v0")[2] == "drccmdp: error: stop\n"


def test_verbose_compare_names_each_task(cli):
    err = cli("compare", "--methods", "kl", "--n-draws", 10, "--verbose")[2]
    assert "running kl, epsilon 0.1, seed 0" in err


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_verbose_study_shows_what_its_workers_log(cli, tmp_path):
    (tmp_path / "s.toml").write_text('env = "MachineReplacement-v0"\nmethods = ["kl"]\nseeds = 2')
    err = cli("study", tmp_path / "s.toml", "--out", tmp_path, "--jobs", 2, "--verbose")[2]
    assert [err.count(f"running kl, epsilon 0.1, seed {seed}") for seed in (0, 1)] == [1, 1]
