"""What a promise from a log takes for granted: refused, warned of, or at least written down."""

import warnings
from collections.abc import Mapping

import numpy as np

from planners.ambiguity.base import AmbiguitySet
from planners.arrays import Array
from planners.core.criterion import Criterion
from planners.errors import NoGuaranteeError
from planners.offline.log import Log
from planners.offline.problem import OfflineProblem
from planners.validation import checks
from planners.validation.labels import is_pandas
from planners.validation.matching import LabelIndex
from planners.validation.mdp_inputs import Start, start_distribution

#: Rewards that last for an episode need so many episodes to show their spread.
FEWEST_EPISODES = 5
# A promise is refused if more of the occupancy than this rests on an assumed lowest reward.
_MAX_UNSEEN_SHARE = 0.5
_PAIRS_SHOWN = 3
# An occupancy below this, or a relative residual, is only rounding.
_NEGLIGIBLE_OCCUPANCY, _NEGLIGIBLE_RESIDUAL = 1e-12, 1e-9
# Independent rewards show a correlation of this many standard errors once in 3 million logs.
_MAX_Z_SCORE = 5


def require_log_criterion(criterion: Criterion) -> None:
    """Refuse a sum until termination. One unseen move could make it endless."""
    if criterion.is_episodic:
        raise ValueError(
            "with discount 1, a plan or promise from a log needs a horizon, since no log can show "
            "that a policy always ends. Give horizon= (--horizon), such as the episodes' time "
            "limit, or a discount under 1"
        )


def start_of(log: Log, initial: Start | None) -> tuple[Array | None, str]:
    """The start distribution, or None if it is to be estimated; and a sentence that says so."""
    if initial is None and log.episodes is not None:
        _warn_of_broken_episodes(log)
        return None, f"The start is estimated from {len(log.first_rows):,} episodes' first states."
    if isinstance(initial, str | int | np.integer | Mapping):
        index, first, last = LabelIndex(log.state_labels), log.state_labels[0], log.state_labels[-1]
        for label in initial if isinstance(initial, Mapping) else [initial]:
            if index.find(label) < 0:
                raise ValueError(
                    f"the log has no state {label!r}; its ids run from {first} to {last}"
                )
    elif initial is not None and not is_pandas(initial):
        warn_of_order(log, "initial")
    chances = np.asarray(initial)
    if chances.shape == (log.n_states + 1,) and not chances[-1]:
        # The last is the terminal state of the user's own MDP.
        initial = initial.iloc[:-1] if is_pandas(initial) else chances[:-1]
    start = start_distribution(initial, log.state_labels, terminal=False)
    if initial is not None:
        return start, "The start is the one that was given."
    note = f"The log has no episodes, so the start is taken as uniform on {log.n_states:,} states."
    _warn(f"{note} Pass initial= (--initial) to be sure")
    return start, note


def warn_of_recording(log: Log) -> None:
    """Warn of each sign that a log which was made from arrays was recorded wrongly."""
    for fault in log.recording_faults:
        _warn(
            f"in this log, {fault}. That can make the promise false. Give its arrays to "
            "drccmdp_gym.read_log as a dict, which mends the log or says how to"
        )


def warn_of_order(log: Log, what: str) -> None:
    """Warn that ``what`` is read by position, if the log's order is only that of its file."""
    if log.has_chance_order:
        _warn(
            f"{what} has no labels, so it is read in the order in which the log met its states "
            f"({log.state_labels[0]}, …) and actions ({log.action_labels[0]}, …). Label it, or use "
            "read_log(path, like=mdp)"
        )


def lowest_reward_of(log: Log, given: float | None, has_set: bool) -> float | None:
    """What an unseen step is taken to pay. None where a set describes the rewards."""
    if has_set:
        if given is not None:
            raise ValueError("the set describes every pair's reward, so leave out lowest_reward")
        return None
    lowest = float(log.rewards.min())
    if given is not None and checks.number("lowest_reward", given) > lowest:
        raise ValueError(f"lowest_reward is {given:g}, but the log has a reward of {lowest:g}")
    if given is not None:
        return float(given)
    # A state that was never seen may well be one that pays nothing.
    has_unseen = not log.visits[log.destinations[log.destinations < log.n_states]].any(axis=1).all()
    return min(lowest, 0.0) if has_unseen else lowest


def require_independent_rewards(log: Log, fewest: int) -> None:
    """Refuse a log with under ``fewest`` independent rewards: episodes, or else steps."""
    if log.episodes is None and len(log) < fewest:
        raise NoGuaranteeError(f"the log needs at least {fewest} steps, and has {len(log)}")
    if log.episodes is None:
        _warn_of_shared_rewards(log)
    elif len(log.first_rows) < fewest:
        raise NoGuaranteeError(
            f"an episode may keep one reward vector, so the mean rewards need at least {fewest} "
            f"episodes, and the log has {len(log.first_rows)}. Collect more and shorter ones, or "
            "pass a set. If every step draws its own reward, leave out the ids of episodes and "
            "environments, such as by read_log's columns={'env': 'ignored'}"
        )


