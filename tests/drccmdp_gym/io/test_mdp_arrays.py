"""Other packages' arrays, against value iteration."""

import numpy as np
import pytest
from scipy import sparse

from drccmdp_gym import read_mdp
from planners import MDP, Expectation, plan


def best_by_value_iteration(transitions, rewards, discount):
    values = np.zeros(len(rewards))
    for _ in range(400):
        values = (rewards + discount * transitions @ values).max(axis=1)
    return (1 - discount) * values.mean()


def test_other_packages_layouts(tmp_path):
    rng = np.random.default_rng(0)
    moves, paid = rng.dirichlet(np.ones(3), (3, 3)), rng.normal(size=(3, 3, 3))
    mean = np.sum(moves * paid, axis=2)
    toolbox = MDP.from_mdptoolbox(moves.swapaxes(0, 1), 0.9)
    for rewards in (paid.swapaxes(0, 1), list(map(sparse.csr_array, paid.swapaxes(0, 1))), mean):
        paying = toolbox.with_move_rewards(rewards)
        assert paying.mean_rewards(rewards) == pytest.approx(mean.ravel())

    paid[0, mean[0].argmax()] = mean[0, mean[0].argmax()] = -np.inf
    states, actions = (each[::-1] for each in np.nonzero(mean > -np.inf))
    listed = mean[states, actions], sparse.csr_array(moves[states, actions]), 0.9, states, actions
    found = [MDP.from_quantecon(mean, moves, 0.9), MDP.from_quantecon(*listed), (toolbox, mean)]
    for arrays in (
        {"Q": moves, "R": mean},
        {"P": moves.swapaxes(0, 1), "R": paid.swapaxes(0, 1)},
        {"transitions": moves, "rewards": paid},
    ):
        np.savez(tmp_path / "m.npz", **arrays)
        found.append(read_mdp(tmp_path / "m.npz", 0.9))
    for mdp, rewards in found:
        value = plan(mdp, Expectation(rewards)).value
        assert value == pytest.approx(best_by_value_iteration(moves, mean, 0.9))
