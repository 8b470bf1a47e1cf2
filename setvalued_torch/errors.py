"""The exceptions that callers may want to tell apart, and warnings."""

import inspect
import warnings


class InfeasibleError(ValueError):
    """No sets can meet all the bounds of a rule on the rows that it was given."""


class NotFittedError(RuntimeError):
    """A result was asked for before the fit that it needs, or after that fit went stale."""


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("setvalued_torch.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
