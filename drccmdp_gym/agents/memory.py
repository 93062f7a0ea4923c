"""Whether an agent carries something over from one episode to the next.

Such an agent's episodes are not independent, and those that are cut off can put it out of phase.
It shows by acting otherwise when an episode is played again from the same random numbers.
"""

import numpy as np

from drccmdp_gym.rollout.check_wrappers import CHECK_STEPS
from drccmdp_gym.rollout.episode_length import ends_by_itself, steps_to_follow
from drccmdp_gym.rollout.lasting_state import generators_among, reseed, rewinding
from drccmdp_gym.rollout.loop import Episode
from drccmdp_gym.rollout.model import model_of
from drccmdp_gym.rollout.player import Player
from drccmdp_gym.rollout.references import reachable
from drccmdp_gym.spaces import as_bytes, digest

MAY_REMEMBER = (
    "the agent acted otherwise when an episode was repeated from the same random numbers. If it "
    "remembers earlier episodes, as by counting its steps, these figures may be wrong: give it a "
    "method reset(), or an argument episode_start"
)


class MemoryCheck:
    """Plays one episode now, before anything else is asked of the agent, to repeat it later."""

    def __init__(self, player: Player) -> None:
        self._player = player
        self._users_objects = list(reachable([player.actor.users_code(), player.env]))
        criterion = model_of(player.env).criterion
        self._max_steps = steps_to_follow(criterion)
        if not (ends_by_itself(criterion) or player.limits.kept):
            self._max_steps = min(self._max_steps, CHECK_STEPS // 2)
        self._first = self._play(self._max_steps)

    def finds_memory(self) -> bool:
        """Whether the agent now acts otherwise than it did in the first episode."""
        lengths = [self._max_steps, self._max_steps]
        if not (self._first.terminated or self._first.truncated):
            # Episodes are cut off at various lengths. No cycle fits two that differ by one step.
            lengths.insert(0, self._max_steps + 1)
        return any(_acts_otherwise(self._first, self._play(length)) for length in lengths)

    def _play(self, max_steps: int) -> Episode:
        rng = np.random.default_rng(0)
        with self._player.session(rng) as session:
            generators = generators_among(self._users_objects)
            with rewinding(generators):
                reseed(generators, rng)
                return session.play([None], max_steps, digest)[0]


def _acts_otherwise(first: Episode, second: Episode) -> bool:
    """Whether two episodes part at an action, and not at something that the agent was shown."""
    for time in range(min(len(first.actions), len(second.actions))):
        shown = [(each.observations[time], as_bytes(each.masks[time])) for each in (first, second)]
        if shown[0] != shown[1]:
            return False
        if as_bytes(first.actions[time]) != as_bytes(second.actions[time]):
            return True
    return False
