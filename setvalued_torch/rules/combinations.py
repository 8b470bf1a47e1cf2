"""The table of what goes together: the keywords, the rules that take them, and the pairs that exclude each other.

The rules check their arguments against it. The command line makes its flags from it, so it loads no torch.
"""

import importlib
from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.inputs.arguments import UNITS, choice, class_weights, counts, flag, function, number, whole

REQUIRED = ...


class Keyword(NamedTuple):
    kind: type
    check: Callable[[str, Any], Any]
    default: Any
    """`REQUIRED` if there is none. None is allowed as a value only where it is the default."""
    help: str | None
    """None if only Python takes the keyword."""
    choices: tuple[str, ...] = ()


def _real(default: Any, help: str, **limits: Any) -> Keyword:
    return Keyword(float, partial(number, **limits), default, help)


def _whole(default: Any, help: str, least: int) -> Keyword:
    return Keyword(int, partial(whole, least=least), default, help)


def _one_of(default: Any, help: str, choices: tuple[str, ...]) -> Keyword:
    return Keyword(str, partial(choice, choices=choices), default, help, choices)


KEYWORDS = {
    "error": _real(REQUIRED, "the bound on the error, such as 0.05", zero=True, below=1),
    "size": _real(REQUIRED, "the bound on the mean number of labels"),
    "k": _whole(REQUIRED, "the number of labels in every set", least=1),
    "cost": _real(REQUIRED, "the least probability of a label in a set", zero=True),
    "beta": _real(1.0, "a higher value gives larger sets with fewer misses"),
    "offset": _real(0.0, "taken off the error, to allow for wrong probabilities", zero=True),
    "guarantee": _one_of("marginal", "what is promised of the error on new rows", ("plugin", "marginal", "pac")),
    "delta": _real(0.05, "the chance that the bound fails; where there is --guarantee, only for pac", below=1),
    "per_class": Keyword(bool, flag, False, "keep the bound in each class"),
    "per_difficulty": _whole(None, "keep the bound at each of this many levels of difficulty, such as 5", least=2),
    "per_stratum": _whole(None, "keep the bound in each of this many strata, such as sites or languages", least=1),
    "class_counts": Keyword(tuple, counts, None, "each class's count of training rows, to favour rare classes"),
    "class_weight": Keyword(tuple, class_weights, None, None),
    "unit": _one_of(None, "what is independent: each row, or each example of many rows", UNITS),
    "unfamiliar_share": _real(
        None, "give no label to inputs of no known class, and to this share of the others", zero=True, below=1
    ),
    "min_size": _whole(0, "the fewest labels in any set", least=0),
    "max_size": _whole(None, "the most labels in any set", least=1),
    "max_pointwise_error": _real(None, "the most probability that a set leaves out", zero=True, below=1),
    "randomized": Keyword(bool, flag, True, "draw a random number for each row, which makes the sets far smaller"),
    "seed": _whole(0, "seeds the random draws", least=0),
    "penalty": _real(None, "added to the score for each rank that is not free; tuned if left out", zero=True),
    "k_reg": _whole(None, "the ranks that are free of penalty; tuned if left out", least=0),
    "conformity": Keyword(object, function, None, None),
}
SIZES = ("size", "k", "min_size", "max_size")
"""The keywords that count labels, and so cannot exceed the number of classes."""


class Combination(NamedTuple):
    command: str
    """The rule's name after `--rule`."""
    keywords: tuple[str, ...]
    """In the order of the signature. Every rule also takes `dim`, `from_logits`, `ignore_index` and `multilabel`."""
    can_track: bool = False
    needs_one_label: str = ""
    """Why it refuses `multilabel`, if it does."""


_GROUPS = ("per_class", "per_stratum", "per_difficulty")
_GUARANTEE = ("guarantee", "delta", *_GROUPS, "unit", "unfamiliar_share", "class_weight")
_BOUNDS = ("min_size", "max_size", "max_pointwise_error")
_SUMS = "adds up probabilities that sum to 1, which sigmoids do not"

