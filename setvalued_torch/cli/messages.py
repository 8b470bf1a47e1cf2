"""Errors and warnings as every command prints them: one line each, with flags for the library's arguments."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from setvalued_torch.errors import InputWarning, Message, ScoreKindWarning, printable, warn
from setvalued_torch.study.rule_flags import in_flag_terms


def report(kind: str, problem: BaseException) -> None:
    print(f"setvalued: {kind}: {printable(' '.join(in_flag_terms(problem).split()))}", file=sys.stderr)


def notice(text: str) -> None:
    print(f"setvalued: {printable(text)}", file=sys.stderr)


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Print each distinct warning once, though a command may raise it for every block of rows."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        warning = message if isinstance(message, Warning) else UserWarning(message)
        if str(warning) not in seen:
            seen.add(str(warning))
            report("warning", warning)

    # The score file's reader has its own warning for logits that look like probabilities, which names the file.
    with warnings.catch_warnings(action="ignore", category=ScoreKindWarning):
        warnings.showwarning = show
        yield


def warn_of_coverage(error: float | None) -> None:
    if error is not None and 0.5 < error < 1:
        text = (
            f"$error= lets {error * 100:g} % of the sets miss the true label, which looks like a coverage. "
            f"For a coverage of {error * 100:g} %, give $error {1 - error:g}."
        )
        warn(Message(text, error=error), InputWarning)


def escape_unencodable_output() -> None:
    """Print a letter that the terminal's encoding lacks as an escape, rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
