"""A cell: one method on one data set. It is the unit that is run, stored and resumed."""

import hashlib
import json
import threading
import time
import traceback
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from threadpoolctl import threadpool_limits

from drccmdp_gym.envs.making import make_env
from drccmdp_gym.envs.model import model_of
from drccmdp_gym.envs.wrapper import SilentTerminal
from drccmdp_gym.evaluation import reward_batches, summarise
from drccmdp_gym.experiment.attacks import worst_case_for_promise
from drccmdp_gym.experiment.training_data import TrainingData
from drccmdp_gym.randomness.streams import stream
from drccmdp_gym.study.definition import NOMINAL, Study, attacked_set, shifted_rewards
from drccmdp_gym.study.methods import Method, Promise
from planners import MDP
from planners.distributions import Distribution

#: A finished cell as plain JSON: ``seconds``, and either ``error`` or ``promises`` and ``curve``.
Outcome = dict[str, Any]

#: The levels at which each distribution of returns is kept, for the figures.
RETURN_LEVELS = np.linspace(0.005, 0.995, 100)
# SB3 uses the process's global generators, so cells on a worker's threads must take turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Cell:
    """Everything that a worker needs, so that it reads no file."""

    env: str
    spec: EnvSpec | None
    env_options: dict[str, Any]
    method: Method
    epsilons: list[float]
    n_samples: int | None
    seed: int
    n_draws: int
    tests: dict[str, dict[str, Any]]

    def __str__(self) -> str:
        parts = [self.method.name, self.method.setting]
        if not self.method.fits_once:
            parts.append(f"epsilon {self.epsilons[0]:g}")
        if self.n_samples:
            parts.append(f"{self.n_samples} samples")
        return ", ".join([*filter(None, parts), f"seed {self.seed}"])

    def key(self, software: Any) -> str:
        """A digest of all that determines the outcome. A changed cell is another cell."""
        inputs = [software, self.env, self.env_options, self.method.identity, self.epsilons]
        inputs += [
            self.n_samples,
            self.seed,
            self.n_draws,
            self.tests,
            self.spec and vars(self.spec),
        ]
        text = json.dumps(inputs, sort_keys=True, default=_digest)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def cells_of(study: Study) -> list[Cell]:
    """In the order of the results table."""
    spec = gym.registry.get(study.env)
    return [
        Cell(
            study.env,
            spec,
            study.env_options,
            method,
            epsilons,
            n_samples,
            seed,
            study.n_draws,
            study.tests,
        )
        for method in study.methods
        for n_samples in study.n_samples
        for epsilons in ([study.epsilons] if method.fits_once else [[e] for e in study.epsilons])
        for seed in study.seeds
    ]


def run_cell(cell: Cell) -> Outcome:
    """Never raises for a fault in the method: the error is the outcome."""
    started = time.perf_counter()
    try:
        # One thread everywhere, because the order of a sum changes its last bits.
        with _ONE_AT_A_TIME, threadpool_limits(1):
            outcome = _fit_and_score(cell)
    except (Exception, SystemExit) as error:
        outcome = {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
    return outcome | {"seconds": time.perf_counter() - started}


def _fit_and_score(cell: Cell) -> Outcome:
    if cell.spec is not None:  # The user may have registered it only where the study began.
        gym.registry.setdefault(cell.env, cell.spec)
    make = partial(make_env, cell.env, **cell.env_options)
    mdp, nominal, _ = model_of(make())
    fit = cell.method.fit(make, TrainingData(nominal, cell.n_samples, cell.seed), cell.epsilons)
    promises = [
        {
            "epsilon": epsilon,
            "promise": promise.value,
            "status": promise.status,
            "size": promise.size,
            "policy": promise.policy.tolist(),
            "tests": {
                name: _score(cell, mdp, nominal, promise, epsilon, name) for name in cell.tests
            },
        }
        for epsilon, promise in zip(cell.epsilons, fit.promises, strict=True)
    ]
    return {"promises": promises, "curve": fit.curve}


def _score(
    cell: Cell, mdp: MDP, nominal: Distribution, promise: Promise, epsilon: float, name: str
) -> dict[str, Any]:
    test = cell.tests[name]
    if "worst_case" in test:
        rewards = worst_case_for_promise(
            mdp, promise.policy, attacked_set(test, nominal, cell.seed), promise.value
        )
    else:
        rewards = shifted_rewards(test, nominal)
        if (n_real := mdp.n_observed_pairs) < mdp.n_pairs:
            rewards = SilentTerminal(rewards, n_real, mdp.n_pairs)
    occupancy = mdp.occupancy(promise.policy).ravel()
    batches = reward_batches(rewards, cell.n_draws, stream(cell.seed, "test rewards"))
    result = summarise(
        np.concatenate([batch @ occupancy for batch in batches]), promise.value, epsilon
    )
    scores = {
        "satisfaction": result.satisfaction,
        "satisfaction_low": result.interval[0],
        "satisfaction_high": result.interval[1],
        "held": int(result.satisfaction >= 1 - epsilon - 1e-12),
        "mean": result.mean,
        "quantile": result.quantile,
        "cvar": result.cvar,
    }
    returns = np.quantile(result.values, RETURN_LEVELS).tolist() if name == NOMINAL else None
    return {"scores": scores, "returns": returns}


def _digest(value: Any) -> str:
    """For arrays, MDPs and other objects, which a study given in Python may hold."""
    return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