def has_fixed_rewards(log: Log) -> bool:
    """Whether each move always pays the same, with enough repeats across episodes to show it."""
    if log.episodes is None:
        return False
    moves = log.pairs * log.n_states + log.next_states
    order = np.argsort(moves, kind="stable")
    is_repeat = np.diff(moves[order]) == 0
    if np.diff(log.rewards[order])[is_repeat].any():
        return False
    n_moves = len(log) - np.count_nonzero(is_repeat)
    return bool(np.count_nonzero(np.diff(log.episodes[order])[is_repeat]) >= n_moves)


def check_terminal_rewards(log: Log, fitted: AmbiguitySet) -> None:
    """Warn if a set pays in the terminal state, since that may be a state the log has missed."""
    if log.has_stated_size or log.frame.features is not None:
        return
    if fitted.centres[log.visits.size :].any() or fitted.deviations[log.visits.size :].any():
        _warn(
            f"the set has one state more than the log's {log.n_states}, and its rewards are taken "
            "to be paid after an episode has ended. Give the log n_states to be sure"
        )


def note_on_unseen_steps(log: Log, problem: OfflineProblem) -> str:
    """A sentence on what is assumed of the steps that the log has not seen."""
    where = f"the worst of the {log.n_states:,} states"
    if log.can_end:
        where += ", or the episode's end"
    pay = "" if problem.lowest_reward is None else f"pay {problem.lowest_reward:.6g} and to "
    return f"A step that the log has not seen is taken to {pay}lead to {where}."


def check_unseen_pairs(
    log: Log, problem: OfflineProblem, occupancy: Array, is_lowest_assumed: bool
) -> str:
    """A sentence on how much the policy relies on untried pairs. It warns, or refuses, if it does.

    ``is_lowest_assumed`` says that nobody stated what those pairs pay.
    """
    on_unseen = np.where(log.visits.ravel() == 0, occupancy[: log.visits.size], 0)
    on_unseen /= problem.criterion.total_weight
    share, count = float(on_unseen.sum()), int(np.count_nonzero(on_unseen > _NEGLIGIBLE_OCCUPANCY))
    if not count:
        return "The log has seen every pair that the policy reaches."
    named = "; ".join(
        map(log.frame.describe_pair, np.argsort(-on_unseen)[: min(count, _PAIRS_SHOWN)])
    )
    if count > _PAIRS_SHOWN:
        named += "; …"
    steps = "steps" if problem.criterion.discount == 1 else "discounted steps"
    note = (
        f"Up to {100 * share:.2g}% of the policy's {steps} are on pairs that the "
        f"log never tried ({named})."
    )
    if is_lowest_assumed and share > _MAX_UNSEEN_SHARE:
        raise NoGuaranteeError(
            f"the log supports no promise. {note} Log those pairs, start elsewhere, or say what "
            "they pay at least with lowest_reward= (--lowest-reward)"
        )
    warning = f"{note} {note_on_unseen_steps(log, problem)}"
    if is_lowest_assumed:
        warning += " If they may pay less, pass lowest_reward= (--lowest-reward)."
    _warn(warning)
    return note


def _warn_of_broken_episodes(log: Log) -> None:
    assert log.episodes is not None
    order = np.argsort(log.episodes, kind="stable")
    before, after = order[:-1], order[1:]
    jumps = (log.next_states[before] != log.states[after]) | log.terminated[before]
    if (broken := after[jumps & (log.episodes[before] == log.episodes[after])]).size:
        _warn(
            f"row {broken.min()} of the log does not go on from its episode's last step, so the "
            "episodes' first rows may not be their starts. Sort the rows by time, give each "
            "episode its own id, or pass initial= (--initial)"
        )


def _warn_of_shared_rewards(log: Log) -> None:
    """Warn if successive visits to a pair have correlated rewards."""
    pairs = log.pairs
    order = np.argsort(pairs, kind="stable")
    means = np.bincount(pairs, log.rewards, log.visits.size) / np.maximum(log.visits.ravel(), 1)
    residuals, pairs = (log.rewards - means[pairs])[order], pairs[order]
    residuals[np.abs(residuals) <= _NEGLIGIBLE_RESIDUAL * np.abs(means[pairs])] = 0
    products = (residuals[:-1] * residuals[1:])[pairs[:-1] == pairs[1:]]
    if products.sum() > _MAX_Z_SCORE * np.linalg.norm(products):
        _warn(
            "the log has no episode ids, so its rows count as independent, but neighbouring rows "
            "have similar rewards. If episodes share theirs, the promise is too bold: give the ids"
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
