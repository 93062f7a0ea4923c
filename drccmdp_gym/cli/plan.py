"""Find the policy with the best promise, for an environment, your own MDP and samples, or a log."""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from drccmdp_gym.cli import common, costs
from drccmdp_gym.experiments.assumptions import Assumptions
from drccmdp_gym.experiments.make_env import criterion_options, make_env
from drccmdp_gym.experiments.sets import SetSpec
from drccmdp_gym.experiments.training_data import TrainingData
from drccmdp_gym.io import read_features, read_log, read_mdp, read_samples
from drccmdp_gym.io.plans import plan_fields, save_plan
from drccmdp_gym.io.text import split_title
from drccmdp_gym.reports.plan import heading, plan_report
from drccmdp_gym.rollout.model import model_of
from planners import (
    MDP,
    Constraint,
    Criterion,
    Expectation,
    Log,
    Plan,
    calibrate,
    plan,
    plan_from_log,
)
from planners.ambiguity.registry import NAMED_SETS, named_set
from planners.arguments import DEFAULT_TOLERANCE
from planners.arrays import Array
from planners.offline.assumptions import require_log_criterion
from planners.offline.recording import CHOICES
from planners.planning import METHODS

_DEFAULT_CONFIDENCE = 0.9
_SAMPLES_REPLACE_REWARDS = (
    "The samples take the place of the rewards in the MDP's file. Each entry is taken to be its "
    "pair's mean reward over the next states."
)
_LOG_READING = ("n_states", "n_actions", "n_envs", "max_episode_steps", *CHOICES)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--env", metavar="ID", help="ours, or any with a P table")
    source.add_argument("--mdp", type=Path, metavar="FILE", help="a table; needs --discount")
    source.add_argument(
        "--log",
        type=Path,
        metavar="FILE",
        help="a row for each step, or a Minari folder; needs --discount",
    )
    add = parser.add_argument
    add(
        "--ambiguity",
        metavar="NAME",
        help=f"{', '.join(NAMED_SETS)} (default known-moments; expectation for --mdp alone)",
    )
    add(
        "--calibrate",
        type=float,
        nargs="?",
        const=_DEFAULT_CONFIDENCE,
        metavar="CONFIDENCE",
        help="choose the set's size from --samples (default 0.9, and bounded-covariance)",
    )
    add("--method", choices=METHODS, default="auto", help="reference is the paper's own program")
    add(
        "--tolerance",
        type=float,
        default=DEFAULT_TOLERANCE,
        help="the relative gap that counts as optimal",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="default 60, or less once the search has ceased to gain",
    )
    add("--progress", action="store_true", help="show the gap closing, on standard error")
    add("--out", type=Path, metavar="FILE", help="save the plan as JSON")
    add("--plot", type=Path, metavar="FILE", help="save a figure of the policy, such as plan.png")
    costs.add_constraint_arguments(parser)
    common.add_model_arguments(parser)
    common.add_file_arguments(parser)
    add = parser.add_argument_group("options of --log").add_argument
    add("--confidence", type=float, help="the share of logs on which the promise holds (0.9)")
    add("--lowest-reward", type=float, help="what an unseen step pays (the log's lowest)")
    add("--n-states", type=common.positive, help="where the log may have missed some")
    add("--n-actions", type=common.positive, help="the same")
    add = parser.add_argument_group(
        "how --log was recorded", "needed only where a warning asks for one"
    ).add_argument
    add(
        "--column",
        action="append",
        metavar="HEADER=MEANING",
        help="such as game_over=terminated, n=count or mask=ignored; may be repeated",
    )
    add("--n-envs", type=common.positive, help="how many environments take turns in the rows")
    add("--autoreset", choices=CHOICES["autoreset"], help="the mode of a vector environment")
    add("--max-episode-steps", type=common.positive, help="a time limit that is not marked as one")
    add("--padding", choices=CHOICES["padding"], help="rows after the end of an episode or buffer")
    add("--duplicates", choices=CHOICES["duplicates"], help="copies of episodes or rows")
    add("--final-states", choices=CHOICES["final_states"], help="states that no row leaves")


