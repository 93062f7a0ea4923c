"""Stopping early, by the clock or by Ctrl-C. How soon is measured in the benchmarks."""

import itertools
import os
import signal
import subprocess
import sys
import types

import numpy as np
import pytest

from planners import Expectation, KnownMoments, SampleCVaR, certify, plan
from planners.ambiguity.registry import NAMED_SETS
from planners.core import clock, conic, markov
from planners.solvers.whole_program import WholeProgram
from tests.instances import one_state, random_mdp, sparse_mdp


@pytest.mark.parametrize("name", [name for name in NAMED_SETS if "nonneg" in name] + ["cvar", "kl"])
def test_a_hard_stop_at_any_moment_leaves_a_true_guarantee_and_bound(name, monkeypatch):
    rng = np.random.default_rng(4)
    mdp = sparse_mdp(rng, 160, 2, 0.5) if name == "kl" else random_mdp(rng, 3, 2)
    ambiguity = NAMED_SETS[name].from_samples(rng.gamma(0.15, 1, (20, mdp.n_pairs)))
    best, gaps = plan(mdp, ambiguity, 0.2), []
    for n_looks in (1, 2, 4, 10, 30, 100, 300):
        looks = itertools.count()
        late = types.SimpleNamespace(perf_counter=lambda: 0 if next(looks) < n_looks else 1e18)  # noqa: B023
        with monkeypatch.context() as patch:
            patch.setattr(clock, "time", late)
            result = plan(mdp, ambiguity, 0.2)
        assert result.value <= certify(mdp, result, ambiguity, 0.2) + 1e-9
        assert best.value - 1e-7 <= result.upper_bound < np.inf
        gaps.append(result.upper_bound - result.value)
    assert gaps[0] > best.upper_bound - best.value


@pytest.mark.slow
def test_a_program_solved_in_another_process_gives_the_same_plan(monkeypatch):
    ambiguity = SampleCVaR(np.random.default_rng(0).normal(size=(50, 4)))
    here = plan(one_state(4), ambiguity)
    monkeypatch.setattr(conic.ConicProgram, "_longest_step", lambda *_: np.inf)
    assert plan(one_state(4), ambiguity).value == here.value
    monkeypatch.setattr(WholeProgram, "operations", np.inf)
    assert plan(one_state(4), ambiguity, time_limit=0.1).status == "feasible"


@pytest.mark.slow
def test_krylov_solves_agree_with_factorisation(monkeypatch):
    rng = np.random.default_rng(0)
    mdp, mean = sparse_mdp(rng, 1200, 2, 0.999, n_successors=2), rng.random(2400)
    monkeypatch.setattr(markov, "_sweep", lambda *_: None)
    factorised = [plan(mdp, each) for each in (Expectation(mean), KnownMoments(mean, 1))]
    monkeypatch.setattr(markov.Chain, "_factorisation_seconds", 1e3)
    monkeypatch.setattr(markov.Chain, "_factorised", None)
    assert plan(mdp, Expectation(mean)).value == pytest.approx(factorised[0].value, abs=1e-7)
    np.testing.assert_allclose(
        mdp.occupancy(factorised[1].policy), factorised[1].occupancy, atol=1e-12
    )


INTERRUPTED = """
import signal, sys, threading
import gymnasium as gym
import planners
from planners.solvers.reference import big_m

def announced(model, optimise=big_m._optimise):
    threading.Timer(0.5, print, ["solving"], {"file": sys.stderr, "flush": True}).start()
    optimise(model)

big_m._optimise = announced
signal.signal(signal.SIGINT, signal.default_int_handler)
env = gym.make("drccmdp_gym:MachineReplacement-v0").unwrapped
ball = planners.Wasserstein(env.rewards.sample(300, 0), 0.01)
try:
    planners.plan(env.mdp, ball, method="reference", time_limit=600)
except KeyboardInterrupt:
    sys.exit(42)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_during_scip_raises_and_prints_nothing():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as process:
        try:
            assert process.stderr.readline() == "solving\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120) == ("", "")
        finally:
            process.kill()
    assert process.returncode == 42
