"""The exceptions that callers may want to tell apart."""


class InfeasibleError(ValueError):
    """No sets can meet all the bounds of a rule on the rows that it was given."""


class NotFittedError(RuntimeError):
    """A result was asked for before the fit that it needs, or after that fit went stale."""
