"""A test of whether a log's rewards depend on the step, and not only on the state and action."""

import numpy as np

from planners.arrays import TINY, Array, Indices, Mask
from planners.offline.evidence import group_means, stands_out
from planners.offline.steps import Steps

# The test reads at most so many rows.
_SAMPLE_ROWS = 1_000_000
# Rewards that differ by less than this share of their size may differ only by float32's rounding.
_ROUNDING = 1e-5
# The standard errors, over episodes, by which the rows must differ from the rest: those of one
# step, and those of many, among which an episode has several.
_Z_FOR_ONE_STEP, _Z_FOR_MANY = 3, 4


def odd_steps(steps: Steps) -> str:
    """The steps at which pairs pay more or less than at others, in words. Empty if there are none.

    It tries one step, one pair at one step, and the later half of the steps.
    """
    positions, episodes = steps.positions(), steps.episodes()
    if positions is None:
        return ""
    rows = slice(_SAMPLE_ROWS)
    positions, pairs = positions[rows], np.unique(steps.pairs[rows], return_inverse=True)[1]
    scores = _scaled_within_pairs(pairs, steps.rewards[rows])
    clusters = np.arange(len(pairs)) if episodes is None else episodes[rows]
    cells = np.unique(pairs * (positions.max() + 1) + positions, return_inverse=True)[1]
    for groups in (positions, cells):
        chosen = groups == _oddest(groups, pairs, scores)
        if _z_score(chosen, pairs, scores, clusters) > _Z_FOR_ONE_STEP:
            return f"at step {positions[chosen][0] + 1:,} of an episode"
    middle = int(np.median(positions))
    # One episode gives many of these rows, so only its id can keep it from counting many times.
    if episodes is not None and _z_score(positions > middle, pairs, scores, clusters) > _Z_FOR_MANY:
        return f"after step {middle + 1:,} of an episode"
    return ""


def _scaled_within_pairs(pairs: Indices, rewards: Array) -> Array:
    """Each reward between its pair's lowest, as 0, and its highest, as 1."""
    lowest, highest = np.full(pairs.max() + 1, np.inf), np.full(pairs.max() + 1, -np.inf)
    np.minimum.at(lowest, pairs, rewards)
    np.maximum.at(highest, pairs, rewards)
    widths = highest - lowest
    widths[widths <= _ROUNDING * np.abs(highest)] = np.inf
    return (rewards - lowest[pairs]) / widths[pairs]


def _oddest(groups: Indices, pairs: Indices, scores: Array) -> int:
    """The group whose scores are furthest from their pairs' means, by Bernstein's inequality."""
    residuals = scores - group_means(pairs, scores)[pairs]
    excess = np.abs(np.bincount(groups, residuals))
    variance = np.bincount(groups, group_means(pairs, residuals**2)[pairs])
    return int(np.argmax(excess**2 / np.maximum(variance + excess / 3, TINY)))


def _z_score(chosen: Mask, pairs: Indices, scores: Array, clusters: Indices) -> float:
    """By how many standard errors the chosen rows differ from other rows of the same pairs.

    The error is taken over episodes, which may keep one reward vector. Skewed rewards can mislead
    it, so the score is 0 unless ``stands_out``, which holds for any independent rewards, agrees.
    """
    if not (stands_out(pairs, scores, chosen) or stands_out(pairs, 1 - scores, chosen)):
        return 0.0
    residuals = scores - group_means(pairs, scores)[pairs]
    by_cluster = np.bincount(clusters, residuals * (chosen - group_means(pairs, chosen)[pairs]))
    return float(abs(by_cluster.sum()) / max(np.linalg.norm(by_cluster), TINY))
