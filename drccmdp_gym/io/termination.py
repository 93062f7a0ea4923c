"""The columns that say where episodes end, in logs and in MDPs."""

import numpy as np
import pandas as pd
from scipy import sparse

from drccmdp_gym.io.ids import spellings
from drccmdp_gym.io.sheet import Sheet
from planners import MDP
from planners.arrays import Array, Mask
from planners.core.outcomes import Outcomes
from planners.validation.layouts import TERMINAL

#: An MDP has this until it is whole. A discount of 1 is refused unless every policy ends, and that
#: depends on the terminal state and the start, which are read last.
PLACEHOLDER_DISCOUNT = 0.0


def _flag_spellings(words: str) -> set[str]:
    return spellings(words) | spellings(words, "is flag episode")


COLUMNS = {
    "terminated": _flag_spellings("terminated terminal termination terminate term absorbing"),
    "done": _flag_spellings("done ended"),
    "truncated": _flag_spellings("truncated truncation trunc timeout timelimittruncated"),
}


def read_flags(sheet: Sheet, frame: pd.DataFrame, at: dict[str, int]) -> dict[str, Mask]:
    """Those of the columns ``terminated``, ``done`` and ``truncated`` that the table has."""
    return {name: sheet.flags(frame, at[name], name) for name in COLUMNS if name in at}


def terminated_of(flags: dict[str, Mask], size: int) -> Mask:
    """The flags ``terminated`` if there are any; otherwise ``done``, unless ``truncated``."""
    none = np.zeros(size, dtype=bool)
    return flags.get("terminated", flags.get("done", none) & ~flags.get("truncated", none))


def with_outcomes(
    mdp: MDP, mean: Array, moves: sparse.coo_array, rewards: Array, ends: Mask
) -> tuple[MDP, Array]:
    """The MDP with what each outcome pays, and with a last state to absorb episodes if any end.

    Args:
        mdp: The MDP of ``moves``, in which no episode ends.
        mean: (S·A,) its mean rewards, which are returned with zeros for any added state.
        moves: (S·A, S) probabilities, with an entry for each outcome.
        rewards: What each entry pays.
        ends: Whether each entry ends its episode.
    """
    if ends.any():
        loops = np.arange(mdp.n_pairs, mdp.n_pairs + mdp.n_actions)
        pairs = np.append(moves.row, loops)
        targets = np.where(ends, mdp.n_states, moves.col)
        targets = np.append(targets, np.full(len(loops), mdp.n_states))
        chances = np.append(moves.data, np.ones(len(loops)))
        moves = sparse.coo_array((chances, (pairs, targets)))
        mean, rewards = (np.append(each, np.zeros(len(loops))) for each in (mean, rewards))
        label = TERMINAL
        while label in mdp.state_labels:
            label = f"<{label}>"
        mdp = mdp.replaced(
            transitions=moves,
            initial=np.append(mdp.initial, 0),
            available=np.append(mdp.available, np.ones(len(loops))),
            state_labels=[*mdp.state_labels, label],
            terminal=True,
        )
    return mdp.with_outcomes(Outcomes.listed(moves, rewards, mean)), mean


def require_unpaid_ends(name: str, mdp: MDP, mean: Array) -> None:
    """Raise if the file ``name`` pays in an absorbing state, where an undiscounted sum must end."""
    ends = mdp.available & (mdp.absorbing & mdp.reachable)[:, None]
    if (paid := np.flatnonzero(ends.ravel() & (mean != 0))).size:
        raise ValueError(
            f"{name}: {mdp.describe_pair(paid[0])} is absorbing and pays {mean[paid[0]]:.6g}, so "
            "with discount 1 its sum never ends. Give a horizon or a discount under 1; or, if it "
            "pays only once, mark it as terminated"
        )


def staying_put(frame: pd.DataFrame, at: dict[str, int], rows: Mask) -> pd.DataFrame:
    """The states and next states, where each of ``rows`` has its own state as the next one."""
    if not rows.any():
        return frame
    states, targets = frame[at["state"]], frame[at["next state"]]
    filled = targets.astype(object).mask(rows, states)
    return pd.DataFrame({at["state"]: states, at["next state"]: filled})


def advice_on_flags(
    sheet: Sheet, frame: pd.DataFrame, header: list[str], at: dict[str, int]
) -> dict[str, str]:
    """A sentence for any other column of true and false, if no column is known to end episodes."""
    if at.keys() & {"terminated", "done"}:
        return {}
    advice = {}
    for place, name in enumerate(header):
        if not name or place in at.values():
            continue
        n_true, n_false = sheet.count_flags(frame, place)
        if n_true and n_false and n_true + n_false == len(frame):
            advice[name] = "If it is true where episodes end, call it terminated"
    return advice
