"""The ways in which a step of an MDP can turn out, and what each of them pays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from planners.arrays import Array, Indices, Mask

# A reward that is this close to its pair's mean, relatively, differs only by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A row for each outcome, sorted by pair and then by next state.

    Two outcomes of a pair may have the same next state, and differ only in what they pay.
    """

    pairs: Indices
    next_states: Indices
    probabilities: Array
    #: What an outcome pays beyond its pair's reward. For each pair these average to zero.
    deviations: Array
    #: (S·A,) the pairs' mean rewards in the table that listed the outcomes, if one did.
    means: Array | None = None

    @classmethod
    def listed(cls, moves: sparse.coo_array, rewards: Array, means: Array) -> Self | None:
        """The outcomes in a table of transitions, or None if those of each pair pay the same.

        Args:
            moves: (S·A, S) probabilities, with an entry for each outcome. Entries may repeat.
            rewards: What each entry pays.
            means: (S·A,) each pair's mean reward.
        """
        own_means = means[moves.row]
        # A mean of minus infinity bans its action, whose outcomes then count for nothing.
        differs = np.isfinite(own_means) & ~np.isclose(rewards, own_means, _ROUNDING, 0)
        if not differs[moves.data > 0].any():
            return None
        deviations = np.subtract(rewards, own_means, out=np.zeros(len(rewards)), where=differs)
        order = np.lexsort((moves.col, moves.row))
        order = order[moves.data[order] > 0]
        pairs, next_states = moves.row[order].astype(np.intp), moves.col[order].astype(np.intp)
        chances, deviations = moves.data[order], deviations[order]
        probabilities = chances / np.bincount(pairs, chances)[pairs]
        return cls(pairs, next_states, probabilities, deviations, means.copy())

    def among(self, available: Mask) -> Self:
        """The outcomes of the ``available`` pairs."""
        kept = available.ravel()[self.pairs]
        return replace(
            self,
            pairs=self.pairs[kept],
            next_states=self.next_states[kept],
            probabilities=self.probabilities[kept],
            deviations=self.deviations[kept],
        )

    def by_pair(self, n_pairs: int) -> sparse.csr_array:
        """(S·A, number of outcomes): the probability of each outcome, in the row of its pair."""
        rows = np.arange(len(self.pairs))
        return sparse.csr_array((self.probabilities, (self.pairs, rows)), (n_pairs, len(rows)))
