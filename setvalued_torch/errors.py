"""The exceptions and warnings that callers may want to tell apart, and messages that name arguments."""

import inspect
import re
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple, Self

from setvalued_torch._public import public

_NOT_THE_USERS = ("setvalued_torch.", "torch.", "contextlib", "tqdm.", "accelerate.", "lightning.fabric.")

Spelling = Callable[..., str]
"""From an argument's name, and its value if the message gives one, to the words for it."""


class Message(str):
    """The text of an error or a warning, which knows the arguments that it names.

    In the template, `$size` stands for an argument, `$size=` for it with its value, and `[[...]]` for words
    that only apply in Python. The command line spells the same message with its flags.

    >>> message = Message("$size= is too large; lower $size[[, or check $dim]].", size=9)
    >>> message
    'size=9 is too large; lower size, or check dim.'
    >>> message.spelt(lambda name, *value: " ".join([f"--{name}", *map(str, value)]))
    '--size 9 is too large; lower --size.'
    """

    template: str
    values: dict[str, Any]

    def __new__(cls, template: str, /, **values: Any) -> Self:
        message = super().__new__(cls, _filled(re.sub(r"\[\[(.*?)\]\]", r"\1", template), values, _as_keyword))
        message.template, message.values = template, values
        return message

    @classmethod
    def of(cls, error: BaseException) -> "Message":
        """The text of any exception or warning."""
        text = error.args[0] if len(error.args) == 1 else None
        return text if isinstance(text, Message) else cls(escaped(str(error)))

    def prefixed(self, text: str) -> "Message":
        return Message(text + self.template, **self.values)

    def spelt(self, spelling: Spelling) -> str:
        return _filled(re.sub(r"\[\[.*?\]\]", "", self.template), self.values, spelling)


def escaped(text: str) -> str:
    """A user's text, for a place in a `Message`'s template."""
    return text.replace("$", "$$")


def _as_keyword(name: str, *value: object) -> str:
    return f"{name}={_shown(value[0])}" if value else name


def _shown(value: object) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else repr(value)


def _filled(template: str, values: dict[str, Any], spelling: Spelling) -> str:
    def words(field: re.Match[str]) -> str:
        name, has_value = field.groups()
        if name == "$":
            return name + has_value
        return spelling(name, values[name]) if has_value and name in values else spelling(name) + has_value

    return re.sub(r"\$([a-z_]+|\$)(=?)", words, template)


class InfeasibleError(ValueError):
    """Raised by a fit if no sets meet all of the rule's bounds. The message names the best that can be had.

    Example:
        >>> import setvalued_torch as sv
        >>> sv.AverageError(0.1, max_size=1).fit([[2.0, 0.0]] * 20, [0] * 15 + [1] * 5)
        Traceback (most recent call last):
        setvalued_torch.errors.InfeasibleError: ...
    """


class NotFittedError(RuntimeError):
    """Raised if sets are asked for without a fit that they could come from.

    Either there was no fit yet, or the scaling has changed since, or an average of weights has mixed several fits.

    Example:
        >>> import setvalued_torch as sv
        >>> sv.AverageError(0.1)([2.0, 0.0])
        Traceback (most recent call last):
        setvalued_torch.errors.NotFittedError: AverageError has no threshold yet; ...
    """


@public
class InputWarning(UserWarning):
    """An argument or a file may not have been read as you meant it. Check it, or say how to read it.

    Like every warning of this package, it can be silenced or made an error by its class. The checks of a network's
    weights and of the kind of its scores warn only once, so a program that catches such an error gets an answer from
    its next call.

    Example:
        >>> import warnings
        >>> import setvalued_torch as sv
        >>> with warnings.catch_warnings(action="error", category=sv.InputWarning):  # also covers its two subclasses
        ...     sv.TopK(1).predict([[0.75, 0.125, 0.125]] * 10)
        Traceback (most recent call last):
        setvalued_torch.ScoreKindWarning: ...
    """


@public
class ScoreKindWarning(InputWarning):
    """The scores look like something else: probabilities given as logits, sorted values, or padding.

    Set `from_logits`, or pass other scores.

    Example:
        >>> import warnings
        >>> import setvalued_torch as sv
        >>> with warnings.catch_warnings(action="error", category=sv.ScoreKindWarning):
        ...     sv.TopK(1).predict([[0.75, 0.125, 0.125]] * 10)  # from_logits=False is missing
        Traceback (most recent call last):
        setvalued_torch.ScoreKindWarning: ...
    """


@public
class LabelWarning(InputWarning):
    """The labels do not seem to belong to the scores. Check their numbering and order, and that the rows are held out.

    Example:
        >>> import warnings
        >>> import setvalued_torch as sv
        >>> with warnings.catch_warnings(action="error", category=sv.LabelWarning):
        ...     sv.AverageError(0.1).fit([[3.0, 0.0], [0.0, 3.0]] * 100, [1, 0] * 100)  # the classes are swapped
        Traceback (most recent call last):
        setvalued_torch.LabelWarning: ...
    """


@public
class GuaranteeWarning(UserWarning):
    """The bound may not hold, or holds only with poor sets. Change the calibration rows or the rule's arguments.

    Example:
        >>> import warnings
        >>> import setvalued_torch as sv
        >>> with warnings.catch_warnings(action="error", category=sv.GuaranteeWarning):
        ...     sv.AverageError(0.01).fit([[2.0, 0.0], [0.0, 2.0]], [0, 1])  # too few rows for so small an error
        Traceback (most recent call last):
        setvalued_torch.GuaranteeWarning: ...
    """


@public
class StaleFitWarning(UserWarning):
    """The fit was made for other weights or other inputs than those in use. Calibrate again.

    Example:
        >>> import warnings, torch
        >>> import setvalued_torch as sv
        >>> model = sv.SetValuedClassifier(torch.nn.Linear(3, 3), sv.AverageSize(2))
        >>> model.calibrate([torch.eye(3)], progress=False).save_calibration("calibration.json")
        >>> with warnings.catch_warnings(action="error", category=sv.StaleFitWarning):
        ...     sv.SetValuedClassifier.from_calibration(torch.nn.Linear(3, 3), "calibration.json")  # new weights
        Traceback (most recent call last):
        setvalued_torch.StaleFitWarning: ...
    """


@public
class SetupWarning(UserWarning):
    """The sets are right, but the installation or a tool needs attention, as when slower kernels have to run.

    Example:
        >>> import warnings
        >>> import setvalued_torch as sv
        >>> with warnings.catch_warnings(action="ignore", category=sv.SetupWarning):  # accept slower kernels quietly
        ...     sv.TopK(1)([2.0, 0.0])
        tensor([ True, False])
    """


class Doubt(NamedTuple):
    """A warning that has not been given yet."""

    message: str
    category: type[UserWarning]


def warn(message: str, category: type[UserWarning]) -> None:
    """Warn at the line of the user's code that led here, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


def require_extra(module: str, purpose: str) -> None:
    """Raise, with the install command, unless `module` can be imported."""
    if find_spec(module) is None:
        package = "scikit-learn" if module == "sklearn" else module
        raise ModuleNotFoundError(
            f'{purpose} needs {package}; in a clone of setvalued_torch, run: pip install ".[experiments]"',
            name=module,
        )


def printable(text: object) -> str:
    """A user's text with its control characters escaped, so that it cannot break a line or steer the terminal."""
    line = str(text)
    return line if line.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
