"""Rules as the command line spells them. Imports torch only once a rule is made."""

import inspect
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import setvalued_torch as sv

if TYPE_CHECKING:
    from setvalued_torch import Rule

RULE_CLASSES = {
    "top-k": "TopK",
    "penalized": "Penalized",
    "pointwise-error": "PointwiseError",
    "average-size": "AverageSize",
    "average-error": "AverageError",
    "f-beta": "FBeta",
    "aps": "APS",
    "raps": "RAPS",
}
_NOT_FLAGS = ("dim", "from_logits", "ignore_index")


def flag_for(parameter: str) -> str:
    return "--deterministic" if parameter == "randomized" else "--" + parameter.replace("_", "-")


def make_rule(name: str, given: Mapping[str, Any], seed: int, from_logits: bool) -> "Rule":
    """The rule that `--rule name` means, from the values of the flags that were given."""
    rule_class = getattr(sv, RULE_CLASSES[name])
    parameters = _parameters(rule_class)
    if foreign := [parameter for parameter in given if parameter not in parameters]:
        own = ", ".join(flag_for(parameter) for parameter in parameters if parameter != "seed")
        raise ValueError(f"--rule {name} does not take {flag_for(foreign[0])}; its flags are {own}.")
    for parameter in parameters.values():
        if parameter.default is parameter.empty and parameter.name not in given:
            raise ValueError(f"--rule {name} needs {flag_for(parameter.name)}.")
    if "delta" in given and given.get("guarantee") != "pac":
        raise ValueError("--delta has no effect without --guarantee pac; add that, or leave it out.")
    return rule_class(**given, **({"seed": seed} if "seed" in parameters else {}), from_logits=from_logits)


def flags_of(rule: "Rule") -> str:
    """The flags with which `setvalued fit` makes this rule. Ask before the fit, which tunes RAPS."""
    words = ["--rule", next(name for name, title in RULE_CLASSES.items() if title == type(rule).__name__)]
    for name, parameter in _parameters(type(rule)).items():
        if (value := getattr(rule, name)) != parameter.default:
            words += [flag_for(name)] if isinstance(value, bool) else [flag_for(name), str(value).removesuffix(".0")]
    return " ".join(words)


def _in_flag_terms(message: str) -> str:
    """A message of the library, with `max_size=5` written as `--max-size 5`."""
    message = re.sub(r"\b([a-z_]+)='?([\w.+-]*\w)'?", lambda match: f"{flag_for(match[1])} {match[2]}", message)
    message = re.sub(r"\b(m[a-z]+_[a-z_]+|(?<=[Rr]aise )(?:size|error))\b", lambda match: flag_for(match[1]), message)
    return message.replace(", or check dim", "").replace("ignore_index", "-100").replace("TopK", "--rule top-k")


@contextmanager
def library_messages() -> Iterator[list[str]]:
    """Put the library's errors in flag terms, and collect its warnings in the list once the block has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", ".*pass from_logits=False")  # The reader of the file has said so.
        try:
            yield messages
        except ValueError as error:
            error.args = (_in_flag_terms(str(error)),)
            raise
    messages.extend(_in_flag_terms(str(warning.message)) for warning in caught)


def _parameters(rule_class: type) -> dict[str, inspect.Parameter]:
    return {name: entry for name, entry in inspect.signature(rule_class).parameters.items() if name not in _NOT_FLAGS}
