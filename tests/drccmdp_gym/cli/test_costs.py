import json

import pytest

from drccmdp_gym import load_plan

# One state. Arm 0 pays 5 and costs 1 or 3; arm 1 pays 3 and is free.
FILES = {
    "mdp": "state,action,next_state,probability,reward\n0,0,0,1,5\n0,1,0,1,3\n",
    "samples": "1,3\n9,3\n" * 20,
    "cost-samples": "draw,state,action,cost\n0,0,0,1\n0,0,1,0\n1,0,0,3\n1,0,1,0\n",
}


@pytest.fixture
def flags(tmp_path):
    def given(*names):
        words = ["--discount", 0.5]
        for name in ("mdp", *names):
            (tmp_path / f"{name}.csv").write_text(FILES[name])
            words += [f"--{name}", tmp_path / f"{name}.csv"]
        return words

    return given


@pytest.mark.parametrize(("name", "share"), [("expectation", 1 / 2), ("cvar", 1 / 3)])
def test_a_budget(name, share, cli, flags, tmp_path):
    budget = ["--budget", 1, "--cost-ambiguity", name, "--cost-epsilon", 0.5]
    status, text, _ = cli("plan", *flags("cost-samples"), *budget, "--out", tmp_path / "plan.json")
    saved = load_plan(tmp_path / "plan.json")
    assert status == 0
    assert saved.policy[0, 0] == pytest.approx(share, abs=1e-5)
    assert saved.constraints[0].shadow_price == pytest.approx(2 * share, rel=1e-3)
    assert "cost: at most 1" in text
    assert f"cost_ambiguity {name}" in text


def test_a_floor_on_the_mean(cli, flags):
    _, text, _ = cli("plan", *flags("samples"), "--ambiguity", "cvar", "--min-mean", 4.5, "--json")
    assert json.loads(text)["policy"][0] == pytest.approx([0.75, 0.25], abs=1e-5)


def test_an_option_goes_to_the_set_that_has_it(cli, flags):
    budget = ["--budget", 1, "--cost-ambiguity", "kl", "--radius", 0.2]
    _, text, _ = cli("plan", *flags("cost-samples"), *budget, "--json")
    assert json.loads(text)["settings"]["cost_radius"] == 0.2


def test_compare_says_who_kept_the_budget(cli, flags):
    methods = ["--methods", "expectation", "wasserstein", "--epsilon", 0.4]
    status, text, _ = cli("compare", *flags("samples", "cost-samples"), "--budget", 4, *methods)
    assert status == 0
    text = " ".join(text.split())
    assert text.startswith("The budget of 4 held for expectation and wasserstein.")
    assert "Not given the budget" not in text
    assert "none held out" in text


@pytest.mark.parametrize(
    ("command", "files", "more", "message"),
    [
        ("plan", [], "--budget 1", "needs --cost-samples"),
        ("plan", ["cost-samples"], "", "needs --budget"),
        ("plan", ["cost-samples"], "--budget -1", "The best limit that can be kept"),
        ("plan", ["samples"], "--min-mean 4 --calibrate", "does not go with --calibrate"),
        ("compare", ["samples"], "--budget 1", "reports none"),
        ("compare", ["samples", "cost-samples"], "", "needs --budget"),
    ],
)
def test_refusals(command, files, more, message, cli, flags):
    status, _, errors = cli(command, *flags(*files), *more.split())
    assert status != 0
    assert message in errors
