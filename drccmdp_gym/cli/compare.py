"""Compare planners and trained SB3 baselines: what each promises, and how often that holds."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym

from drccmdp_gym.baselines.algorithms import BASELINES, DEFAULT_TIMESTEPS
from drccmdp_gym.cli import common, costs
from drccmdp_gym.cli.screen import Screen
from drccmdp_gym.evaluation.out_of_sample import METHODS
from drccmdp_gym.experiments.comparison import DEFAULT_DRAWS, Comparison
from drccmdp_gym.experiments.comparison_row import Row
from drccmdp_gym.experiments.comparison_settings import Settings
from drccmdp_gym.experiments.held_out import env_from_files
from drccmdp_gym.experiments.make_env import criterion_options, make_env
from drccmdp_gym.reports import comparison as report
from drccmdp_gym.rewards.families import FAMILIES
from planners.ambiguity.registry import NAMED_SETS
from planners.validation import checks

_WORST_CASE = "worst-case"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group().add_argument
    source(
        "--env", default="MachineReplacement-v0", help="ours, any with a P table, or MO-Gymnasium's"
    )
    source("--mdp", type=Path, metavar="FILE", help="a table; needs --discount and --samples")
    add = parser.add_argument
    add(
        "--rewards",
        help=f"{', '.join(FAMILIES)}; or {_WORST_CASE}, each policy's own in --ambiguity",
    )
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"separated by spaces or commas: {', '.join([*NAMED_SETS, *BASELINES])}; a saved SB3 "
        "model, FILE.zip; or FILE.py:NAME, your own function or set. Loading either of the last "
        "two runs its code",
    )
    add(
        "--ambiguity",
        default="known-moments",
        help="certifies agents, and trains robust-ppo: a name or FILE.py:NAME (default "
        "known-moments)",
    )
    add("--timesteps", type=common.positive, default=DEFAULT_TIMESTEPS, help="for each baseline")
    add(
        "--from-log",
        action="store_true",
        help="give planners a log of --timesteps random steps, in place of the transitions",
    )
    add(
        "--n-draws",
        type=common.positive,
        default=DEFAULT_DRAWS,
        help="fresh reward vectors to test on",
    )
    add("--n-samples", type=common.positive, help="give every method samples, not the true rewards")
    add("--evaluation", choices=METHODS, help=f"default rollout; exact for --mdp and {_WORST_CASE}")
    add("--episode", action="store_true", help="also show what one episode can be promised")
    add(
        "--deterministic",
        action=argparse.BooleanOptionalAction,
        help="for saved models; by default actor-critics sample and Q-learners do not",
    )
    add("--plot", type=Path, metavar="FILE", help="save a figure, such as compare.png")
    add("--details", action="store_true", help="also print the agents' further tables, and advice")
    add("--jobs", type=common.positive, metavar="N", help="processes for training (every core)")
    costs.add_budget_arguments(parser)
    common.add_model_arguments(parser)
    common.add_file_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    options = common.env_options(arguments)
    attack = arguments.rewards == _WORST_CASE
    if arguments.rewards is not None and not attack:
        options["rewards"] = checks.choice("rewards", arguments.rewards, [*FAMILIES, _WORST_CASE])
    common.check_plot(arguments.plot)
    methods = None
    if arguments.methods is not None:
        methods = list(dict.fromkeys(name for text in arguments.methods for name in _names(text)))
        if not methods:
            raise ValueError("--methods needs at least one name")
    settings = Settings(
        epsilon=arguments.epsilon,
        seed=arguments.seed,
        timesteps=arguments.timesteps,
        n_draws=arguments.n_draws,
        n_samples=arguments.n_samples,
        evaluation=arguments.evaluation,
        ambiguity=arguments.ambiguity,
        attack=attack,
        options=common.set_options(arguments),
        episode=arguments.episode,
        deterministic=arguments.deterministic,
        from_log=arguments.from_log,
        holds_out=arguments.mdp is not None,
        budget=arguments.budget,
    )
    screen = Screen()
    env = costs.with_costs(arguments, _env(arguments, options))
    comparison = Comparison(env, methods, settings, screen)
    settings, assumed = comparison.settings, comparison.assumptions
    title = _title(arguments, settings)
    try:
        rows = comparison.rows(
            arguments.jobs, lambda ready: screen.show_table(report.table(ready, settings))
        )
    finally:
        screen.clear()
    if arguments.json:
        fields: dict[str, object] = {
            "env": str(arguments.mdp or arguments.env),
            "rewards": arguments.rewards,
            "note": report.note(settings),
            "notes": comparison.notes,
            "conclusion": report.conclusion(rows, settings),
        }
        fields |= asdict(settings) | assumed.flat()
        print(json.dumps(fields | {"rows": [_fields(row) for row in rows]}))
    else:
        print(report.summary(title, rows, settings, assumed, comparison.notes))
        if arguments.details and (details := report.details(rows, settings)):
            print(f"\n{details}")
    if arguments.plot is not None:
        from drccmdp_gym.reports.comparison_figure import plot

        plot(title, rows, settings.epsilon, assumed, arguments.plot)
    return 0


def _env(arguments: argparse.Namespace, options: dict[str, Any]) -> gym.Env:
    criterion = criterion_options(vars(arguments))
    if arguments.mdp is None:
        common.refuse(arguments, "goes with --mdp", "samples", "features", "outcome")
        common.refuse(arguments, "goes with --mdp; use --env-option initial=STATE", "initial")
        return make_env(arguments.env, criterion, **options)
    if options:
        raise ValueError("--mdp takes its rewards from --samples, and no --rewards or --env-option")
    if arguments.discount is None or arguments.samples is None:
        raise ValueError("--mdp needs --discount and --samples")
    return env_from_files(
        arguments.mdp,
        criterion,
        arguments.samples,
        arguments.features,
        common.reading(arguments),
        initial=arguments.initial,
        outcome=arguments.outcome,
    )


def _title(arguments: argparse.Namespace, settings: Settings) -> str:
    subject = arguments.mdp or f"{arguments.env}, {arguments.rewards or 'default'} rewards"
    title = f"{subject}, epsilon {settings.epsilon:g}"
    if settings.n_samples:
        title += f", fitted to {settings.n_samples:,} samples"
    if settings.from_log:
        title += ", planned from a log (measured confidence)"
    if arguments.cost_samples:
        title += f", costs resampled from {arguments.cost_samples} and none held out"
    return title


def _names(text: str) -> list[str]:
    """A path keeps its case, and its spaces and commas if the file exists."""
    if Path(text).is_file() or Path(text.rpartition(":")[0]).is_file():
        return [text]
    names = text.replace(",", " ").split()
    return [name if "." in name or ":" in name else name.lower() for name in names]


def _fields(row: Row) -> dict[str, object]:
    return row.flat() | {"policy": None if row.policy is None else row.policy.tolist()}
