"""Do promises from logs hold, and what do they give up? python -m benchmarks.logs [N_LOGS]

It prints every setting, and then the table in docs/benchmarks.md.
"""

import itertools
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.l1_peer import L1Peer
from benchmarks.log_settings import LOGGERS, WORLDS, draw_log, world
from planners import MDP, Expectation, Log, NoGuaranteeError, certify, plan, plan_from_log

CONFIDENCE, EPSILON = 0.9, 0.1
VISITS = (10, 100, 1000)
_SETTING = ["world", "set", "logger", "visits"]


def trials(name: str, logger: str, visits: int, n_logs: int) -> list[dict]:
    warnings.simplefilter("ignore")  # Unseen pairs are the point here.
    mdp, moments, _ = world(name)
    initial, records = mdp.initial if logger == "rows" else None, []
    truths = {False: Expectation(moments.mean), True: moments}
    optima = {has_set: plan(mdp, truth, EPSILON).value for has_set, truth in truths.items()}
    for seed in range(n_logs):
        rng = np.random.default_rng([seed, visits, LOGGERS.index(logger)])
        log = draw_log(name, logger, visits, rng)
        peer = L1Peer(log, mdp, CONFIDENCE, rng)
        estimate = MDP(peer.transitions[:-1], mdp.discount, peer.transitions[-1])
        rewards = peer.reward_estimates()
        for has_set, truth in truths.items():
            record = dict(zip(_SETTING, (name, has_set, logger, visits), strict=True))
            record |= {"optimum": optima[has_set], "refused": False}
            try:
                ours = plan_from_log(
                    log, mdp.discount, moments if has_set else None, EPSILON, initial=initial
                )
            except NoGuaranteeError:
                records.append(record | {"refused": True})
                continue
            plain = plan(estimate, moments if has_set else Expectation(rewards["mean"]), EPSILON)
            plans = {"ours": (ours.policy, ours.value), "plug-in": (plain.policy, plain.value)}
            if has_set:
                plans["L1"] = peer.set_plan(plain.policy, moments, EPSILON)
            else:
                plans |= {kind: peer.mean_plan(rewards[kind]) for kind in ("L1", "L1-t")}
            for method, (policy, promise) in plans.items():
                held = certify(mdp, policy, truth, EPSILON) >= promise - 1e-12
                record |= {method: promise, f"{method} held": float(held)}
            records.append(record)
    return records


def under_a_false_floor(n_logs: int, lowest_reward: float | None) -> float:
    """The share that holds where the rare trap costs more than anything that the log has seen."""
    warnings.simplefilter("ignore")
    (mdp, moments, _), held = world("rare trap"), []
    for seed in range(n_logs):
        log = draw_log("rare trap", "narrow", 10, np.random.default_rng(seed))
        steps = log.states, log.actions, log.rewards - 2, log.next_states
        log = Log(*steps, episodes=log.episodes, n_states=log.n_states)
        with suppress(NoGuaranteeError):
            found = plan_from_log(log, mdp.discount, lowest_reward=lowest_reward)
            held.append(certify(mdp, found, Expectation(moments.mean - 2)) >= found.value)
    return float(np.mean(held))


def measure(n_logs: int) -> pd.DataFrame:
    """Means for each setting. A log that is refused counts neither as held nor as broken."""
    settings = itertools.product(WORLDS, LOGGERS, VISITS)
    parts = Parallel(-1)(delayed(trials)(*setting, n_logs) for setting in settings)
    return pd.DataFrame(itertools.chain(*parts)).groupby(_SETTING, sort=False).mean().reset_index()


def summary(table: pd.DataFrame) -> None:
    print("| MDP | set | worst held | 10 visits | 100 | 1,000 | optimum | plug-in held |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for (name, has_set), rows in table.groupby(["world", "set"], sort=False):
        means = rows.groupby("visits")[["ours", "L1", "plug-in"]].mean().to_numpy()
        cells = [name, "yes" if has_set else "no", f"{rows['ours held'].min():.1%}"]
        cells += ["**{:.4g}** / {:.4g} / {:.4g}".format(*each) for each in means]
        cells += [f"{rows.optimum.mean():.4g}", f"{rows['plug-in held'].mean():.0%}"]
        print(f"| {' | '.join(cells)} |")
    held = table["ours held"]
    print(f"\nMedian held: {held.median():.1%}; every log held in {np.sum(held == 1)} settings.")
    for method in ("ours", "L1", "L1-t"):
        worst = table.nsmallest(3, f"{method} held")[[*_SETTING, f"{method} held"]]
        print(f"{worst.to_string(index=False)}\n")
    for method in ("L1", "L1-t"):
        lost = table[table.ours <= table[method]][[*_SETTING, "ours", method, f"{method} held"]]
        print(f"{method} promises as much in {len(lost)}:\n{lost.to_string(index=False)}\n")
    print(f"Refused:\n{table[table.refused > 0][[*_SETTING, 'refused']].to_string(index=False)}")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for floor in (None, -2.5):
        print(f"A costly trap, lowest_reward={floor}: {under_a_false_floor(count, floor):.1%} held")
    measured = measure(count)
    print(measured.to_string(index=False, float_format="{:.4g}".format), end="\n\n")
    summary(measured)
