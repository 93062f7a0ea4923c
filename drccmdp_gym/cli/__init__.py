"""The ``drccmdp`` command."""

import argparse
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from importlib.metadata import version
from typing import NoReturn

from drccmdp_gym.cli import compare, plan, study
from drccmdp_gym.cli.screen import ERASE
from drccmdp_gym.experiments.progress import LOGGERS

_VERBOSE = "log each step on standard error, also from local workers but not from a Dask cluster"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 on success, 1 if some cells of a study failed, 2 on bad input, and 130 on Ctrl-C.
    """
    parser = _Parser(prog="drccmdp", description="Plan and test promises under uncertain rewards.")
    parser.add_argument("--version", action="version", version=version("drccmdp-gym"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in (("compare", compare), ("plan", plan), ("study", study)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.add_argument("--json", action="store_true", help="print JSON and nothing else")
        command.add_argument("--verbose", action="store_true", help=_VERBOSE)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    with _unencodable_escaped():
        return _run(parser.parse_args(argv))


def _run(arguments: argparse.Namespace) -> int:
    try:
        with warnings.catch_warnings(), _log_shown() if arguments.verbose else nullcontext():
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            status = arguments.run(arguments)
            sys.stdout.flush()  # A closed pipe must show here, where it is handled.
            return status
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        _say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, ImportError) as error:
        _say(f"error: {error}")
    except MemoryError as error:
        _say(f"error: this problem does not fit in the machine's memory. {error}")
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 2


@contextmanager
def _unencodable_escaped() -> Iterator[None]:
    """Print a character that the output's encoding lacks as an escape, as standard error does."""
    with ExitStack() as stack:
        if isinstance(sys.stdout, io.TextIOWrapper):
            stack.callback(sys.stdout.reconfigure, errors=sys.stdout.errors)
            sys.stdout.reconfigure(errors="backslashreplace")
        yield


@contextmanager
def _log_shown() -> Iterator[None]:
    """Show our loggers' INFO records on standard error, and leave the loggers as they were."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s", "%H:%M:%S"))
    with ExitStack() as stack:
        for logger in map(logging.getLogger, LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            logger.setLevel(logging.INFO)
            logger.addHandler(handler)
        yield


def _say(message: str) -> None:
    start = ERASE if sys.stderr.isatty() else ""
    print(f"{start}drccmdp:", " ".join(message.split()), file=sys.stderr)
