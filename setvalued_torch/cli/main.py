"""Parse the command line, run one command, and turn a user's mistake into one line."""

import argparse
import os
import shlex
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from setvalued_torch import __version__
from setvalued_torch.cli import demo, evaluate, fit, logits, predict, reproduce, study, watch
from setvalued_torch.cli.messages import printing_warnings, report, warn_of_coverage
from setvalued_torch.errors import NotFittedError
from setvalued_torch.inputs.atomic import NO_ROOM, write_error

# Each module has add_parser(commands), and imports torch only once it runs, so that --help is instant.
# Its run(args) may return an exit status.
COMMANDS = (demo, fit, predict, evaluate, watch, logits, study, reproduce)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse an unknown flag in the command's own parser, so that the message points at its help."""
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return parsed, unknown


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="setvalued", description="Label sets under a bound on error or on size.")
    parser.add_argument("--version", action="version", version=f"setvalued {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.add_parser(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    args.command_line = shlex.join(["setvalued", *(sys.argv[1:] if argv is None else argv)])
    try:
        with printing_warnings():
            warn_of_coverage(getattr(args, "error", None))
            status = args.run(args) or 0
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # The pipe was closed, as `head` does.
        _discard_output()
        return 141
    except (ValueError, OSError, ModuleNotFoundError, NotFittedError) as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM and error.filename is None:
            _discard_output()
            error = write_error(error, "standard output")  # Every other write names its file.
        report("error", error)
        return 1
    except KeyboardInterrupt:
        print("setvalued: interrupted", file=sys.stderr)
        return 130


def _discard_output() -> None:
    """Otherwise Python fails again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
