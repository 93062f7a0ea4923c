"""Overestimates of the cost of samples whose straight move would leave the orthant.

Such a sample follows the path z(λ) = max(ξ − λg, 0) instead. Take a *short* point of the path that
no policy in the box fails before, and a *long* one at which they all fail. Each policy then fails
at a mixture of the two, whose cost is at most the same mixture of their costs. Both the gap between
the points and the error in the mixture's weight shrink with the box, so this is second order too.
"""

from typing import NamedTuple

import numpy as np

from planners.ambiguity.transport import clipped_moves
from planners.checks import Array, Indices
from planners.solvers.wasserstein.boxes import Boxes, Linear, chord
from planners.solvers.wasserstein.policy_space import PolicySpace


class Outline(NamedTuple):
    """For each box: least ≤ ρ ≤ most, the direction g, and a linear underestimate m of gᵀρ."""

    least: Array
    most: Array
    direction: Array
    rate: Linear


def clipped_pairs(
    samples: Array, smallest: Array, highest_margins: Array, outline: Outline, longest: float
) -> tuple[Indices, Indices]:
    """The (box, sample) pairs whose straight move, cut off at ``longest``, may cross zero."""
    slowest = np.maximum(outline.rate.centre - outline.rate.reach, 1e-100)[:, None]
    distances = np.minimum(highest_margins / slowest, longest)
    owners, rows = np.nonzero(distances * outline.direction.max(axis=1, keepdims=True) > smallest)
    moves = distances[owners, rows, None] * outline.direction[owners]
    crosses = (moves > samples[rows]).any(axis=1)
    return owners[crosses], rows[crosses]


def clipped_terms(
    space: PolicySpace, points: Array, boxes: Boxes, outline: Outline, level: float, longest: float
) -> Linear:
    """Lines above m · min(cost, ``longest``), for one sample and one box a row."""
    least, most, direction, rate = outline
    short = clipped_moves(points, direction, least, level)
    long = clipped_moves(points, direction, most, level)
    near, far = np.linalg.norm(short, axis=1), np.linalg.norm(long, axis=1)
    left = boxes.linear((points - short) @ space.origin - level, space.slopes(points - short))
    height, steepness = chord(left.centre, left.reach)
    price = np.maximum(far - near, 0) / np.maximum(np.sum(least * (long - short), axis=1), 1e-100)
    ceiling = np.minimum(far, longest)
    sloped = near + price * height < ceiling
    cost = Linear(
        np.where(sloped, near + price * height, ceiling),
        (sloped * price * steepness)[:, None] * left.slopes,
    )
    # The product is linearised. The second part keeps it nonnegative where m is not.
    margin = rate.reach * cost.reach
    margin += np.maximum(rate.reach - rate.centre, 0) * (cost.centre + cost.reach)
    return Linear(
        rate.centre * cost.centre + margin,
        rate.centre[:, None] * cost.slopes + cost.centre[:, None] * rate.slopes,
    )
