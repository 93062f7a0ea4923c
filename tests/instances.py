"""Seeded instances, and the stored ones whose optima came from separate, plain formulations."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import planners
from planners import MDP, AmbiguitySet, BoundedCovariance, Expectation

KNOWN = json.loads((Path(__file__).parent / "known_answers.json").read_text())


def known(name):
    instance = KNOWN["instances"][name]
    return MDP(instance["transitions"], instance["discount"]), instance


def known_case(case):
    mdp, instance = known(case["instance"])
    uses_samples = case["set"] == "Wasserstein"
    data = [instance["samples"]] if uses_samples else [instance["mean"], instance["covariance"]]
    return mdp, getattr(planners, case["set"])(*data, **case["options"])


def random_mdp(rng, n_states, n_actions, *, awkward=False):
    """With ``awkward``: sparse moves, often a single start and unavailable actions."""
    transitions = rng.dirichlet(np.ones(n_states), (n_states, n_actions))
    initial = available = None
    if awkward:
        if rng.random() < 0.3:
            transitions = np.eye(n_states)[transitions.argmax(axis=2)]
        if rng.random() < 0.4:
            initial = int(rng.integers(n_states))
        if rng.random() < 0.4:
            available = rng.random((n_states, n_actions)) < 0.7
            available[np.arange(n_states), rng.integers(n_actions, size=n_states)] = True
    return MDP(transitions, rng.choice([0.5, 0.8, 0.95]), initial, available)


def sparse_mdp(rng, n_states, n_actions, discount, n_successors=5):
    n_pairs = n_states * n_actions
    rows = np.repeat(np.arange(n_pairs), n_successors)
    chances = rng.dirichlet(np.ones(n_successors), n_pairs).ravel()
    successors = rng.integers(n_states, size=len(rows))
    return MDP(sparse.coo_array((chances, (rows, successors)), (n_pairs, n_states)), discount)


def random_moments(rng, n_pairs, noise=1.0):
    """A positive mean, and a covariance with positive correlations."""
    factors = rng.random((n_pairs, 3)) / 2
    covariance = factors @ factors.T + np.diag(rng.uniform(0.5, 2, n_pairs))
    return rng.uniform(1.5, 3, n_pairs), noise**2 * covariance


def random_policy(rng, mdp):
    table = rng.dirichlet(np.ones(mdp.n_actions), mdp.n_states) * mdp.available
    return table / table.sum(axis=1, keepdims=True)


def one_state(n_actions=1):
    return MDP(np.ones((1, n_actions, 1)), 0.9)


def seeds(n_quick, n_all):
    """Seeds to parametrise with. All but the first few are marked as slow."""
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(n_quick, n_all)]
    return [*range(n_quick), *slow]


#: (discount, horizon, normalize)
CRITERIA = [
    (0.8, None, None),
    (0.8, None, False),
    (1, None, None),
    (1, 4, None),
    (0.7, 6, None),
    (0.9, 3, True),
    (1, 1, None),
]


def mdp_with_criterion(rng, criterion, n_states=4, n_actions=3):
    """A random MDP whose last state is an end, which every action may lead to."""
    discount, horizon, normalize = criterion
    transitions = rng.dirichlet(np.full(n_states, 0.5), (n_states, n_actions))
    transitions[..., -1] += 0.05
    transitions[-1, :, :-1] = 0
    transitions /= transitions.sum(axis=2, keepdims=True)
    available = rng.random((n_states, n_actions)) < 0.85
    available[:, 0] = True
    initial = rng.dirichlet(np.ones(n_states))
    return MDP(transitions, discount, initial, available, horizon=horizon, normalize=normalize)


@dataclass(frozen=True, eq=False)
class Scenarios(AmbiguitySet):
    """A user's own set: the reward vector is one of these rows."""

    rows: np.ndarray

    is_concave = True

    @classmethod
    def from_samples(cls, samples):
        return cls(samples[:6])

    @property
    def centres(self):
        return self.rows.mean(axis=0)

    def guarantee(self, psi, epsilon):
        return (self.rows @ psi).min()

    def gradient(self, psi, epsilon):
        return self.rows[(self.rows @ psi).argmin()]


def random_return(rng, mdp, kinds, has_features):
    """A set of one of the ``kinds``, with features and known rewards. The end pays nothing."""
    pays = mdp.available.ravel() & (np.arange(mdp.n_pairs) < mdp.n_pairs - mdp.n_actions)
    features = known = None
    if has_features:
        features = rng.normal(size=(mdp.n_pairs, 3)) * pays[:, None]
        known = rng.normal(size=mdp.n_pairs) * pays
    size = 3 if has_features else mdp.n_pairs
    samples = rng.normal(size=size) + rng.normal(size=(40, size)) * rng.uniform(0.1, 1, size)
    samples *= 1 if has_features else pays
    kind = kinds[rng.integers(len(kinds))]
    if kind is BoundedCovariance:  # Skewed, so that the support binds.
        own = kind.from_samples(samples**2, 1, "nonnegative", shrinkage="none")
        return own, features, known
    if hasattr(kind, "kappa") and kind is not Expectation:
        return kind.from_samples(samples, shrinkage="none"), features, known
    return kind.from_samples(samples), features, known
