"""Find the policy with the best promise, for an environment or for your own MDP and samples."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from drccmdp_gym.cli import common
from drccmdp_gym.envs.making import make_env
from drccmdp_gym.envs.model import model_of
from drccmdp_gym.experiment.training_data import TrainingData
from drccmdp_gym.files import read_features, read_mdp, read_samples
from drccmdp_gym.files.plans import plan_fields, save_plan
from planners import MDP, Expectation, Plan, calibrate, plan
from planners.ambiguity.named import NAMED_SETS, named_set
from planners.planning import METHODS

_STATES_SHOWN = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--env", metavar="ID", help="ours, or any with a P table")
    source.add_argument("--mdp", type=Path, metavar="FILE", help="a table; needs --discount")
    add = parser.add_argument
    add(
        "--features",
        type=Path,
        metavar="FILE",
        help="a row for each state and action and a column for each uncertain price; the rewards "
        "in --mdp are then the known part",
    )
    add(
        "--samples", type=Path, metavar="FILE", help="observed reward vectors to build the set from"
    )
    add(
        "--ambiguity",
        metavar="NAME",
        help=f"{', '.join(NAMED_SETS)} (default known-moments; expectation for --mdp alone)",
    )
    add(
        "--calibrate",
        type=float,
        nargs="?",
        const=0.9,
        metavar="CONFIDENCE",
        help="choose the set's size from --samples (default 0.9, and bounded-covariance)",
    )
    add("--method", choices=METHODS, default="auto", help="reference is the paper's own program")
    add("--tolerance", type=float, default=1e-6, help="the relative gap that counts as optimal")
    add("--time-limit", type=float, default=60.0, metavar="SECONDS", help="default 60")
    add("--progress", action="store_true", help="show the gap closing, on standard error")
    add("--out", type=Path, metavar="FILE", help="save the plan as JSON")
    add("--outcome", help="the model to read, where --mdp has an idoutcome column")
    add("--encoding", help="of the files, where detection should not be trusted")
    add("--decimal", choices=(".", ","), metavar="MARK", help="where the numbers leave it open")
    common.add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    common.check_destination(arguments.out)
    for source in (arguments.mdp, arguments.features, arguments.samples):
        if source and arguments.out and source.resolve() == arguments.out.resolve():
            raise ValueError(f"--out would overwrite the input {source}; choose another file")
    name = arguments.ambiguity or _default_set(arguments)
    options = common.set_options(arguments)
    settings = {"ambiguity": name, "epsilon": arguments.epsilon} | named_set(name).settings(options)
    mdp, mean, data = _model(arguments)
    samples = None
    if arguments.samples is not None:
        samples = read_samples(
            arguments.samples, mdp, encoding=arguments.encoding, decimal=arguments.decimal
        )
    if arguments.calibrate is not None:
        result, chosen = _calibrated(arguments, mdp, samples, name, options)
        settings |= chosen
    else:
        if samples is not None:
            ambiguity = named_set(name).from_samples(samples, **options)
        elif data is not None:
            ambiguity = data.ambiguity(name, options)
        elif name == "expectation":
            ambiguity = Expectation(mean)
        else:
            raise ValueError(f"{name} needs --samples: an MDP file holds only mean rewards")
        result = plan(
            mdp,
            ambiguity,
            arguments.epsilon,
            method=arguments.method,
            tolerance=arguments.tolerance,
            time_limit=arguments.time_limit,
            progress=arguments.progress,
        )
    settings["discount"] = mdp.discount
    if arguments.out is not None:
        save_plan(result, arguments.out, mdp=mdp, settings=settings)
        print(f"saved {arguments.out}", file=sys.stderr)
    print(
        json.dumps(plan_fields(result, mdp, settings))
        if arguments.json
        else _report(result, mdp, settings)
    )
    return 0


def _default_set(arguments: argparse.Namespace) -> str:
    if arguments.calibrate is not None:
        return "bounded-covariance"
    return "known-moments" if arguments.env or arguments.samples else "expectation"


def _model(arguments: argparse.Namespace) -> tuple[MDP, Any, TrainingData | None]:
    if arguments.env is not None:
        if arguments.outcome is not None or arguments.features is not None:
            raise ValueError("--outcome and --features go with --mdp")
        model = model_of(make_env(arguments.env, **common.env_options(arguments)))
        mdp, rewards = model.mdp, model.rewards
        return mdp, rewards.mean, TrainingData(rewards, None, arguments.seed)
    if arguments.discount is None or arguments.env_option:
        raise ValueError(
            "--mdp needs --discount, such as --discount 0.9, and takes no --env-option"
        )
    mdp, mean = read_mdp(
        arguments.mdp,
        arguments.discount,
        outcome=arguments.outcome,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
    )
    if arguments.features is not None:
        if arguments.samples is None:
            raise ValueError("--features needs --samples, with a column for each feature's price")
        reading = {"encoding": arguments.encoding, "decimal": arguments.decimal}
        mdp = read_features(arguments.features, mdp, mean, **reading)
    return mdp, mean, None


def _calibrated(
    arguments: argparse.Namespace, mdp: MDP, samples: Any, name: str, options: dict[str, Any]
) -> tuple[Plan, dict[str, Any]]:
    if samples is None or arguments.method != "auto":
        raise ValueError("--calibrate needs --samples, and the default --method")
    found = calibrate(
        mdp,
        samples,
        name,
        arguments.epsilon,
        confidence=arguments.calibrate,
        seed=arguments.seed,
        time_limit=arguments.time_limit,
        **options,
    )
    return found.plan, {found.parameter: found.size, "confidence": arguments.calibrate}


def _report(result: Plan, mdp: MDP, settings: dict[str, Any]) -> str:
    lines = [
        ", ".join(
            f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in settings.items()
        ),
        f"value {result.value:.6f}, upper bound {result.upper_bound:.6f}: {result.status} "
        f"({result.method}, {result.seconds:.3f} s)",
        "",
    ]
    if mdp.features is not None:
        totals = zip(mdp.feature_labels, mdp.feature_expectations(result), strict=True)
        rows = [[str(name), f"{total:.6g}"] for name, total in totals]
        lines += [common.text_table([["feature", "expectation"], *rows]), ""]
    table = [["state", "action (probability)"]]
    for state, row in zip(mdp.state_labels, result.policy[:_STATES_SHOWN], strict=False):
        used = np.flatnonzero(row >= 5e-5).tolist()
        table.append(
            [str(state), ", ".join(f"{mdp.action_labels[a]} ({row[a]:.4f})" for a in used)]
        )
    width = max(len(state) for state, _ in table)
    lines += [f"{state:<{width}}  {actions}" for state, actions in table]
    if mdp.n_states > _STATES_SHOWN:
        lines.append(f"and {mdp.n_states - _STATES_SHOWN:,} more states; see --json or --out")
    return "\n".join(lines)
