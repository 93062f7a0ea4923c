"""Levels: the concave functions of the occupancy that solvers maximise, or keep above a floor.

A level is the least return over a convex set of reward vectors. An *attack* is a point of that set,
in whichever coordinates suit the level, and the mean of two attacks is again one. No policy's level
is above its return under an attack's reward, so the best response to that reward bounds them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planners.arrays import Array, Matrix
from planners.core.conic import ConicProgram
from planners.solvers.problem import Problem

#: From a program's dual vector to the level's multiplier, and an attack.
DualReader = Callable[[Array], tuple[float, Array]]


class Affine(NamedTuple):
    """An image in a program: ``constant + block @ variable``."""

    constant: Array
    block: Matrix
    variable: str
    #: Whether the program only mixes a few columns, and ``constant`` is their best mixture so far.
    is_master: bool


class Level(ABC):
    """A problem's promise, or a concave approximation of it.

    A level sees an occupancy only through its *image* under a linear map, so that a mixture of
    policies is valued without going back to the MDP.
    """

    #: Whether the level is the promise itself. If not, its bounds do not hold for the promise.
    is_exact = True
    #: Whether ``add_to`` states the level in full, so that one program can find its optimum.
    has_conic_form = True
    #: Whether that form is as large for a few policies as for all, so that columns save nothing.
    is_always_large = False
    #: Whether it is an early one in a series of approximations, for which a rough optimum will do.
    is_preliminary = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        #: Programs measure the level in this unit.
        self.unit = problem.unit

    @abstractmethod
    def image(self, occupancy: Array) -> Array:
        """Return all that the level needs to know of a flat occupancy."""

    @abstractmethod
    def matrix(self) -> Matrix:
        """Return the matrix that maps an occupancy to its image."""

    @abstractmethod
    def value(self, image: Array) -> float:
        """Return the level of the occupancy that has this image."""

    @abstractmethod
    def first_attack(self) -> Array:
        """Return any attack, to start from."""

    @abstractmethod
    def reward(self, attack: Array) -> Array:
        """Return each pair's reward under an attack."""

    @abstractmethod
    def add_to(self, program: ConicProgram, name: str, image: Affine) -> DualReader:
        """Keep the program's scalar ``name`` at most the level, in its unit.

        A master may get an overestimate, which ``add_cut`` then tightens. The reader that is
        returned gives a true attack however inaccurate the program's solution is.
        """

    def size_of(self, images: Array) -> Array:
        """Return for each column of ``images`` about the most that it can add to the level."""
        return np.abs(images).max(axis=0)

    def curvatures(self, occupancy: Array, image: Array) -> Array | None:
        """Return the diagonal of minus the level's Hessian, if Newton steps can use it."""
        return None

    def add_cut(self, image: Array) -> bool:
        """Make the master's program exact at this image, and return whether it was not before."""
        return False

    # For the levels that are not exact.

    def refined(self, occupancy: Array, attack: Array) -> "Level | None":
        """Return a better approximation near a solution of this one, if there is any."""
        return None

    def perturbed(self, occupancy: Array, rng: np.random.Generator) -> "Level | None":
        """Return a random approximation near an occupancy, if the promise has local optima."""
        return None

    def majorant(self, attack: Array) -> Array | None:
        """Return a reward like the attack's, under which each policy earns at least its promise.

        None says that the promise is not concave, so that no such reward is close.
        """
        return self.reward(attack)


class FeatureLevel(Level):
    """A level whose image is the known part of the return, and then ψ."""

    def image(self, occupancy: Array) -> Array:
        features = self.problem.features
        return np.append(features.known_part(occupancy), features.feature_expectations(occupancy))

    def matrix(self) -> Matrix:
        mdp = self.problem.mdp
        phi = sparse.eye_array(mdp.n_pairs) if mdp.features is None else mdp.features
        rows = [sparse.csr_array(mdp.known_rewards[None]), sparse.csr_array(phi.T)]
        return sparse.vstack(rows, format="csr")

    def value(self, image: Array) -> float:
        return float(image[0]) + self.problem.ambiguity.guarantee(image[1:], self.problem.epsilon)

    def size_of(self, images: Array) -> Array:
        ambiguity = self.problem.ambiguity
        typical = np.abs(images[0] + ambiguity.centres @ images[1:])
        return typical + ambiguity.deviations @ np.abs(images[1:])
