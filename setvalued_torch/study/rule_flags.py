"""Rules and the library's messages as the command line spells them. Loads no torch."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from setvalued_torch.errors import LabelWarning, Message, ScoreKindWarning
from setvalued_torch.rules.combinations import KEYWORDS, RULES

if TYPE_CHECKING:
    from setvalued_torch import Rule

RULE_CLASSES = {combination.command: name for name, combination in RULES.items()}
_OTHER_FLAGS = {"randomized": "--deterministic", "sample_weight": "--weight-column", "class_weight": "--like"}
FROM_THE_FILE = ("per_stratum", "class_counts")
"""Keywords whose flag needs no value, since the score file has it."""


def flag_defaults(rule: str) -> dict[str, Any]:
    """The keywords of `--rule rule` that have a flag, each with its default or `REQUIRED`."""
    return {name: KEYWORDS[name].default for name in RULES[RULE_CLASSES[rule]].keywords if KEYWORDS[name].help}


def flag_for(name: str, value: object = None) -> str:
    """An argument of the library, with its value if one is given, as it is typed in a command.

    >>> flag_for("max_size", 5), flag_for("per_class", True), flag_for("from_logits", False)
    ('--max-size 5', '--per-class', '--probabilities')
    """
    if name == "from_logits":
        return "--logits or --probabilities" if value is None else "--logits" if value else "--probabilities"
    flag = _OTHER_FLAGS.get(name) or "--" + name.replace("_", "-")
    is_typed = isinstance(value, str | int | float) and not isinstance(value, bool)
    return f"{flag} {str(value).removesuffix('.0')}" if is_typed else flag


def rule_name(rule: "Rule") -> str:
    return RULES[type(rule).__name__].command


def flags_of(rule: "Rule") -> str:
    """The flags with which `setvalued fit` makes this rule from a score file."""
    name = rule_name(rule)
    given = {key: rule.arguments[key] for key, default in flag_defaults(name).items() if rule.arguments[key] != default}
    flags = (flag_for(key, None if key in FROM_THE_FILE else value) for key, value in given.items())
    return " ".join([f"--rule {name}", *flags, *["--multilabel"] * rule.multilabel])


def in_flag_terms(problem: BaseException) -> str:
    """The text of an error or a warning, with `max_size=5` written as `--max-size 5`."""
    return Message.of(problem).spelt(flag_for)


@contextmanager
def fit_messages() -> Iterator[list[str]]:
    """Word a fit's errors and warnings with flags. The warnings are not shown, but fill the list at the block's end."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", ScoreKindWarning)  # the score file's reader says it, with the file's name
        warnings.simplefilter("ignore", LabelWarning)  # the study checks the labels once, before all its fits
        try:
            yield messages
        except ValueError as error:
            error.args = (in_flag_terms(error),)
            raise
    messages.extend(in_flag_terms(entry.message) for entry in caught if isinstance(entry.message, Warning))
