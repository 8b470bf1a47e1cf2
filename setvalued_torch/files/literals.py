"""Read a text file that holds JSON, or a Python list or dict."""

import ast
import json
import re
import warnings
from pathlib import Path

from setvalued_torch.files.decoding import format_suffix
from setvalued_torch.inputs import limits

_LITERAL = re.compile(r"""\s*(?:\w+\s*=\s*)?((?:[\[{]\s*[-"'\d\[{(\]}]|\(\s*["']).*)""", re.DOTALL)


def read_literal(lines: list[str], path: Path) -> object | None:
    """The value that the lines spell, or None if they are plain text."""
    text = "\n".join(lines)
    literal = _LITERAL.fullmatch(text)
    if format_suffix(path) == ".json" or (literal and (len(lines) == 1 or re.search("[\"']", literal[1]))):
        return _parsed(literal[1] if literal else text, path)
    return None


def _parsed(text: str, path: Path) -> object:
    try:
        return limits.parse_json(text, path)
    except json.JSONDecodeError as error:
        fault = f"{error.msg} on line {error.lineno}"
    except limits.LimitError:
        raise
    except ValueError:
        fault = "a number is too long"
    if len(text) > limits.LITERAL_CHARACTERS:
        limit = f"{limits.LITERAL_CHARACTERS:,} characters for a Python list or dict"
        raise limits.LimitError.past(f"{path} is not JSON ({fault}), and is long", limit, "save it as JSON")
    try:
        with warnings.catch_warnings(action="ignore"):
            value = ast.literal_eval(text)  # This takes constants only, and runs nothing.
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError, OverflowError) as error:
        if "too many nested" in str(error):
            raise limits.too_deep(path) from None
        raise ValueError(
            f"{path} is neither JSON ({fault}) nor a Python list or dict; mend it, or give each class a line."
        ) from None
    limits.check_nesting(value, path)
    return value
