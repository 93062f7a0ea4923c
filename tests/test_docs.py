"""The manual and the examples are run, not just read."""

import doctest
import functools
import inspect
import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import drccmdp_gym
import planners
from drccmdp_gym.evaluation.simulated import Simulated
from drccmdp_gym.evaluation.stepped import Stepped
from drccmdp_gym.experiments.study import definition
from planners.ambiguity.registry import NAMED_SETS
from tests import sepsis

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
EXPECTED = {
    "step_loop.py": "normalised return 15.12",
    "plan_and_evaluate.py": "KnownMoments promised -81.45 with probability 95%, and kept it on 99.",
    "compare_baseline.py": "planner promises -81.45",
    "outside_environment.py": "planned -12.248, earned -12.248",
    "own_agent.py": "is exact, and held on 99.",
    "bus_engines.py": "KnownMoments: replace from state 64, promising -0.321020",
    "from_prices.py": "robust: promises 73.19 a day",
    "fruit_tree.py": "robust-ppo can promise",
    "from_log.py": "and the best is 18.40",
    "two_promises.py": "saved two-promises.png",
    "icu_sepsis.py": f"best mean     {sepsis.OPTIMUM:.6f}",
    "safe_lake.py": "saved safe-lake.png",
    "frontier.py": "saved frontier.png",
    "from_csv.py": "worn {'run': 0.0, 'service': 1.0}",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [str(sepsis.write(tmp_path))] if example.name == "icu_sepsis.py" else []
    monkeypatch.setattr(sys, "argv", [example.name, *files])
    runpy.run_path(str(example), run_name="__main__")
    expected = EXPECTED.get(example.name) or blocks(ROOT / "docs/paper.md", "text")[0]
    assert expected in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path, monkeypatch):
    """The blocks hold their own assertions."""
    monkeypatch.setattr(Stepped, "budget", 40_000)
    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec", dont_inherit=True), {})


@pytest.mark.slow
def test_documented_commands(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Simulated, "budget", 100_000)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    script = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^(?:drccmdp|\./run) ((?:compare|plan)\b.*)", script, re.MULTILINE)
    assert len(commands) >= 4
    for command in commands:
        quick = ["--timesteps", 100, "--n-draws", 50] if command.startswith("compare") else []
        status, _, errors = cli(*shlex.split(command, comments=True), *quick)
        assert status == 0, errors


def test_study_files_are_valid(monkeypatch):
    monkeypatch.chdir(ROOT)
    studies = [
        *ROOT.glob("examples/*.toml"),
        *map(tomllib.loads, blocks(ROOT / "docs/studies.md", "toml")),
    ]
    assert [len(definition.StudyFile.read(study).load().methods) for study in studies] == [
        13,
        13,
        13,
        6,
        2,
    ]


NAMES = {name: getattr(x, name) for x in (planners, drccmdp_gym) for name in x.__all__}
METHODS = [
    "ConeSet.from_samples",
    "Constraint.level",
    "ConeSet.harmful_step",
    "Expectation.from_samples",
    "FactorCovariance.toarray",
    "MDP.feature_expectations",
    "MDP.from_mdptoolbox",
    "MDP.from_quantecon",
    "MDP.mean_rewards",
    "MDP.occupancy",
    "MDP.with_move_rewards",
    "PolicyAgent.predict",
    "Wasserstein.from_samples",
]
#: The arguments that are arrays wherever they appear.
ARRAYS = {"mean", "covariance", "samples", "policy", "transitions", "available", "known_rewards"}


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("name", [*NAMES, *METHODS])
def test_help_has_every_argument_and_an_example_that_runs(name, tmp_path, monkeypatch):
    member = functools.reduce(getattr, name.split(".")[1:], NAMES[name.split(".")[0]])
    text = inspect.cleandoc(member.__doc__)
    arguments = [] if name.endswith("Error") else inspect.signature(member).parameters
    for argument in set(arguments) - {"self"}:
        entry = re.search(rf"^    \**{argument}: (.+(?:\n        .+)*)", text, re.MULTILINE)
        assert entry, argument
        is_array = argument in ARRAYS and name != "Evaluation"
        assert not is_array or re.search(r"\([SAHk]", entry[1]), f"{argument} has no shape"

    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, NAMES | {"gym": gym, "np": np}, name, "", 0)
    complaints = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=complaints.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(complaints)


def test_the_table_of_kappas():
    page = (ROOT / "docs/choosing-a-set.md").read_text("utf-8")
    rows = re.findall(r"\| `([a-z0-9-]+)` \|.*\| ([\d.]+) \|$", page, re.MULTILINE)
    assert len(rows) == 10
    for name, kappa in rows:
        assert NAMED_SETS[name].from_moments([1], [1]).kappa(0.1) == pytest.approx(
            float(kappa), abs=0.005
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
