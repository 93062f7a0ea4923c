"""A study's result is what a fresh, single process would give now, or the study refuses."""

import json
import random
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

from drccmdp_gym import RandomRewards, evaluate, run_study
from drccmdp_gym.experiments.study.cells import tasks_of
from drccmdp_gym.experiments.study.definition import StudyFile
from drccmdp_gym.experiments.study.keys import keyed
from drccmdp_gym.experiments.workers import software
from planners import Gaussian, plan

pytestmark = [
    pytest.mark.usefixtures("no_report"),
    pytest.mark.filterwarnings("ignore:.*Overriding environment"),
]
QUICK = {"seeds": 2, "n_draws": 50}
SLIPPERY, FIRM = 0.00902, 0.03869


def promises(study, folder, jobs=1):
    result = run_study(QUICK | study, folder / "out", jobs=jobs)
    assert not result.failures
    return result.results.promise.tolist()


@pytest.mark.slow
def test_workers_follow_a_new_registration(register, tmp_path):
    for slippery, value in ((True, SLIPPERY), (False, FIRM)):
        register("Lake-v0", FrozenLakeEnv, kwargs={"is_slippery": slippery})
        found = promises({"env": "Lake-v0", "methods": ["expectation"]}, tmp_path, jobs=2)
        assert found == pytest.approx([value] * 2, abs=1e-5)


OBJECTS = """
import dataclasses, functools, sys
import numpy as np
from scipy import stats
import drccmdp_gym as d, planners
from drccmdp_gym.reports import study as report
report.report_files = lambda *_: {}

@dataclasses.dataclass
class Noise:
    scale: float
    @functools.cached_property
    def table(self): return np.full(2, self.scale)
    def sample(self, n, rng): return rng.normal(0, self.table, (n, 2))

def method(mdp, samples, epsilon, rng, keys):
    return [[len({"a", "b"} & keys) / 2, 0]]

rewards = d.Mixture([Noise(float(sys.argv[1])), stats.norm(0, 1), stats.Normal()])
options = {"mdp": planners.MDP(np.ones((1, 2, 1)), 0.9), "rewards": rewards}
methods = ["cvar", functools.partial(method, keys={"a", "b", "c"}), "a2c"]
study = {"env": "RandomRewardMDP-v0", "env_options": options, "methods": methods}
study |= {"seeds": 1, "n_draws": 50, "n_samples": [20], "timesteps": 64}
study["options"] = {"a2c": {"learning_rate": lambda _: 0.01}}
for _ in range(2):
    assert not d.run_study(study, "out").failures
"""


@pytest.mark.slow
def test_an_unchanged_study_of_objects_adds_no_cells(tmp_path):
    counts = []
    for scale in ("1", "1", "2"):
        subprocess.run([sys.executable, "-c", OBJECTS, scale], cwd=tmp_path, check=True)
        counts.append(len(list(tmp_path.glob("out/cells/*.json"))))
    assert counts == [3, 3, 6]


class Redrawn(FrozenLakeEnv, gym.utils.EzPickle):
    """Copying or pickling it would draw another map."""

    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        super().__init__(map_name=None, is_slippery=False)

    def step(self, action):
        assert self.desc.tobytes() == self.first_map, "another map"
        return super().step(action)


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_random_instance_is_planned_trained_and_scored_as_one(register, tmp_path, jobs):
    def make():
        env = Redrawn()
        env.first_map = env.desc.tobytes()
        return env

    register("Redrawn-v0", make, max_episode_steps=50)
    study = {"env": "Redrawn-v0", "env_options": {"covariance": 1e-8}, "timesteps": 2}
    # A step for each point of the learning curve, at each of which the table is checked anew.
    study["options"] = {"a2c": {"n_steps": 2}}
    with pytest.warns(UserWarning, match="another instance each time"):
        found = run_study(
            QUICK | study | {"methods": ["known-moments", "a2c"]}, tmp_path, jobs=jobs
        )
    assert not found.failures
    assert found.results.satisfaction[:2].min() > 0.9


