"""Compare planners and trained SB3 baselines: what each promises, and how often that holds."""

import argparse
import json
import sys
import textwrap
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from drccmdp_gym.baselines.algorithms import BASELINES, DEFAULT_TIMESTEPS
from drccmdp_gym.cli import common
from drccmdp_gym.envs.making import make_env
from drccmdp_gym.evaluation.out_of_sample import METHODS
from drccmdp_gym.experiment.comparison import Comparison, Row, Settings
from drccmdp_gym.experiment.training_data import DEFAULT_SAMPLES
from drccmdp_gym.files.writing import write_atomically
from drccmdp_gym.rewards.families import FAMILIES
from planners import checks
from planners.ambiguity.named import NAMED_SETS

_WORST_CASE = "worst-case"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--env", default="MachineReplacement-v0", help="ours, any with a P table, or MO-Gymnasium's"
    )
    add(
        "--rewards",
        help=f"{', '.join(FAMILIES)}; or {_WORST_CASE}, each policy's own in --ambiguity",
    )
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"separated by spaces or commas: {', '.join([*NAMED_SETS, *BASELINES])}; a saved SB3 "
        "model, FILE.zip; or FILE.py:FUNCTION. Loading either of the last two runs its code",
    )
    add(
        "--ambiguity",
        default="known-moments",
        help="certifies agents, and trains robust-ppo (default known-moments)",
    )
    add("--timesteps", type=common.positive, default=DEFAULT_TIMESTEPS, help="for each baseline")
    add(
        "--from-log",
        action="store_true",
        help="give planners a log of --timesteps random steps, in place of the transitions",
    )
    add("--n-draws", type=common.positive, default=10_000, help="fresh reward vectors to test on")
    add("--n-samples", type=common.positive, help="give every method samples, not the true rewards")
    add("--evaluation", choices=METHODS, help=f"default rollout; exact under {_WORST_CASE}")
    add("--episode", action="store_true", help="also show what one episode can be promised")
    add(
        "--deterministic",
        action=argparse.BooleanOptionalAction,
        help="for saved models; by default actor-critics sample and Q-learners do not",
    )
    add("--plot", type=Path, metavar="FILE", help="save a figure, such as compare.png")
    common.add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    options = common.env_options(arguments)
    attack = arguments.rewards == _WORST_CASE
    if arguments.rewards is not None and not attack:
        options["rewards"] = checks.choice("rewards", arguments.rewards, [*FAMILIES, _WORST_CASE])
    if arguments.plot is not None:
        from drccmdp_gym.files.figures import format_of

        common.check_destination(arguments.plot)
        format_of(arguments.plot)
    methods = None
    if arguments.methods is not None:
        methods = list(dict.fromkeys(name for text in arguments.methods for name in _names(text)))
        if not methods:
            raise ValueError("--methods needs at least one name")
    settings = Settings(
        epsilon=arguments.epsilon,
        seed=checks.count("seed", arguments.seed, minimum=0),
        timesteps=arguments.timesteps,
        n_draws=arguments.n_draws,
        n_samples=arguments.n_samples,
        # A worst case has an atom at the threshold, which no number of episodes can place.
        evaluation=arguments.evaluation or ("exact" if attack else "rollout"),
        ambiguity=arguments.ambiguity,
        attack=attack,
        options=common.set_options(arguments),
        episode=arguments.episode,
        deterministic=arguments.deterministic,
        from_log=arguments.from_log,
    )
    started = time.perf_counter()

    def announce(step: str) -> None:
        print(f"[{time.perf_counter() - started:5.1f} s] {step}", file=sys.stderr, flush=True)

    rows = list(Comparison(make_env(arguments.env, **options), methods, settings, announce).rows())
    title = (
        f"{arguments.env}, {arguments.rewards or 'default'} rewards, epsilon {settings.epsilon:g}"
    )
    if settings.n_samples:
        title += f", fitted to {settings.n_samples:,} samples"
    if settings.from_log:
        title += ", planned from a log (measured confidence)"
    if arguments.json:
        header = {"env": arguments.env, "rewards": arguments.rewards, "note": _note(settings)}
        print(json.dumps(header | asdict(settings) | {"rows": [_fields(row) for row in rows]}))
    else:
        print(_report(title, rows, settings))
    if arguments.plot is not None:
        _plot(title, rows, settings.epsilon, arguments.plot)
    return 0


def _names(text: str) -> list[str]:
    """A path keeps its case, and its spaces and commas if the file exists."""
    if Path(text).is_file() or Path(text.rpartition(":")[0]).is_file():
        return [text]
    names = text.replace(",", " ").split()
    return [name if "." in name or ":" in name else name.lower() for name in names]


def _note(settings: Settings) -> str:
    if not settings.from_log:
        return "Planners know the transitions; baselines do not, and learn from steps alone."
    return (
        f"Planners had a log of {settings.timesteps:,} random steps, as many as baselines train "
        "for. Their promises are estimated, with a confidence of 90% that is measured, not proven."
    )


def _fields(row: Row) -> dict[str, Any]:
    return row.flat() | {"policy": None if row.policy is None else row.policy.tolist()}


