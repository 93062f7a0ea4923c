"""Large chains against dense linear algebra."""

import numpy as np
import pytest

from planners.core import markov
from tests.instances import sparse_mdp
from tests.oracles import occupancies


@pytest.mark.parametrize("n_successors", [1, 5], ids=["factorised", "swept"])
@pytest.mark.parametrize("discount", [0.0, 0.9, 0.999])
def test_large_chains_match_dense_algebra(n_successors, discount):
    rng = np.random.default_rng(1)
    mdp = sparse_mdp(rng, 300, 1, discount, n_successors)
    policy = np.ones((300, 1))
    expected = occupancies(mdp, policy[None])[0]
    np.testing.assert_allclose(mdp.occupancy(policy).ravel(), expected, atol=1e-11)


def test_outliers_are_updated_first_and_the_answer_stays_exact(monkeypatch):
    """The guess is exact but for a few states, as it is after a small change of policy."""
    monkeypatch.setattr(markov, "_MANY_STATES", 1000)
    rng = np.random.default_rng(0)
    mdp, rewards = sparse_mdp(rng, 1500, 1, 0.9, 2), rng.random(1500)
    step = 0.9 * mdp.transitions
    system = np.eye(1500) - step.toarray()
    guess = np.linalg.solve(system, rewards)
    rewards[:3] += 10
    exact = np.linalg.solve(system, rewards)
    better = markov._without_outliers(step, rewards, guess, 1e-9, use_sum=False)
    assert np.abs(better - exact).max() < np.abs(guess - exact).max() / 2
    chain = mdp.chain(np.zeros(1500, int))
    np.testing.assert_allclose(chain.values(rewards, guess, 1e-10), exact, atol=1e-8)
    visits = np.linalg.solve(system.T, 0.1 * mdp.initial)
    np.testing.assert_allclose(chain.occupancy(mdp.initial, guess=visits[::-1]), visits, atol=1e-11)
