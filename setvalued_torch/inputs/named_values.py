"""Turn strata and class counts that are given by name into numbers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.errors import Message, escaped
from setvalued_torch.inputs.arrays import as_tensor
from setvalued_torch.inputs.class_names import in_class_order
from setvalued_torch.inputs.classes import Classes, Column, are_text
from setvalued_torch.inputs.spelling import listed, parse_whole_number


class Names(NamedTuple):
    """What the classes and the strata of a fit are called, as far as that is known."""

    classes: Sequence[Any] | None = None
    strata: Sequence[str] | None = None


UNNAMED = Names()


def names_in(metadata: Any) -> Names:
    """The `class_names` and `stratum_names` of a user's metadata. That may be any JSON, so the types are checked."""
    classes, strata = (
        metadata.get(key) if isinstance(metadata, Mapping) else None for key in ("class_names", "stratum_names")
    )
    try:
        classes = None if classes is None or isinstance(classes, str) else list(in_class_order(classes, len(classes)))
    except (ValueError, TypeError):
        classes = None
    return Names(classes or None, list(map(str, strata)) if isinstance(strata, list | tuple) else None)


def are_stratum_names(strata: Any, count: int) -> bool:
    """Whether these are names: text, or numbers such as years, which cannot number one of `count` strata."""
    if are_text(strata):
        return True
    values = as_tensor("strata", strata)
    return values.is_cpu and values.numel() > 0 and values.long().min().item() >= count


def strata_in(strata: Any, source: object = "In the strata") -> Classes:
    """The strata that occur, in sorted order."""
    column = Column.of(strata)
    is_float = getattr(getattr(strata, "dtype", None), "kind", "") == "f"
    for text in column.texts:
        if text.strip() in ("", "nan", "<NA>") or (is_float and parse_whole_number(text) is None):
            raise ValueError(
                f"{source}: the stratum of row {column.first_row(text)} (counted from 0) is {text!r}; "
                "give a whole number or a name."
            )
    return Classes.occurring(column.texts)


def strata_so_far(strata: Any, earlier: Sequence[str], count: int) -> list[str]:
    """The names of the strata in a fit's batches, in the order in which they first came.

    A number below `count` stands for the stratum of that number, also as text, so with one there are no names.
    """
    own = strata_in(strata)
    if own.are_numbers and int(own.names[0]) < count and not (earlier and are_text(strata)):
        return []
    return checked_strata(list(dict.fromkeys([*earlier, *own.names])), count)


def checked_strata(names: list[str], count: int) -> list[str]:
    if len(names) > count:
        text = f"There are {len(names)} strata ({escaped(listed(names))}), too many for $per_stratum=; raise it."
        raise ValueError(Message(text, per_stratum=count))
    return names


def stratum_indices(strata: Any, known: Classes) -> np.ndarray:
    """Each name's place among the `known` strata. Where none are known, a name must be a number."""
    column = Column.of(strata)
    indices = list(map(known.index if known else parse_whole_number, column.texts))
    if None in indices:
        name = column.texts[indices.index(None)]
        cause = known.why_not(name) if known else "is a name, where the strata are numbered"
        raise ValueError(
            f"The stratum {name!r} {cause}. Give each as the fit had it, or fit again with rows of every stratum."
        )
    return column.as_numbers(indices)


def counts_in_order(names: Iterable[str], counts: Sequence[float], classes: Classes, source: object) -> list[float]:
    """A count for each class, from counts by name."""
    named = Classes(names)
    if order := classes.order_in(named):
        return [counts[place] for place in order]
    strangers, missing = named.missing_from(classes), classes.missing_from(named)
    fault = f"counts for {listed(strangers)}, which the scores lack" if strangers else f"no count for {listed(missing)}"
    fault = "a class twice" if len(set(named.names)) < len(named) else fault
    raise ValueError(f"{source} has {fault}; give each class once. If one had no training rows, add 1 to every count.")
