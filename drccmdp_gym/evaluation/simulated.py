"""Episodes of a policy table, simulated in the MDP by array operations."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from drccmdp_gym.agents.agent_in_env import AgentInEnv
from drccmdp_gym.evaluation.progress import ProgressBar
from drccmdp_gym.evaluation.sources import EpisodeSource, FeatureSums, VisitCounts
from drccmdp_gym.rollout.episode_length import (
    MAX_EPISODE_STEPS,
    TAIL_WEIGHT,
    EndlessEpisodeError,
    ends_by_itself,
    steps_to_follow,
    weight_left,
)
from drccmdp_gym.rollout.model import end_states
from drccmdp_gym.rollout.outcomes import outcomes_of
from drccmdp_gym.sampling import RowSampler
from planners.arrays import Array, Indices

# A group's episodes stop at this weight. The rest follows exactly from where they stand.
_GROUP_TAIL_WEIGHT = 1e-3
# This many episodes at a time fit the processor's cache.
_BATCH_EPISODES = 32_768


class Simulated(EpisodeSource):
    budget = 30_000_000

    def __init__(self, played: AgentInEnv, rng: np.random.Generator, bar: ProgressBar) -> None:
        super().__init__(played.model, played.transform, bar)
        policy, mdp = played.policy, played.model.mdp
        assert policy is not None
        self._mdp, self._policy, self._limit, self._rng = mdp, policy, played.limit, rng
        self._criterion, self._ends = mdp.criterion, end_states(mdp)
        self.episode_steps = played.episode_steps
        if mdp.criterion.is_episodic and self.episode_steps > MAX_EPISODE_STEPS:
            raise EndlessEpisodeError(
                f"episodes take {self.episode_steps:.3g} steps on average, which is too long to "
                "play. Give a horizon, or use evaluate with method='exact'"
            )
        self._starts = RowSampler(mdp.initial[None])
        self._outcomes = outcomes = outcomes_of(mdp)
        chances, sources = outcomes.probabilities, outcomes.pairs
        if policy.ndim == 2:  # One draw picks both the action and its outcome.
            chances, sources = chances * policy.take(sources), sources // mdp.n_actions
        else:  # A table of both for every step would be far larger than the policy.
            self._actions = RowSampler(policy.reshape(-1, mdp.n_actions))
        rows = np.flatnonzero(chances > 0)
        self._moves = RowSampler(sparse.coo_array((chances[rows], (sources[rows], rows))))

    def groups(self, n_groups: int, size: int) -> FeatureSums:
        """The outcomes' noise averages to zero, so it is left out."""
        mdp, n = self._mdp, n_groups * size
        horizon, left = self._extent(self._limit, _GROUP_TAIL_WEIGHT)
        visits, ends = VisitCounts(n_groups, mdp.n_pairs), np.zeros(mdp.n_states)
        # Starts that are spread evenly within each group remove much of the noise, and add no bias.
        shifts = self._rng.random(n_groups)
        self.bar.expect(n)
        for first in range(0, n, _BATCH_EPISODES):
            groups, places = np.divmod(np.arange(first, min(first + _BATCH_EPISODES, n)), size)
            uniforms = (places + shifts[groups]) / size
            for rows, moves, weight in self._steps(groups, uniforms, horizon):
                visits.add(rows, self._outcomes.pairs.take(moves), weight)
            ends += np.bincount(self._outcomes.next_states.take(moves), minlength=mdp.n_states)
        features, known = self.from_visits(visits.sums())
        ends[mdp.n_observed_states :] = 0
        if ends.any() and left:
            later = mdp.chain(self._policy).occupancy(ends / ends.sum())[:, None] * self._policy
            weight = left * ends.sum() / n_groups
            more_features, more_known = self.from_visits(weight * later.reshape(1, -1))
            features, known = features + more_features, known + more_known
        return FeatureSums(features, known, np.zeros(n_groups))

    def singles(self, n: int, tail_weight: float) -> FeatureSums:
        visits, noise, cut = VisitCounts(n, self._mdp.n_pairs), np.zeros(n), np.zeros(n)
        for rows, moves, weight, is_tail in self._weighted_steps(n, tail_weight):
            visits.add(rows, self._outcomes.pairs.take(moves), weight)
            if is_tail:
                cut[rows] = weight
            elif self.model.outcomes is not None:
                noise[rows] += weight * self._outcomes.deviations.take(moves)
        features, known = self.from_visits(visits.sums())
        return FeatureSums(features, known + self.transform.slope * noise, cut)

    def returns(self, n: int, vectors: Array, redrawn: bool) -> Array:
        earned = np.zeros(n)
        for rows, moves, weight, _ in self._weighted_steps(n, TAIL_WEIGHT):
            draws = rows % len(vectors)
            if redrawn:
                draws = self._rng.integers(len(vectors), size=len(rows))
            pairs = self._outcomes.pairs.take(moves)
            rewards = self._mdp.feature_map.rewards_at(pairs, vectors, draws)
            rewards += self._outcomes.deviations.take(moves)
            rewards *= self.model.is_paid(pairs)
            earned[rows] += weight * self.transform.paid(rewards, pairs)
        return earned

    def _extent(self, limit: int | None, tail_weight: float) -> tuple[int | None, float]:
        """The most steps to play, if there is a most, and the weight that is left after them."""
        if limit or ends_by_itself(self._criterion):
            return limit or self._criterion.horizon, 0.0
        horizon = steps_to_follow(self._criterion, tail_weight)
        return horizon, weight_left(self._criterion, horizon)

    def _weighted_steps(
        self, n: int, tail_weight: float
    ) -> Iterator[tuple[Indices, Indices, float, bool]]:
        """Each step with its weight, and then the last step again with the weight that is left."""
        limit = self._limit
        if limit and self._criterion.horizon is None and self._mdp.discount**limit < tail_weight:
            limit = None
        horizon, left = self._extent(limit, tail_weight)
        self.bar.expect(n)
        for rows, moves, weight in self._steps(np.arange(n), self._rng.random(n), horizon):
            yield rows, moves, weight, False
        running = ~self._ends[self._outcomes.next_states.take(moves)]
        if left and running.any():
            yield rows[running], moves[running], left, True

    def _steps(
        self, rows: Indices, uniforms: Array, horizon: int | None
    ) -> Iterator[tuple[Indices, Indices, float]]:
        """For each time: the episodes that have not ended, their outcomes, and its weight."""
        n_episodes, can_end = len(rows), self._ends.any()
        scale, discount = self._criterion.scale, self._criterion.discount
        states = self._starts.draw(np.zeros(len(rows), np.intp), uniforms)
        for time in itertools.islice(itertools.count(), horizon):
            moves = self._draw_moves(states, time)
            yield rows, moves, scale * discount**time
            self.n_steps += len(rows)
            states = self._outcomes.next_states.take(moves)
            if can_end and (ended := self._ends.take(states)).any():
                rows, states = rows[~ended], states[~ended]
                if not len(rows):
                    break
        self.bar.advance(n_episodes)

    def _draw_moves(self, states: Indices, time: int) -> Indices:
        mdp, uniforms = self._mdp, self._rng.random(len(states))
        if self._policy.ndim == 2:
            return self._moves.draw(states, uniforms)
        actions = self._actions.draw(time * mdp.n_states + states, self._rng.random(len(states)))
        return self._moves.draw(states * mdp.n_actions + actions, uniforms)
