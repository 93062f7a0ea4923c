"""From a box's relaxation to one linear inequality, the *cut*, and to the part that survives it."""

from typing import NamedTuple

import numpy as np

from planners.arrays import Array
from planners.solvers.conic_level import tail_shares
from planners.solvers.wasserstein.batch_lp import solve_batch
from planners.solvers.wasserstein.boxes import Linear
from planners.solvers.wasserstein.relaxation import Relaxed

# For breaking a constraint, against terms of order one.
_PENALTY = 1e4


class Cut(NamedTuple):
    #: Nonnegative at every policy in the box that can promise the level.
    line: Linear
    #: The relaxation's optimum s, and each term's weight in the cut.
    point: Array
    shares: Array


def best_cut(relaxed: Relaxed) -> Cut:
    """Combine the relaxation's rows with the duals of its linear program.

    The result is valid for any shares in [0, 1] that sum to the mass and any multipliers ≥ 0, and
    these are enforced here. The program's accuracy only decides how strong the cut is.
    """
    terms, needed, n_settled, mass, feasibility = relaxed[:5]
    settled = Linear(
        terms.centre[:, :n_settled].sum(axis=1) - needed.centre,
        terms.slopes[:, :n_settled].sum(axis=1) - needed.slopes,
    )
    terms = Linear(terms.centre[:, n_settled:], terms.slopes[:, n_settled:])
    with np.errstate(all="ignore"):
        point, shares, multipliers = _solve(settled, terms, mass, feasibility)
    shares, multipliers = (
        tail_shares(shares, mass),
        np.maximum(np.nan_to_num(multipliers, posinf=0), 0),
    )
    # The program can fail on a tiny box. There the terms that are smallest at its centre will do.
    plain = np.clip(mass - np.arange(shares.shape[1]), 0, 1)
    highest = settled.centre + terms.centre @ plain
    is_easy = highest + np.abs(settled.slopes + plain @ terms.slopes).sum(axis=1) < 0
    shares[is_easy], multipliers[is_easy] = plain, 0
    weights = np.hstack([shares, multipliers])
    centres = weights * np.hstack([terms.centre, feasibility.centre])
    slopes = weights[:, None, :] @ np.hstack([terms.slopes, feasibility.slopes])
    # Capped terms meet the need exactly, and rounding must not tip that into a failure.
    rounding = 1e-11 * (np.abs(centres).sum(axis=1) + np.abs(needed.centre) + needed.reach)
    line = Linear(settled.centre + centres.sum(axis=1) + rounding, settled.slopes + slopes[:, 0])
    shares = np.hstack([np.ones((len(shares), n_settled)), shares])
    return Cut(line, np.clip(np.nan_to_num(point), -1, 1), shares)


def surviving_part(cut: Linear, feasibility: Linear) -> tuple[Array, Array]:
    """Return the part of [−1, 1]ᵈ on which each inequality can hold: empty where low > high."""
    slopes = np.hstack([cut.slopes[:, None], feasibility.slopes])
    slack = np.column_stack([cut.centre + cut.reach, feasibility.centre + feasibility.reach])
    # fmin ignores NaN, so a cut that has overflowed removes nothing.
    allowed = np.fmin(np.maximum(slack, 0)[..., None] / (np.abs(slopes) + 1e-150), 2)
    low = 1 - np.where(slopes > 0, allowed, 2).min(axis=1)
    high = np.where(slopes < 0, allowed, 2).min(axis=1) - 1
    high[(slack < 0).any(axis=1)] = -2
    return low, high


def _solve(
    settled: Linear, terms: Linear, mass: float, feasibility: Linear
) -> tuple[Array, Array, Array]:
    """Maximise ``settled`` plus the smallest terms, with the constraints as steep penalties."""
    n_boxes, n_terms, dimension = terms.slopes.shape
    edge = terms.centre[:, int(np.ceil(mass)) - 1, None]
    unit = terms.reach.mean(axis=1, keepdims=True) + settled.reach[:, None] / n_terms
    unit = np.maximum(unit, 1e-9 * np.abs(settled.centre[:, None] + mass * edge) + 1e-200)
    scales = np.maximum(feasibility.reach, np.abs(feasibility.centre) / 2) + 1e-200
    faces = np.vstack([np.eye(dimension), -np.eye(dimension)])
    constants = np.hstack(
        [(terms.centre - edge) / unit, feasibility.centre / scales, np.ones((n_boxes, len(faces)))]
    )
    # The last variable is the tail's edge: the sum of the smallest terms is a maximum over it.
    rows = np.zeros((*constants.shape, dimension + 1))
    rows[:, :n_terms, :-1], rows[:, :n_terms, -1] = terms.slopes / unit[..., None], -1
    rows[:, n_terms : -len(faces), :-1] = feasibility.slopes / scales[..., None]
    rows[:, -len(faces) :, :-1] = faces
    gains = np.column_stack([settled.slopes / unit, np.full(n_boxes, mass)])
    limits, start = np.full(constants.shape[1], _PENALTY), np.ones(constants.shape)
    limits[:n_terms], start[:, :n_terms] = 1, min(mass / n_terms, 0.9)
    z, duals = solve_batch(gains, constants, rows, limits, start)
    return z[:, :-1], duals[:, :n_terms], duals[:, n_terms : -len(faces)] * unit / scales
