"""Every argument that a rule can take: its check, and its help. The command line makes its flags from this."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

from setvalued_torch.inputs.arguments import choice, counts, flag, function, number, whole


class Keyword(NamedTuple):
    kind: type
    check: Callable[[str, Any], Any]
    help: str | None = None
    """None if only Python takes it."""
    choices: tuple[str, ...] = ()
    is_optional: bool = False
    """Whether None is allowed."""
    counts_labels: bool = False
    """Whether it cannot exceed the number of classes."""


def _real(help: str, **limits: Any) -> Keyword:
    return Keyword(float, partial(number, **limits), help)


def _whole(help: str | None, least: int | None) -> Keyword:
    return Keyword(int, partial(whole, least=least), help)


def _one_of(help: str, *choices: str) -> Keyword:
    return Keyword(str, partial(choice, choices=choices), help, choices)


def _optional(keyword: Keyword) -> Keyword:
    return keyword._replace(is_optional=True)


def _size(keyword: Keyword) -> Keyword:
    return keyword._replace(counts_labels=True)


KEYWORDS = {
    "error": _real("the bound on the error, such as 0.05", zero=True, below=1),
    "size": _size(_real("the bound on the mean number of labels")),
    "k": _size(_whole("the number of labels in every set", 1)),
    "cost": _real("the least probability of a label in a set", zero=True),
    "beta": _real("more buys coverage with size"),
    "offset": _real("taken off the error, to allow for wrong probabilities", zero=True),
    "guarantee": _one_of("what is promised of the error on new rows", "plugin", "marginal", "pac"),
    "delta": _real("the chance that a pac guarantee fails", below=1),
    "per_class": Keyword(bool, flag, "keep the bound in each class"),
    "per_difficulty": _optional(_whole("keep the bound at each of this many levels of difficulty, such as 5", 2)),
    "per_stratum": _optional(_whole("keep the bound in each of this many strata, such as sites or languages", 1)),
    "class_counts": _optional(Keyword(tuple, counts, "each class's count of training rows, to favour rare classes")),
    "unit": _optional(_one_of("what is independent: each row, or each example of many rows", "row", "example")),
    "min_size": _size(_whole("the fewest labels in any set", 0)),
    "max_size": _optional(_size(_whole("the most labels in any set", 1))),
    "max_pointwise_error": _optional(_real("the most probability that a set leaves out", zero=True, below=1)),
    "randomized": Keyword(bool, flag, "draw a random number for each row, which makes the sets far smaller"),
    "seed": _whole("seeds the random draws", 0),
    "penalty": _optional(_real("added to the score for each rank that is not free; tuned if left out", zero=True)),
    "k_reg": _optional(_whole("the ranks that are free of penalty; tuned if left out", 0)),
    "conformity": _optional(Keyword(object, function)),
    "dim": _whole(None, None),
    "from_logits": Keyword(bool, flag),
    "ignore_index": _whole(None, None),
}


@dataclass(frozen=True)
class Part:
    """A value whose fields are named as the keywords above, and are checked as those when it is made."""

    def __post_init__(self) -> None:
        for name, value in self.keywords().items():
            if value is not None or not KEYWORDS[name].is_optional:
                object.__setattr__(self, name, KEYWORDS[name].check(name, value))

    def keywords(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