def _report(title: str, rows: list[Row], settings: Settings) -> str:
    table = [["method", "promise", "held", "95% interval", "mean", "quantile", "time"]]
    table[0] += ["guarantee"] * settings.attack + ["one episode"] * settings.episode
    for row in rows:
        result, mark = row.evaluation, "*" if row.is_certified else ""
        cells = [row.method + mark, f"{row.promise:.5g}", f"{result.satisfaction:.2%}"]
        cells += ["{:.2%} - {:.2%}".format(*result.interval), f"{result.mean:.5g}"]
        cells += [f"{result.quantile:.5g}", f"{row.seconds:.3f} s"]
        if settings.attack:
            cells.append(f"{row.guarantee:.5g}")
        if settings.episode:
            cells.append(f"{row.episode_promise:.5g}")
        table.append(cells)
    target = f"Promised: {100 - 100 * settings.epsilon:g}% of {settings.n_draws:,} fresh draws."
    parts = [f"{title}\n{target}", common.text_table(table)]
    if unproven := [row.method for row in rows if row.status == "feasible"]:
        parts.append(f"Valid, but not proven to be the best promise: {', '.join(unproven)}.")
    if settings.from_log:
        parts.append(textwrap.fill(_note(settings), 88))
    if estimated := [row.method for row in rows if row.status == "estimated" and not row.from_log]:
        parts.append(f"Estimated from episodes, with about 95% confidence: {', '.join(estimated)}.")
    if noisy := [row.method for row in rows if row.evaluation.needs_more_episodes]:
        advice = (
            f"More episodes would narrow the interval of {', '.join(noisy)}. Where there is a "
            "table, --evaluation exact needs none."
        )
        parts.append(textwrap.fill(advice, 88, break_on_hyphens=False))
    if settings.episode:
        parts.append(
            f"A promise is about the expected return. One episode's is for {settings.ambiguity},\n"
            "with a proven confidence of 95%."
        )
    if settings.attack:
        parts.append(
            f"Each policy faces the member of {settings.ambiguity} that breaks its promise most\n"
            "often. The guarantee is what it could safely promise in that set."
        )
    if baselines := [row for row in rows if row.is_certified]:
        own_set = ", or for cvar-ppo under cvar" * any(row.method == "cvar-ppo" for row in rows)
        parts.append(
            f"* An agent promises nothing by itself. This is the guarantee certified for it\n"
            f"  under {settings.ambiguity}{own_set}."
            + f"\n{_note(settings)}"
            * (not settings.from_log)
        )
        parts.append(_promise_table(baselines, settings))
        if baselines[0].rate_at:
            parts.append(_baseline_table(baselines))
    return "\n\n".join(parts)


def _promise_table(baselines: list[Row], settings: Settings) -> str:
    table = [["method", "certified guarantee", "sample quantile"]]
    for row in baselines:
        table.append([row.method, f"{row.certified_guarantee:.5g}", f"{row.sample_quantile:.5g}"])
    n_samples = settings.n_samples or DEFAULT_SAMPLES
    caption = f"Beside that guarantee, the quantile of its returns on {n_samples:,} samples:"
    return f"{caption}\n{common.text_table(table)}"


def _baseline_table(baselines: list[Row]) -> str:
    table = [["planner", *(row.method for row in baselines)]]
    for name in baselines[0].rate_at:
        cells = [f"{row.rate_at[name]:.2%} ({row.certified[name]:.5g})" for row in baselines]
        table.append([name, *cells])
    caption = "How often baselines reach each planner's promise (and their guarantee in its set):"
    return f"{caption}\n{common.text_table(table)}"


def _plot(title: str, rows: list[Row], epsilon: float, path: Path) -> None:
    from drccmdp_gym.files.figures import Figure, encode, format_of, house_style

    with house_style():
        figure = Figure(figsize=(9, 1.6 + 0.3 * len(rows)))
        returns, rates = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
        places, results = np.arange(len(rows)), [row.evaluation for row in rows]
        returns.plot([row.promise for row in rows], places, "D", color="C3", label="promise")
        quantiles = [result.quantile for result in results]
        returns.plot(quantiles, places, "|", color="k", ms=12, label=f"{epsilon:g}-quantile")
        returns.plot([result.mean for result in results], places, "o", color="C0", label="mean")
        returns.set_yticks(places, [row.method for row in rows])
        returns.set(xlabel="normalised return", ylim=(len(rows) - 0.5, -0.5))
        held = np.array([result.satisfaction for result in results])
        errors = np.abs(np.array([result.interval for result in results]).T - held)
        rates.errorbar(held, places, xerr=errors, fmt="o", color="C2", ms=4)
        rates.axvline(1 - epsilon, color="grey", ls="--", label="1 − ε")
        rates.set_xlabel("share of draws on which the promise held")
        for axes in (returns, rates):
            axes.grid(axis="y", alpha=0.3)
        figure.suptitle(title)
        figure.legend(loc="outside lower center", ncols=4)
        write_atomically(path, encode(figure, format_of(path)))
