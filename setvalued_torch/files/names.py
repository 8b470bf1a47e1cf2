"""Tell which class a name means, however it is spelt."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_SHOWN = 8


class ClassNames(NamedTuple):
    """The classes in order. `aliases` has another name for each: a WordNet id, a number, or a column's heading."""

    names: list[str]
    aliases: list[str] | None = None

    @property
    def spellings(self) -> list[list[str]]:
        return [self.names, self.aliases] if self.aliases else [self.names]

    def as_spelt_in(self, labels: Sequence[str]) -> "ClassNames":
        """With the aliases first, if they are what the labels say."""
        if not self.aliases or any(map(NameIndex(self.names).find, labels)):
            return self
        return ClassNames(self.aliases, self.names) if any(map(NameIndex(self.aliases).find, labels)) else self

    def taken(self, order: Sequence[int]) -> "ClassNames":
        return ClassNames(*([spelling[index] for index in order] for spelling in self.spellings))


def nfc_form(name: str) -> str:
    """The name in Unicode's composed form. macOS spells é as two characters where other systems use one."""
    return unicodedata.normalize("NFC", name)


def loose_form(name: str) -> str:
    """The name in lower case, with one space for any run of spaces and underscores, as in 'sea lion' for 'Sea_Lion'."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class NameIndex:
    """Finds a name as it is written, or else in its plain form. Earlier spellings go first."""

    def __init__(self, *spellings: Sequence[str]) -> None:
        self._tables = []
        for form in (nfc_form, loose_form):
            for names in spellings:
                table: dict[str, list[int]] = {}
                for index, name in enumerate(names):
                    table.setdefault(form(name), []).append(index)
                self._tables.append((form, table))

    def find(self, name: str) -> list[int]:
        """The classes that the name may mean."""
        return next((found for form, table in self._tables if (found := table.get(form(name)))), [])


def find_classes(wanted: ClassNames, among: ClassNames) -> list[int | None]:
    """Where each wanted class is among the others. None where it is not, or where its name is not unique."""
    best: list[int | None] = [None] * len(wanted.names)
    for ours in wanted.spellings:
        own_index = NameIndex(ours)
        for theirs in among.spellings:
            if ours == theirs:
                return list(range(len(ours)))
            index = NameIndex(theirs)
            found = [index.find(name) if len(own_index.find(name)) == 1 else [] for name in ours]
            places = [candidates[0] if len(candidates) == 1 else None for candidates in found]
            best = min(best, places, key=lambda places: places.count(None))
    return best


def listed(names: Sequence[str]) -> str:
    """Names for a message, with the middle of a long list left out."""
    shown = names if len(names) <= _SHOWN else [*names[: _SHOWN - 2], "...", names[-1]]
    return ", ".join(name if name.isprintable() and len(name) <= 40 else repr(name[:40]) for name in shown)
