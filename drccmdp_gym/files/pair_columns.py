"""Tables that name a state and an action on each row."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from drccmdp_gym.files.mdp_table import as_label
from drccmdp_gym.files.sheet import Sheet
from planners import MDP
from planners.arrays import Indices
from planners.labels import Label
from planners.pair_space import LabelIndex

PAIR_COLUMNS = {"state": {"state", "idstate", "idstatefrom"}, "action": {"action", "idaction"}}


def pairs_of(sheet: Sheet, frame: pd.DataFrame, at: dict[str, int], mdp: MDP) -> Indices:
    states = _positions(sheet, frame, at["state"], "state", mdp.state_labels)
    actions = _positions(sheet, frame, at["action"], "action", mdp.action_labels)
    return states * mdp.n_actions + actions


def _positions(
    sheet: Sheet, frame: pd.DataFrame, at: int, what: str, labels: Sequence[Label]
) -> Indices:
    """Each row's index among the MDP's own labels."""
    codes, names = sheet.names(frame, at, what)
    index = LabelIndex(labels)
    places = [max(index.find(as_label(name)), index.find(name)) for name in names]
    if -1 in places:
        code = places.index(-1)
        raise sheet.error(
            frame.index[np.argmax(codes == code)],
            f"the MDP has no {what} {names[code]}; its ids run from {labels[0]} to {labels[-1]}",
        )
    return np.array(places)[codes]
