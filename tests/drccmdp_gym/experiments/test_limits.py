"""Oversize input is refused before any work, with the limit."""

import pytest

from drccmdp_gym import compare, run_study

ID, HUGE = "MachineReplacement-v0", 10**12
THOUSAND = [n / 2000 for n in range(1, 1001)]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"seeds": HUGE}, "seeds"),
        ({"seeds": range(HUGE)}, "seeds"),
        ({"n_draws": HUGE}, "n_draws"),
        ({"n_samples": [50, 20_000_000]}, "n_samples"),
        ({"timesteps": HUGE}, "timesteps"),
        ({"timesteps": 10**9, "from_log": True}, "for a log"),
        ({"methods": ["ppo"], "options": {"ppo": {"n_envs": HUGE}}}, "n_envs"),
        ({"options": {"kl": dict.fromkeys(["radius", "time_limit", "df"], THOUSAND)}}, "options"),
        ({"epsilons": THOUSAND, "n_samples": range(2, 100)}, "epsilons . tests is"),
        ({"epsilons": THOUSAND, "seeds": 2000}, "tests . seeds is"),
    ],
)
def test_a_study(tmp_path, change, name):
    with pytest.raises(ValueError, match=f"{name}.* the limit of"):
        run_study({"env": ID, "methods": ["kl"]} | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["n_draws", "n_samples", "timesteps", "jobs"])
def test_a_comparison_and_its_command(cli, name):
    with pytest.raises(ValueError, match=f"{name} is .* over the limit of"):
        compare(ID, ["kl"], **{name: HUGE})
    status, _, error = cli("compare", "--methods", "kl", f"--{name.replace('_', '-')}", HUGE)
    assert (status, error.count("\n"), "over the limit" in error) == (2, 1, True)


def test_jobs_and_methods(tmp_path):
    with pytest.raises(ValueError, match=r"jobs is .* over the limit of"):
        run_study({"env": ID, "methods": ["kl"]}, tmp_path, jobs=100_000)
    with pytest.raises(ValueError, match=r"methods is .* over the limit of"):
        compare(ID, ["kl"] * 100_000)
