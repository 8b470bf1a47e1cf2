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
    """No sets can meet all the bounds of a rule on the rows that it was given."""


class NotFittedError(RuntimeError):
    """A result was asked for before the fit that it needs, or after that fit went stale."""


@public
class InputWarning(UserWarning):
    """Something that was passed, or a file, may not have been read as it was meant. Check it, or say how to read it."""


@public
class ScoreKindWarning(InputWarning):
    """The scores look like something else than was declared: probabilities for logits, ranks, or padding."""


@public
class LabelWarning(InputWarning):
    """The labels do not seem to belong to the scores. Check how they are numbered and ordered."""


@public
class GuaranteeWarning(UserWarning):
    """The bound may not hold, or holds only with poor sets. Change the calibration rows or the rule's arguments."""


@public
class StaleFitWarning(UserWarning):
    """The fit was made for other weights or other inputs than those in use. Calibrate again."""


@public
class SetupWarning(UserWarning):
    """The sets are right, but the installation or a tool needs attention, as when slower kernels have to run."""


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