def test_a_registered_wrapper_keeps_its_settings(register, tmp_path):
    register("Noisy-v0", lambda: RandomRewards(gym.make("FrozenLake-v1"), 0.5, covariance=4))
    env = RandomRewards(gym.make("FrozenLake-v1"), 0.5, covariance=4)
    right = plan(env.mdp, Gaussian(env.rewards.mean, env.rewards.covariance)).value
    study = {"env": "Noisy-v0", "methods": ["gaussian"]}
    assert promises(study, tmp_path) == pytest.approx([right] * 2)
    assert (
        len(promises(study | {"methods": ["a2c"], "n_samples": [5], "timesteps": 64}, tmp_path))
        == 2
    )
    with pytest.raises(ValueError, match="leave out discount"):
        promises(study | {"env_options": {"discount": 0.9}}, tmp_path)


def test_an_edit_to_this_package_asks_for_a_restart(monkeypatch, tmp_path):
    monkeypatch.setattr(software, "_IMPORTED_SOURCE", "as it was")
    with pytest.raises(ValueError, match="restart Python"):
        promises({"env": "MachineReplacement-v0", "methods": ["gaussian"]}, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("n_samples", [None, 40])
def test_compare_is_one_seed_of_a_study(cli, tmp_path, skewed, n_samples):
    methods = ["kl", "cvar", "a2c"]
    study = {"env": skewed.spec.id, "methods": methods, "seeds": [3], "n_draws": 900}
    study |= {"timesteps": 2000, "n_samples": n_samples, "ambiguity": "gaussian"}
    cells = run_study(study, tmp_path).results.set_index("method")
    flags = ["--seed", 3, "--n-draws", 900, "--timesteps", 2000, "--ambiguity", "gaussian"]
    flags += ["--n-samples", n_samples] if n_samples else []
    out = cli(
        "compare",
        "--json",
        "--env",
        skewed.spec.id,
        "--evaluation",
        "exact",
        *flags,
        "--methods",
        *methods,
    )[1]
    for row in json.loads(out)["rows"]:
        cell, is_planner = cells.loc[row["method"]], row["method"] != "a2c"
        shared = ["mean", "quantile", "cvar", "certified_guarantee"]
        shared += ["promise", "satisfaction"] if is_planner else ["sample_quantile"]
        assert [row[key] for key in shared] == pytest.approx(cell[shared].tolist(), rel=1e-9)
        alone = evaluate(row["policy"], skewed, 0, n_draws=900, method="exact", seed=3)
        assert alone.quantile == pytest.approx(cell["quantile"])
    assert (row["promise"], cell.promise) == (row["certified_guarantee"], cell.sample_quantile)


def test_a_plug_in_with_state_or_global_randomness(tmp_path):
    calls = []

    def method(mdp, *_):
        calls.append(1)
        return np.full(mdp.shape, 0.5), random.random()

    study = {"env": "MachineReplacement-v0", "methods": [method]}
    with pytest.warns(UserWarning, match="method keeps state"):
        first, again = (promises(study, tmp_path / name) for name in "ab")
    assert first == again != first[::-1]


def test_every_input_is_in_the_key(tmp_path):
    plugin = tmp_path / "mine.py"
    base = QUICK | {"env": "SkewedMachineReplacement-v0", "methods": [f"{plugin}:run"]}

    def key(code="pass", **change):
        plugin.write_text(f"def run(mdp, samples, epsilon, rng, k=0): {code}")
        study = StudyFile.read(base | change).load()
        return next(iter(keyed(tasks_of(study), study.instance)[0]))

    changes = [{}, {"code": "return 1"}, {"env": "MachineReplacement-v0"}, {"epsilons": [0.2]}]
    changes += [{"n_samples": [9]}, {"seeds": [5]}, {"n_draws": 9}, {"tests": {"t": {"shift": 1}}}]
    changes += [{"env_options": {"discount": 0.5}}, {"options": {f"{plugin}:run": {"k": 1}}}]
    changes += [{"ambiguity": "kl"}, {"ambiguity": "kl", "ambiguity_options": {"radius": 1}}]
    assert len({key(**change) for change in changes}) == len(changes)
    assert key() == key()
    assert key() == key(methods=["label"], options={"label": {"method": f"{plugin}:run"}})
