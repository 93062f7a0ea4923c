"""A comparison or a study says what it assumes, and what it leaves out."""

import json

import gymnasium as gym
import pytest

from drccmdp_gym import RandomWeights, compare, run_study
from drccmdp_gym.experiments.assumptions import time_limit_note

ID = "MachineReplacement-v0"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, ""),
        ({"horizon": 400}, ""),
        ({"horizon": 5, "max_episode_steps": 5}, ""),
        ({"max_episode_steps": 5000}, ""),
        ({"horizon": 5, "max_episode_steps": 3}, "scored over the horizon of 5"),
        ({"max_episode_steps": 3}, "scored over episodes of any length"),
    ],
)
def test_only_a_time_limit_that_would_change_the_return_is_named(options, said):
    note = time_limit_note(gym.make(ID, **options))
    assert said in note if said else not note


def test_with_no_table_a_time_limit_is_applied():
    pole = gym.make("CartPole-v1", max_episode_steps=3)
    assert not time_limit_note(RandomWeights(pole, 1))
    assert "later steps earn nothing" in time_limit_note(RandomWeights(pole, 1, horizon=5))


@pytest.mark.usefixtures("no_report")
def test_a_short_time_limit_reaches_the_user(cli, tmp_path):
    options = {"horizon": 5, "max_episode_steps": 3}
    with pytest.warns(UserWarning, match="time limit of 3 steps"):
        compare(gym.make(ID, **options), ["kl"], n_draws=9)
    study = {"env": ID, "env_options": options, "methods": ["kl"], "seeds": 1, "n_draws": 9}
    with pytest.warns(UserWarning, match="time limit of 3 steps"):
        assert "time limit of 3 steps" in run_study(study, tmp_path).manifest["notes"][0]
    flags = ["--horizon", 5, "--env-option", "max_episode_steps=3", "--n-draws", 9]
    assert "time limit of 3 steps" in cli("compare", "--methods", "kl", *flags)[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the MDP's table has rewards")
def test_samples_in_place_of_a_files_rewards_and_a_function_that_was_asked(
    cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("drccmdp_gym.reports.study.FIGURES", ())
    mdp, samples = tmp_path / "mdp.csv", tmp_path / "samples.csv"
    rows = "0,0,0,0.5,1\n0,0,1,0.5,-3\n1,0,0,1,2\n"
    mdp.write_text(f"state,action,next_state,probability,reward\n{rows}")
    samples.write_text("".join(f"{n % 3}.5,{n % 4}.5\n" for n in range(20)))
    flags = ["--mdp", mdp, "--samples", samples, "--discount", 0.5, "--methods", "kl"]
    assert "In a single episode" in json.loads(cli("compare", "--json", *flags)[1])["notes"][0]
    assert "In a single episode" in cli("compare", *flags)[1]
    study = {"mdp": mdp, "samples": samples, "discount": 0.5, "seeds": 2}
    run_study(study | {"methods": ["mine"], "options": {"mine": {"method": lambda _: 0}}}, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (page.count("In a single episode"), page.count("<li>mine: ")) == (1, 1)
