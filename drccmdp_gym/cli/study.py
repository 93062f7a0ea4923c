"""Run an out-of-sample study over many seeds, and write its tables, figures and report."""

import argparse
import json
import sys
from pathlib import Path

from drccmdp_gym.cli import common
from drccmdp_gym.experiments.study import run_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE.toml", help="the study")
    add("--out", type=Path, required=True, metavar="DIR", help="the same command resumes here")
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--jobs", type=common.positive, default=1, metavar="N", help="local processes (default 1)"
    )
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://host:8786")


def run(arguments: argparse.Namespace) -> int:
    result = run_study(
        arguments.file,
        arguments.out,
        jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        progress=not arguments.verbose,  # The log names each cell, and would break the bar.
    )
    report = result.directory / "report.html"
    if arguments.json:
        summary = json.loads(result.summary.to_json(orient="records", double_precision=15))
        fields = {"report": str(report), "failures": result.failures, "summary": summary}
        print(json.dumps(fields | {"notes": result.manifest["notes"]}))
    else:
        print((result.directory / "summary.md").read_text(encoding="utf-8"))
        print(f"report: {report}")
    if result.failures:
        first = " ".join(result.failures[0].split())
        print(f"drccmdp: {len(result.failures)} cells failed; the first: {first}", file=sys.stderr)
    return 1 if result.failures else 0
