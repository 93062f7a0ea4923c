"""What a table of promises shows, in a few plain sentences."""

from collections.abc import Sequence
from typing import NamedTuple

from drccmdp_gym.evaluation.statistics import FAILED, HELD, UNCLEAR

_MAX_NAMES = 12


class Entry(NamedTuple):
    """One method's promise, its mean return, and whether the promise held."""

    name: str
    promise: float
    mean: float
    verdict: str


def conclusions(entries: Sequence[Entry], epsilon: float) -> list[str]:
    """The best promise that held, what it cost in the mean, and who broke theirs."""
    held, failed, unclear = (
        [entry for entry in entries if entry.verdict == verdict]
        for verdict in (HELD, FAILED, UNCLEAR)
    )
    sentences = ["No promise was shown to hold."]
    if held:
        best = max(held, key=lambda entry: entry.promise)
        highest = max([best, *entries], key=lambda entry: entry.mean)
        shown, cost = f"Its mean return is {best.mean:.5g}", highest.mean - best.mean
        sentences = [
            f"The best promise that held is {best.promise:.5g}, by {best.name}.",
            f"{shown}, which is {cost:.2g} under the highest, of {highest.name}."
            if f"{highest.mean:.5g}" != f"{best.mean:.5g}"
            else f"{shown}, and no other method's is higher.",
        ]
    last = f"The promise failed for {_listed(failed)}" if failed else "No promise failed"
    if unclear:
        last += f"; for {_listed(unclear)} it cannot be told apart from {100 - 100 * epsilon:g}%"
    return [*sentences, f"{last}."]


def budget_conclusions(
    entries: Sequence[Entry], cost_verdicts: Sequence[str], budget: float, epsilon: float
) -> list[str]:
    """Who kept the budget, and the conclusions among those."""
    costs = [x._replace(verdict=y) for x, y in zip(entries, cost_verdicts, strict=True)]
    within = [x for x, cost in zip(entries, costs, strict=True) if cost.verdict == HELD]
    sentences = [f"No method was shown to keep the budget of {budget:g}."]
    if within:
        sentences = [f"The budget of {budget:g} held for {_listed(within)}."]
    if failed := [cost for cost in costs if cost.verdict == FAILED]:
        sentences.append(f"It failed for {_listed(failed)}.")
    if unclear := [cost for cost in costs if cost.verdict == UNCLEAR]:
        level = f"{100 - 100 * epsilon:g}%"
        sentences.append(f"For {_listed(unclear)} it cannot be told apart from {level}.")
    if within:
        sentences += ["The rest is about those that kept it.", *conclusions(within, epsilon)]
    return sentences


def _listed(entries: Sequence[Entry]) -> str:
    return in_words([entry.name for entry in entries])


def in_words(names: list[str]) -> str:
    """The names as "a, b and c", cut short if they are many."""
    if len(names) > _MAX_NAMES + 1:
        names = [*names[:_MAX_NAMES], f"{len(names) - _MAX_NAMES} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