def run(arguments: argparse.Namespace) -> int:
    common.check_destination(arguments.out)
    common.check_plot(arguments.plot)
    for name in ("mdp", "log", "features", "samples", "initial", "cost_samples", "cost_features"):
        given = getattr(arguments, name)
        source = given and Path(split_title(given)[0])
        if source and arguments.out and source.resolve() == arguments.out.resolve():
            raise ValueError(f"--out would overwrite the input {source}; choose another file")
    if arguments.env is None and (arguments.discount is None or arguments.env_option):
        raise ValueError(
            f"--{'log' if arguments.log else 'mdp'} needs --discount, such as --discount 0.9, and "
            "takes no --env-option"
        )
    if arguments.features is not None and arguments.samples is None and arguments.env is None:
        raise ValueError("--features needs --samples, with a column for each feature's price")
    name = arguments.ambiguity or _default_set(arguments)
    options = costs.objective_options(arguments, name)
    settings = {"ambiguity": name, "epsilon": arguments.epsilon} | named_set(name).settings(options)
    log = None
    if arguments.log is None:
        mdp, mean, data, assumed = _model(arguments)
        result, chosen = _from_model(arguments, mdp, mean, data, name, options)
        if arguments.mdp and arguments.samples and not arguments.features:
            result = replace(result, notes=(*result.notes, _SAMPLES_REPLACE_REWARDS))
    else:
        assumed = Assumptions(Criterion(**criterion_options(vars(arguments))))
        require_log_criterion(assumed.criterion)
        result, log, chosen = _from_log(arguments, name, options)
        mdp, settings = log.frame, settings if arguments.samples else {}
    settings |= chosen
    recorded = settings | assumed.flat()
    if arguments.out is not None:
        save_plan(result, arguments.out, mdp=mdp, settings=recorded)
        print(f"saved {arguments.out}", file=sys.stderr)
    if arguments.json:
        visits = {} if log is None else {"visits": log.visits.tolist()}
        print(json.dumps(plan_fields(result, mdp, recorded) | visits))
    else:
        print(plan_report(result, mdp, settings, log, assumed))
    if arguments.plot is not None:
        from drccmdp_gym.reports.policy_figure import plot

        title = f"{heading(settings)}: promise {result.value:.6g}, {result.status}"
        plot(title, result.policy, mdp, log, assumed, arguments.plot)
    return 0


def _default_set(arguments: argparse.Namespace) -> str:
    if arguments.calibrate is not None:
        return "bounded-covariance"
    return "known-moments" if arguments.env or arguments.samples else "expectation"


def _from_model(
    arguments: argparse.Namespace,
    mdp: MDP,
    mean: Array,
    data: TrainingData | None,
    name: str,
    options: dict[str, Any],
) -> tuple[Plan, dict[str, Any]]:
    samples = None
    if arguments.samples is not None:
        samples = read_samples(arguments.samples, mdp, **common.reading(arguments))
    constraints, settings = costs.budget(arguments, mdp)
    if arguments.calibrate is not None:
        reason = (
            "does not go with --calibrate, since its mean has seen the samples that are held out"
        )
        common.refuse(arguments, reason, "min_mean")
        result, chosen = _calibrated(arguments, mdp, samples, name, options, constraints)
        return result, chosen | settings
    if samples is not None:
        ambiguity = named_set(name).from_samples(samples, **options)
    elif data is not None:
        ambiguity = SetSpec(name, options).build(data)
    elif name == "expectation":
        ambiguity = Expectation(mean)
    else:
        raise ValueError(f"{name} needs --samples: an MDP file holds only mean rewards")
    if arguments.min_mean is not None:
        constraints.append(costs.floor_on_mean(arguments.min_mean, mdp, mean, samples))
    result = plan(
        mdp,
        ambiguity,
        arguments.epsilon,
        method=arguments.method,
        tolerance=arguments.tolerance,
        time_limit=arguments.time_limit,
        progress=arguments.progress,
        constraints=constraints,
    )
    return result, settings


