"""A set that is defined outside the package, in comparisons and studies."""

import json
import subprocess
import sys

import numpy as np
import pytest

from drccmdp_gym import compare, run_study
from planners import AmbiguitySet, ConeSet, KnownMoments
from tests.planners.ambiguity.test_own_sets import Scenarios

#: At ε = 1/8 its κ is 2, which is that of known moments at ε = 1/5.
SOURCE = """
from dataclasses import dataclass
import numpy as np
from planners import Atoms, ConeSet

@dataclass(frozen=True, eq=False)
class Symmetric(ConeSet):
    width: float = 1.0

    def kappa(self, epsilon):
        return self.width * (2 * epsilon) ** -0.5

    def worst_distribution(self, totals, epsilon):
        points = self.mean + np.outer([1, 0, -1], self.kappa(epsilon) * self.harmful_step(totals))
        return Atoms(points, np.array([epsilon, 1 - 2 * epsilon, epsilon]))
"""
QUICK = {"epsilon": 0.125, "n_draws": 200, "evaluation": "exact"}


@pytest.fixture(scope="module")
def symmetric():
    namespace = {"__name__": "__main__"}
    exec(SOURCE, namespace)
    return namespace["Symmetric"]


def moments_promise(env, epsilon, **options):
    return compare(env, ["known-moments"], **QUICK | {"epsilon": epsilon}, **options).promise[0]


@pytest.mark.parametrize("n_samples", [None, 30])
def test_a_class_is_built_from_the_training_data(machine, symmetric, n_samples):
    table = compare(machine, [symmetric], n_samples=n_samples, **QUICK)
    assert (table.method[0], table.status[0]) == ("Symmetric", "optimal")
    assert table.promise[0] == pytest.approx(moments_promise(machine, 0.2, n_samples=n_samples))


def test_a_class_takes_its_options_and_an_instance_stays_as_it_is(machine, symmetric):
    rewards = machine.unwrapped.rewards
    lower = symmetric(rewards.mean - 5, rewards.covariance)
    table = compare(machine, [symmetric, lower], width=1.5, **QUICK)
    assert table.method.tolist() == ["Symmetric", "Symmetric #2"]
    expected = [moments_promise(machine, 0.1), moments_promise(machine, 0.2) - 5]
    assert table.promise.tolist() == pytest.approx(expected)


class ShiftedMean(Scenarios):
    @classmethod
    def from_samples(cls, samples, margin=0):
        return cls(samples.mean(axis=0, keepdims=True) - margin)


def test_a_class_outside_the_cone_family_is_built_by_its_own_from_samples(machine):
    table = compare(machine, [ShiftedMean, "expectation"], n_samples=30, margin=2, **QUICK)
    assert table.promise[0] == pytest.approx(table.promise[1] - 2)


def test_agents_are_certified_in_each_set_whatever_its_name(machine, symmetric):
    rewards, policy = machine.unwrapped.rewards, np.full((10, 2), 0.5)
    psi = machine.unwrapped.mdp.occupancy(policy).ravel()
    mean, deviation = psi @ rewards.mean, np.sqrt(psi @ rewards.covariance.toarray() @ psi)
    methods = {"Symmetric": symmetric(rewards.mean, rewards.covariance, 2), "mine": policy}
    row = compare(machine, methods, ambiguity=symmetric, **QUICK).iloc[1]
    assert row.promise == pytest.approx(mean - 2 * deviation)
    assert row.certified == pytest.approx({"Symmetric": mean - 4 * deviation})


@pytest.mark.slow
def test_its_worst_case_breaks_its_own_promise_epsilon_of_the_time(machine, symmetric):
    options = QUICK | {"n_draws": 20_000, "worst_case": True, "episode": True}
    row = compare(machine, [symmetric], ambiguity=symmetric, **options).iloc[0]
    assert row.satisfaction == pytest.approx(0.875, abs=0.01)
    assert row.episode_promise < row.guarantee == pytest.approx(row.promise)


@pytest.mark.usefixtures("no_report")
def test_a_file_gives_it_to_the_command_and_to_a_study(cli, machine, tmp_path):
    (tmp_path / "sets.py").write_text(SOURCE)
    name, right = f"{tmp_path}/sets.py:Symmetric", moments_promise(machine, 0.2)
    flags = ["--methods", name, "--ambiguity", name, "--epsilon", 0.125, "--n-draws", 50]
    [row] = json.loads(cli("compare", "--json", *flags)[1])["rows"]
    assert [row["promise"], row["certified_guarantee"]] == pytest.approx([right] * 2)
    study = {"env": machine.spec.id, "methods": [name], "ambiguity": name, "epsilons": [0.125]}
    study |= {"seeds": 1, "n_draws": 50, "options": {name: {"width": [1, 1.5]}}}
    found = run_study(study, tmp_path / "out").results.promise.tolist()
    assert found == pytest.approx([right, moments_promise(machine, 0.1)])


@pytest.mark.slow
def test_a_script_trains_for_its_own_set_in_other_processes(tmp_path):
    script = """
import drccmdp_gym, pandas
options = {"ambiguity": Symmetric, "timesteps": 2048, "n_draws": 50, "width": 1.5}
methods = [Symmetric, "robust-ppo"]
tables = [drccmdp_gym.compare("MachineReplacement-v0", methods, jobs=n, **options) for n in (1, 2)]
pandas.testing.assert_frame_equal(*(x.drop(columns="seconds") for x in tables), check_exact=True)
print(*tables[1].status, *tables[1].certified[1])
"""
    (tmp_path / "script.py").write_text(SOURCE + script)
    shown = subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)
    assert shown == "optimal certified Symmetric\n"


class Unbuildable(AmbiguitySet):
    """It has all that a set must have, and no ``from_samples``."""

    centres, guarantee = Scenarios.centres, Scenarios.guarantee


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": [ConeSet]}, "ConeSet is abstract: it needs kappa"),
        ({"methods": [Unbuildable]}, "Pass an instance, or give it a classmethod from_samples"),
        ({"ambiguity": KnownMoments([0, 0], [1, 1])}, "the set"),
        ({"ambiguity": KnownMoments(np.ones(20), 1), "support": "full"}, "has the option support"),
        ({"ambiguity": dict}, "unknown ambiguity set"),
    ],
)
def test_mistakes_are_named(machine, options, message):
    with pytest.raises(ValueError, match=message):
        compare(machine, **{"methods": ["gaussian"]} | options)