RULES = {
    "TopK": Combination("top-k", ("k",)),
    "Penalized": Combination("penalized", ("cost",)),
    "PointwiseError": Combination("pointwise-error", ("error", "offset"), needs_one_label=_SUMS),
    "AverageSize": Combination("average-size", ("size", *_BOUNDS, "class_counts"), can_track=True),
    "AverageError": Combination(
        "average-error", ("error", *_GUARANTEE, *_BOUNDS, "class_counts", "conformity"), can_track=True
    ),
    "FBeta": Combination("f-beta", ("beta",), needs_one_label="counts on exactly one true label in each row"),
    "APS": Combination("aps", ("error", *_GUARANTEE, "randomized", "seed", "min_size"), needs_one_label=_SUMS),
    "RAPS": Combination(
        "raps", ("error", "penalty", "k_reg", *_GUARANTEE, "randomized", "seed", "min_size"), needs_one_label=_SUMS
    ),
    "SelectiveError": Combination(
        "selective-error", ("error", "delta", "per_stratum", "seed"), needs_one_label="answers with one label at most"
    ),
    "FalseDiscovery": Combination("false-discovery", ("error", "delta", "unit")),
}
"""By the name of the public class, which is also the rule's name in a calibration file."""

CONFLICTS = {
    ("max_size", "max_pointwise_error"): "can contradict each other on an ambiguous row; give only one.",
    ("class_counts", "conformity"): "each say how to judge a label; divide in your function instead.",
    (
        "class_counts",
        "per_class",
    ): "do not go together, as a threshold for each class undoes the counts; give only one.",
    **dict.fromkeys(combinations(_GROUPS, 2), "part the rows in different ways; give only one."),
    **{
        ("unfamiliar_share", group): "do not go together, as one gate takes more from some groups; give only one."
        for group in ("per_class", "per_difficulty")
    },
    ("unfamiliar_share", "unit"): "do not go together, as the gate counts rows and not examples; give only one.",
    ("unfamiliar_share", "max_pointwise_error"): "contradict each other on a row that is turned away; give only one.",
    **{
        ("multilabel", keyword): f"do not go together, as ${keyword} is for classes of which exactly one is true."
        for keyword in ("per_difficulty", "max_pointwise_error", "class_counts", "conformity", "unfamiliar_share")
    },
    **{
        (weight, keyword): f"do not go together, as weights keep only the mean error over all rows{remark}."
        for weight in ("class_weight", "sample_weight")
        for keyword, remark in {
            **dict.fromkeys((*_GROUPS, "unit", "multilabel", "unfamiliar_share"), "; give only one"),
            "guarantee": ", and give no pac guarantee; take marginal or plugin",
        }.items()
    },
}
"""The keywords that no rule takes together, with the reason."""

_PLAIN_CHOICES = ("row", "marginal", "plugin")

UNTRACKABLE = (*_GROUPS, "conformity", "unfamiliar_share", "multilabel", "class_weight", "sample_weight")
"""Tracking moves one threshold by steps on its logarithm, so it needs a single threshold that is positive."""


def rule_class(name: str) -> Any:
    """The public class of a rule in `RULES`. This loads torch."""
    if name not in RULES:
        raise KeyError(name)
    return getattr(importlib.import_module("setvalued_torch"), name)


def refuse_conflicts(**keywords: Any) -> None:
    given = _given(keywords)
    for (first, second), reason in CONFLICTS.items():
        if first in given and second in given:
            raise ValueError(Message(f"${first} and ${second} {reason}"))


def refuse_multilabel(rule: str) -> None:
    if reason := rule in RULES and RULES[rule].needs_one_label:
        others = ", ".join(name for name, combination in RULES.items() if not combination.needs_one_label)
        raise ValueError(Message(f"{rule} {reason}, so it cannot take $multilabel. These can: {others}."))


def warn_of_unused(keywords: Mapping[str, Any]) -> None:
    if keywords.get("guarantee", "pac") != "pac" and keywords["delta"] != KEYWORDS["delta"].default:
        text = "$delta= has no effect without $guarantee=; add that, or leave it out."
        warn(Message(text, delta=keywords["delta"], guarantee="pac"), GuaranteeWarning)


def refuse_untrackable(rule: str, keywords: Mapping[str, Any]) -> None:
    if not RULES[rule].can_track or not _given(keywords).isdisjoint(UNTRACKABLE):
        trackable = " or an ".join(name for name in sorted(RULES) if RULES[name].can_track)
        raise ValueError(
            f"track() moves the one threshold of an {trackable}, without groups, a conformity function, "
            "weights, unfamiliar_share or multilabel. Fit any other rule again on recent rows."
        )


def _given(keywords: Mapping[str, Any]) -> set[str]:
    """Those that ask for something, which a default and its like do not."""
    given = {name: value for name, value in keywords.items() if value is not None and value is not False}
    return {name for name, value in given.items() if not (isinstance(value, str) and value in _PLAIN_CHOICES)}