def _model(arguments: argparse.Namespace) -> tuple[MDP, Array, TrainingData | None, Assumptions]:
    """The MDP, its mean rewards, an environment's rewards as training data, and what is assumed."""
    common.refuse(
        arguments, "goes with --log", "confidence", "lowest_reward", "column", *_LOG_READING
    )
    criterion = criterion_options(vars(arguments))
    if arguments.env is not None:
        common.refuse(arguments, "goes with --mdp", "outcome", "features")
        env = make_env(arguments.env, criterion, **common.env_options(arguments))
        mdp, rewards = model_of(env).mdp, model_of(env).rewards
        if arguments.initial is not None:
            mdp = mdp.replaced(initial=_start(arguments, mdp))
        # Samples take the place of the environment's rewards, and so of any noise added to those.
        assumed = Assumptions(mdp.criterion) if arguments.samples else Assumptions.of(env)
        return mdp, rewards.mean, TrainingData(rewards, None, arguments.seed), assumed
    mdp, mean = read_mdp(
        arguments.mdp,
        **criterion,
        outcome=arguments.outcome,
        initial=arguments.initial,
        **common.reading(arguments),
    )
    if arguments.features is not None:
        mdp = read_features(arguments.features, mdp, mean, **common.reading(arguments))
    return mdp, mean, None, Assumptions(mdp.criterion)


def _from_log(
    arguments: argparse.Namespace, name: str, options: dict[str, Any]
) -> tuple[Plan, Log, dict[str, Any]]:
    common.refuse(arguments, "does not go with --log", "outcome", "calibrate")
    common.refuse(arguments, "does not go with --log", *costs.CONSTRAINT_ARGUMENTS)
    if arguments.method != "auto" or arguments.progress or arguments.tolerance != DEFAULT_TOLERANCE:
        raise ValueError("--method, --tolerance and --progress do not go with --log")
    reading, ambiguity = common.reading(arguments), None
    recording = {name: getattr(arguments, name) for name in (*_LOG_READING, "horizon")}
    log = read_log(arguments.log, columns=_columns(arguments), **recording, **reading)
    if arguments.features is not None:
        log = read_features(arguments.features, log, **reading)
    if arguments.samples is not None:
        samples = read_samples(arguments.samples, log, **reading)
        ambiguity = named_set(name).from_samples(samples, **options)
    elif name != "expectation":
        raise ValueError(f"{name} needs --samples; without them, the log's own rewards count")
    initial = None
    if arguments.initial is not None:
        initial = dict(zip(log.state_labels, _start(arguments, log.frame), strict=True))
    confidence = _DEFAULT_CONFIDENCE if arguments.confidence is None else arguments.confidence
    result = plan_from_log(
        log,
        arguments.discount,
        ambiguity,
        arguments.epsilon,
        horizon=arguments.horizon,
        normalize=arguments.normalize,
        confidence=confidence,
        initial=initial,
        seed=arguments.seed,
        lowest_reward=arguments.lowest_reward,
        time_limit=arguments.time_limit,
    )
    return result, log, {"confidence": confidence}


def _columns(arguments: argparse.Namespace) -> dict[str, str]:
    columns = {}
    for text in arguments.column or []:
        header, equals, meaning = text.rpartition("=")
        if not equals:
            raise ValueError(f"--column takes HEADER=MEANING, got {text!r}")
        columns[header] = meaning
    return columns


def _start(arguments: argparse.Namespace, mdp: MDP) -> Array:
    from drccmdp_gym.io import start_table

    return start_table.read(arguments.initial, mdp.state_labels, arguments.decimal)


def _calibrated(
    arguments: argparse.Namespace,
    mdp: MDP,
    samples: Array | None,
    name: str,
    options: dict[str, Any],
    constraints: list[Constraint],
) -> tuple[Plan, dict[str, Any]]:
    if samples is None or arguments.method != "auto":
        raise ValueError("--calibrate needs --samples, and the default --method")
    found = calibrate(
        mdp,
        samples,
        name,
        arguments.epsilon,
        constraints=constraints,
        confidence=arguments.calibrate,
        seed=arguments.seed,
        time_limit=arguments.time_limit,
        **options,
    )
    return found.plan, {found.parameter: found.size, "confidence": arguments.calibrate}
