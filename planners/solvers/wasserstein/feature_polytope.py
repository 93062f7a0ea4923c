"""The feature expectations that policies can reach, explored one best response at a time.

The points (ψ, known part) of all policies form a polytope of k + 1 dimensions, whatever the MDP's
size. A best response to any direction gives a point in it, and a halfspace that holds it all.
"""

import numpy as np
import scipy

from planners.arrays import Array, Indices, one_hot
from planners.solvers.best_response import BestResponse, best_response
from planners.solvers.mixture import Column, mixed_policy
from planners.solvers.problem import Problem

# With the known part, that is as many coordinates as branch and bound takes.
MAX_FEATURES = 47


def has_few_features(problem: Problem) -> bool:
    """Return whether the polytope has fewer dimensions than the policies do."""
    mdp = problem.mdp
    n_choices = int(mdp.available.sum()) - mdp.n_states
    return mdp.features is not None and mdp.features.shape[1] <= min(MAX_FEATURES, n_choices - 1)


class FeaturePolytope:
    """The points that are known to be inside it, and the halfspaces that are known to hold it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        size = len(problem.ambiguity.centres) + 1
        #: A row (ψ, known part) for each deterministic policy found.
        self.points = np.empty((0, size))
        #: Every policy has ``normals @ point <= offsets``.
        self.normals, self.offsets = np.empty((0, size)), np.empty(0)
        self._actions: list[Indices] = []
        self._last: BestResponse | None = None

    def respond(self, direction: Array) -> float:
        """Add the point furthest along ``direction``, in units of return, and its halfspace.

        Returns a bound on every policy along it.
        """
        mdp, features = self._problem.mdp, self._problem.features
        reward = features.uncertain(direction[:-1]) + direction[-1] * mdp.known_rewards
        accuracy = self._problem.tolerance * self._problem.unit / 50
        start = self._last or self._problem.start
        self._last = response = best_response(mdp, reward, accuracy, start)
        occupancy = response.occupancy(mdp, self._problem.tolerance / 1000)
        point = np.append(features.feature_expectations(occupancy), features.known_part(occupancy))
        if not (self.points == point).all(axis=1).any():
            self.points = np.vstack([self.points, point])
            self._actions.append(response.actions.astype(np.min_scalar_type(-mdp.n_actions)))
        self.normals = np.vstack([self.normals, direction])
        self.offsets = np.append(self.offsets, response.bound)
        return response.bound

    def column(self, weights: Array) -> Column:
        """Return a mixture of the first points, evaluated exactly."""
        mdp, used = self._problem.mdp, np.flatnonzero(weights > 1e-8 * weights.max())
        shares = weights[used] / weights[used].sum()
        if mdp.horizon is None:
            policies = (one_hot(self._actions[index], mdp.n_actions) for index in used)
            return Column(shares @ np.array([mdp.unchecked_occupancy(each) for each in policies]))
        assert self._last is not None
        columns = [Column(np.empty(0), self._actions[index]) for index in used]
        return Column.of(mdp, mixed_policy(mdp, columns, shares, self._last))


def nearest_mixture(offsets: Array) -> Array:
    """Return the weights of the shortest mixture of the rows."""
    lengths = np.linalg.norm(offsets, axis=1)
    if not lengths.min():
        return one_hot(lengths.argmin(keepdims=True), len(lengths))[0]
    system = np.vstack([offsets.T / lengths.min(), np.ones(len(offsets))])
    target = np.append(np.zeros(offsets.shape[1]), 1)
    weights = scipy.optimize.nnls(system, target, maxiter=100 * len(offsets))[0]
    return weights / weights.sum()
