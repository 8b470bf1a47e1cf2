"""Name, match and reorder classes and strata, for Python and the commands alike."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from setvalued_torch.inputs.patterns import Pattern
from setvalued_torch.inputs.spelling import (
    are_whole_numbers,
    listed,
    nfc_form,
    parse_whole_number,
    without_words,
    words,
)

_TRUTH = {"false": 0, "no": 0, "0": 0, "true": 1, "yes": 1, "1": 1}
_MOST_WORDS_KEPT = 3  # of those that all headings share, as part of the names: Iris in prob_Iris-setosa


class Column(NamedTuple):
    """Labels or strata as text, with each distinct one held once: row i has `texts[positions[i]]`."""

    texts: list[str]
    positions: np.ndarray

    @classmethod
    def of(cls, values: Any) -> Self:
        """From a list, an array or a Series of any shape. None becomes an empty text."""
        values = values.detach().cpu() if hasattr(values, "detach") else values
        # As objects, since NumPy would pad every text of a list to the longest.
        array = np.asarray(values, dtype=object if isinstance(values, Sequence) else None)
        if array.dtype.kind in "biufU":
            distinct, positions = np.unique(array, return_inverse=True)
            return cls([str(value) for value in distinct], positions.reshape(array.shape))
        texts = [text_of(value) for value in array.ravel().tolist()]
        place_of = {text: place for place, text in enumerate(sorted(set(texts)))}
        return cls(list(place_of), np.array([place_of[text] for text in texts], np.int64).reshape(array.shape))

    def as_numbers(self, numbers: Sequence[int | None]) -> np.ndarray:
        """A number for each row, from one for each of the texts."""
        return np.asarray(np.array(numbers, np.int64)[self.positions])

    def rows_with(self, texts: Iterable[str]) -> np.ndarray:
        chosen = set(texts)
        return np.array([text in chosen for text in self.texts], bool)[self.positions]

    def first_row(self, text: str) -> int:
        return int(self.rows_with([text]).argmax())


def are_text(values: Any) -> bool:
    """Whether there is a name among these labels or strata, whatever holds them."""
    if isinstance(values, str | bytes):
        return True
    if hasattr(values, "detach") or getattr(getattr(values, "dtype", None), "kind", "O") in "biuf":
        return False
    return isinstance(values, Iterable) and not isinstance(values, Iterator) and any(map(are_text, values))


def text_of(value: Any) -> str:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    return "" if value is None else value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Classes:
    """Classes or strata in order, under one or more spellings: names, headings, numbers or WordNet ids.

    The first spelling is the one to show. With none, the value is false.

    >>> classes = Classes.headed(["prob_cat", "prob_sea_lion"])
    >>> classes.index("Sea Lion"), Classes(["sea lion", "cat"]).order_in(classes)
    (1, [1, 0])
    """

    def __init__(self, *spellings: Iterable[object] | None) -> None:
        lists = (list(map(str, names)) for names in spellings if names is not None)
        self.spellings = [list(names) for names in dict.fromkeys(map(tuple, lists)) if names]

    @staticmethod
    def headed(headings: Sequence[object]) -> "Classes":
        """Columns, which go by their headings and also by what is left without the words that all of them share."""
        return _headed(tuple(map(str, headings)))

    @classmethod
    def occurring(cls, texts: Iterable[str]) -> Self:
        """The distinct names, sorted. If all are whole numbers, 1 and 1.0 are one, and 2 comes before 10."""
        distinct = set(texts)
        numbers = [number for text in distinct if (number := parse_whole_number(text)) is not None]
        return cls(sorted(set(numbers)) if len(numbers) == len(distinct) else sorted(distinct))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def names(self) -> list[str]:
        return self.spellings[0] if self.spellings else []

    @property
    def aliases(self) -> list[str] | None:
        return self.spellings[1] if len(self.spellings) > 1 else None

    @cached_property
    def are_numbers(self) -> bool:
        return bool(self) and are_whole_numbers(self.names)

    @cached_property
    def have_numbers(self) -> bool:
        """Whether a number can name one of them, in any spelling."""
        return any(parse_whole_number(name) is not None for names in self.spellings for name in names)

    def find(self, name: str) -> list[int]:
        """The classes that the name may mean: as it is written, or else with case and punctuation aside."""
        return next((found for form, table in self._tables if (found := table.get(form(name)))), [])

    def index(self, name: str) -> int | None:
        """None unless the name means exactly one class."""
        return found[0] if len(found := self.find(name)) == 1 else None

    def why_not(self, name: str) -> str:
        """What to say after a name that has no `index`."""
        if self.find(name):
            return f"could be any of {listed([self.names[index] for index in self.find(name)])}; spell it exactly"
        nearest = get_close_matches(name[:80], [each[:80] for each in self.names], n=1)
        return f"is not one of {listed(self.names) or 'the classes'}" + (
            f"; the nearest is {nearest[0]!r}" if nearest else ""
        )

    def places_in(self, other: "Classes") -> list[int | None]:
        """Where each of these classes is among the others. None where it is not, or where its name is not unique."""
        best: list[int | None] = [None] * len(self)
        for ours, theirs in product(self.spellings, other.spellings):
            if ours == theirs:  # Equal lists match even where names repeat.
                return list(range(len(ours)))
            if None in best:
                own, among = Classes(ours), Classes(theirs)
                places = [None if own.index(name) is None else among.index(name) for name in ours]
                best = min(best, places, key=lambda places: places.count(None))
        return best

    def order_in(self, other: "Classes") -> list[int] | None:
        """The same, if the two have the very same classes; else None."""
        order = [place for place in self.places_in(other) if place is not None]
        return order if len(set(order)) == len(self) == len(other) else None

    def missing_from(self, other: "Classes") -> list[str]:
        return [name for name, place in zip(self.names, self.places_in(other), strict=True) if place is None]

    def taken(self, order: Sequence[int]) -> "Classes":
        return Classes(*([names[index] for index in order] for names in self.spellings))

    def as_spelt_in(self, labels: Sequence[str]) -> "Classes":
        """With the spelling first that most of the labels use."""
        if not (labels and self):
            return self
        spellings = self.around(labels[0]).spellings
        uses = [sum(map(bool, map(Classes(names).find, labels))) for names in spellings]
        return Classes(spellings[uses.index(max(uses))], *spellings)

    def around(self, label: str) -> "Classes":
        """With one more spelling, if the label is unknown but part of a name, as cat is of pcat beside pdog."""
        for name in () if not label or self.find(label) else self.names:
            start, found, end = name.partition(label)
            if found and all(each.startswith(start) and each.endswith(end) for each in self.names):
                return Classes(*self.spellings, (each.removeprefix(start).removesuffix(end) for each in self.names))
        return self

    @cached_property
    def _tables(self) -> list[tuple[Callable[[str], Hashable], dict[Hashable, list[int]]]]:
        forms: list[Callable[[str], Hashable]] = [nfc_form, words, _truth]
        tables = []
        for form, names in product(forms, self.spellings):
            if form is not _truth or (len(names) == 2 and set(map(_truth, names)) == {0, 1}):
                table: dict[Hashable, list[int]] = {}
                for index, name in enumerate(names):
                    table.setdefault(form(name), []).append(index)
                tables.append((form, table))
        return tables


@lru_cache(maxsize=4)  # A stream has the same headings in every batch.
def _headed(headings: tuple[str, ...]) -> Classes:
    cuts = product(*(range(len(shared), -1, -1)[: _MOST_WORDS_KEPT + 1] for shared in Pattern.shared_by(headings)))
    return Classes(headings, *([without_words(text, *cut) for text in headings] for cut in cuts if any(cut)))


def _truth(name: str) -> int | None:
    """Of two classes, True, yes and 1 are the same one."""
    return _TRUTH.get(" ".join(words(name)))
