"""A growing pool of episodes, in independent groups whose spread shows its error."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
from scipy import sparse

from drccmdp_gym.agents.agent_in_env import AgentInEnv, LinearReturn
from drccmdp_gym.evaluation.progress import ProgressBar
from drccmdp_gym.evaluation.simulated import Simulated
from drccmdp_gym.evaluation.sources import EpisodeSource
from drccmdp_gym.evaluation.stepped import Stepped
from drccmdp_gym.rollout.episode_length import MAX_FOLLOWED_STEPS, EndlessEpisodeError
from drccmdp_gym.rollout.model import end_states
from planners.arrays import Array

N_GROUPS = 64
# A pool starts with this share of the budget, and at most so many episodes.
_FIRST_SHARE, _MAX_FIRST_EPISODES = 1 / 20, 16_384
# It grows by at least a quarter, and not at all if it can afford less than a fifth.
_MIN_GROWTH, _MIN_AFFORDABLE = 0.25, 0.2
#: It grows by this much more than its error calls for, since that is an estimate.
GROWTH_MARGIN = 1.25


class Pool:
    def __init__(self, source: EpisodeSource, n_episodes: int | None = None) -> None:
        """``n_episodes`` fixes its size."""
        self._source, self._is_fixed = source, n_episodes is not None
        self._n_groups = min(N_GROUPS, n_episodes or N_GROUPS)
        self._features, self._known, self._cut = np.zeros((3, 1))
        self._size = self._n_steps = 0
        first_steps = _FIRST_SHARE * source.budget
        first = min(first_steps / source.episode_steps, _MAX_FIRST_EPISODES)
        self._add(math.ceil((n_episodes or first) / self._n_groups))
        if isinstance(source, Stepped) and not self._is_fixed:
            # Episodes that end early are cheap, and a few of them could all agree by chance.
            wanted = min(first_steps * self._size / self._n_steps, _MAX_FIRST_EPISODES / N_GROUPS)
            if wanted >= 2 * self._size:
                self._add(int(wanted) - self._size)

    @property
    def n_episodes(self) -> int:
        return self._size * self._n_groups

    @property
    def features(self) -> Array:
        """(groups, k): each group's estimate of the feature expectations."""
        return self._features / self._size

    @property
    def known(self) -> Array:
        """(groups,): the same for the known part of the return."""
        return self._known / self._size

    @property
    def mean_return(self) -> LinearReturn:
        return LinearReturn(self.features.mean(axis=0), float(self.known.mean()))

    def tail_error(self, lower: Array, upper: Array) -> float:
        """The most that cutting episodes off can have changed a return, for weights in this box."""
        cut = float(np.mean(self._cut)) / self._size
        return cut * self._source.reward_range(lower, upper) if cut else 0.0

    def grow(self, factor: float) -> bool:
        """Grow about ``factor`` times, as far as the budget allows. Say whether it did."""
        affordable = self._size * (self._source.budget / self._n_steps - 1)
        if self._is_fixed or affordable < max(_MIN_AFFORDABLE * self._size, 1):
            return False
        wanted = self._size * max(factor - 1, _MIN_GROWTH)
        self._add(max(math.ceil(min(wanted, affordable - 1)), 1))
        return True

    def _add(self, size: int) -> None:
        before = self._source.n_steps
        features, known, cut = self._source.groups(self._n_groups, size)
        dense = features.toarray() if isinstance(features, sparse.sparray) else features
        self._features, self._known = self._features + dense, self._known + known
        self._cut = self._cut + cut
        self._size += size
        self._n_steps += self._source.n_steps - before


@contextmanager
def source_for(
    played: AgentInEnv, rng: np.random.Generator, progress: bool | None, is_linear: bool = True
) -> Iterator[EpisodeSource]:
    """The MDP where it is known to give the same episodes, and otherwise the environment itself.

    If ``is_linear`` is false, only the source's ``returns`` may be used.
    """
    mdp, length = played.model.table, min(played.episode_steps, played.limit or math.inf)
    if length > MAX_FOLLOWED_STEPS and mdp is not None and not end_states(mdp).any():
        raise EndlessEpisodeError(
            f"at discount {mdp.discount!r} an episode counts for {length:,.0f} steps, which is "
            f"over the limit of {MAX_FOLLOWED_STEPS:,}. Use evaluate with method='exact'"
        )
    with closing(ProgressBar(progress)) as bar:
        if played.can_simulate:
            yield Simulated(played, rng, bar)
            return
        slope = played.slope if is_linear else math.nan
        with played.player.session(rng, batched=True) as session:
            yield Stepped(played, slope, session, rng, bar)


def expected_return(played: AgentInEnv, rng: np.random.Generator, n_episodes: int) -> LinearReturn:
    """Exact where there is a table, and otherwise estimated from so many episodes."""
    if not played.why_not_exact:
        return played.exact_return
    with source_for(played, rng, progress=False) as source:
        return Pool(source, n_episodes).mean_return
