"""A comparison as text."""

import math

from drccmdp_gym.experiments.assumptions import Assumptions
from drccmdp_gym.experiments.comparison_row import Row
from drccmdp_gym.experiments.comparison_settings import Settings
from drccmdp_gym.experiments.training_data import DEFAULT_SAMPLES
from drccmdp_gym.reports.assumptions import FLAGS, assumption_lines, return_name
from drccmdp_gym.reports.conclusions import Entry, budget_conclusions, conclusions
from drccmdp_gym.reports.text import text_table, wrapped

# What a 95% interval leaves out on each side.
_TAIL = 0.025


def summary(
    title: str, rows: list[Row], settings: Settings, assumed: Assumptions, notes: list[str]
) -> str:
    """The verdict, the table, what is needed to read it rightly, and what was assumed."""
    parts = [
        wrapped(" ".join(conclusion(rows, settings))),
        _heading(title, settings),
        table(rows, settings),
        "\n".join(map(wrapped, _caveats(rows, settings, assumed) + notes)),
        "\n".join(assumption_lines(assumed, FLAGS)),
    ]
    return "\n\n".join(filter(None, parts))


def details(rows: list[Row], settings: Settings) -> str:
    """Advice, and the further tables of the methods that promise nothing by themselves."""
    parts = []
    if unproven := [row.method for row in rows if row.status == "feasible"]:
        parts.append(f"Valid, but not proven to be the best promise: {', '.join(unproven)}.")
    if noisy := [row.method for row in rows if row.evaluation.needs_more_episodes]:
        advice = (
            f"More episodes would narrow the interval of {', '.join(noisy)}. Where there is a "
            "table, --evaluation exact needs none."
        )
        parts.append(wrapped(advice))
    if baselines := [row for row in rows if row.is_certified]:
        parts.append(_promise_table(baselines, settings))
        if baselines[0].rate_at:
            parts.append(_baseline_table(baselines))
    return "\n\n".join(parts)


def table(rows: list[Row], settings: Settings) -> str:
    return text_table([_header(settings), *(_cells(row, settings) for row in rows)])


def _heading(title: str, settings: Settings) -> str:
    draws = "held-out samples" if settings.holds_out else "fresh draws"
    share = f"{100 - 100 * settings.epsilon:g}%"
    return f"{title}\nEach promise should be kept on {share} of {settings.n_draws:,} {draws}."


def _header(settings: Settings) -> list[str]:
    names = ["method", "promise", "kept", "95% interval", "verdict", "mean", "quantile", "time"]
    if settings.attack:
        names.append("safe promise")
    if settings.episode:
        names.append("one episode")
    if settings.budget is not None:
        names += ["mean cost", "in budget", "verdict"]
    return names


def _cells(row: Row, settings: Settings) -> list[str]:
    """One row's figures, under ``_header``."""
    result = row.evaluation
    texts = [
        f"{row.method}*" if row.is_certified else row.method,
        f"{row.promise:.5g}",
        f"{result.satisfaction:.2%}",
        "{:.2%} - {:.2%}".format(*result.interval),
        row.verdict,
        f"{result.mean:.5g}",
        f"{result.quantile:.5g}",
        f"{row.seconds:.3f} s",
    ]
    if settings.attack:
        texts.append(f"{row.guarantee:.5g}")
    if settings.episode:
        texts.append(f"{row.episode_promise:.5g}")
    if (cost := result.cost) is not None:
        texts += [f"{cost.mean:.5g}", f"{cost.satisfaction:.2%}", cost.verdict]
    return texts


def conclusion(rows: list[Row], settings: Settings) -> list[str]:
    """With a budget, only the methods that were shown to keep it compete."""
    entries = [Entry(row.method, row.promise, row.evaluation.mean, row.verdict) for row in rows]
    if settings.budget is None:
        return conclusions(entries, settings.epsilon)
    costs = [row.evaluation.cost for row in rows]
    verdicts = [cost.verdict for cost in costs if cost is not None]
    return budget_conclusions(entries, verdicts, settings.budget, settings.epsilon)


def note(settings: Settings) -> str:
    """What the planners knew that the baselines did not."""
    if not settings.from_log:
        return "Planners know the transitions; baselines do not, and learn from steps alone."
    return (
        f"Planners had a log of {settings.timesteps:,} random steps, as many as baselines train "
        "for. Their promises are estimated, with a confidence of 90% that is measured, not proven."
    )


def _caveats(rows: list[Row], settings: Settings, assumed: Assumptions) -> list[str]:
    """What a figure in the table would be misread without."""
    parts = []
    if baselines := [row for row in rows if row.is_certified]:
        parts.append(_footnote(baselines, settings))
    if baselines or settings.from_log:
        parts.append(note(settings))
    if settings.holds_out:
        parts.append(_held_out_note(settings))
    if estimated := [row.method for row in rows if row.status == "estimated" and not row.from_log]:
        parts.append(f"Estimated from episodes, with about 95% confidence: {', '.join(estimated)}.")
    if settings.episode:
        parts.append(
            f"A promise is about the expected return. One episode's is for {settings.ambiguity}, "
            "with a proven confidence of 95%."
        )
    if settings.budget is not None:
        parts.append(_budget_note(rows, settings.budget, assumed))
    if settings.attack:
        parts.append(
            f"Each policy faces the member of {settings.ambiguity} that breaks its promise most "
            "often. The safe promise is the one that it keeps throughout that set."
        )
    return parts + [f"{row.method}: {note}." for row in rows for note in row.evaluation.notes]


def _budget_note(rows: list[Row], budget: float, assumed: Assumptions) -> str:
    units = return_name(assumed.criterion).replace("rewards", "costs")
    text = (
        f"In budget is the share of draws from the costs' own distribution on which the expected "
        f"cost is at most {budget:g}. A cost is {units}."
    )
    if unaware := [row.method for row in rows if not row.constrained]:
        text += f" Not given the budget: {', '.join(unaware)}."
    return text


def _held_out_note(settings: Settings) -> str:
    text = (
        f"Methods were fitted to {settings.n_samples:,} of your samples, chosen at random, and "
        f"scored on {settings.n_draws:,} others."
    )
    # Even with no failure, the interval's lower end is only this root of 2.5%.
    needed = math.ceil(math.log(_TAIL) / math.log1p(-settings.epsilon))
    if settings.n_draws < needed:
        text += f" Showing that a promise holds takes at least {needed:,}."
    return text


def _footnote(baselines: list[Row], settings: Settings) -> str:
    text = (
        "* An agent promises nothing by itself. This is what is certified for it under "
        f"{settings.ambiguity}"
    )
    if any(row.method == "cvar-ppo" for row in baselines):
        text += ", or for cvar-ppo under cvar"
    return f"{text}."


def _promise_table(baselines: list[Row], settings: Settings) -> str:
    table = [["method", "certified promise", "sample quantile"]]
    for row in baselines:
        table.append([row.method, f"{row.certified_guarantee:.5g}", f"{row.sample_quantile:.5g}"])
    n_samples = settings.n_samples or DEFAULT_SAMPLES
    caption = f"Beside that promise, the quantile of its returns on {n_samples:,} samples:"
    return f"{caption}\n{text_table(table)}"


def _baseline_table(baselines: list[Row]) -> str:
    table = [["planner", *(row.method for row in baselines)]]
    for name in baselines[0].rate_at:
        cells = [f"{row.rate_at[name]:.2%} ({row.certified[name]:.5g})" for row in baselines]
        table.append([name, *cells])
    caption = "How often baselines reach each planner's promise (and their own in its set):"
    return f"{caption}\n{text_table(table)}"
