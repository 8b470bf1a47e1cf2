"""Match the ids or file names in a table of labels to those of the scores, or of the images."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from setvalued_torch.files.names import composed
from setvalued_torch.files.text_tables import parse_whole_number

_SUFFIX = re.compile(r"(?<=.)\.(?=\d?[A-Za-z])[A-Za-z0-9]{1,5}$")


class Entry(NamedTuple):
    line: int
    name: str
    label: str


class RowNames:
    """Finds the rows that a cell may mean, with or without their folders and their suffix."""

    def __init__(self, names: Sequence[str], noun: str) -> None:
        self.names, self.noun = names, noun
        self._exact = set(names)
        self._by_last_part: dict[str, list[tuple[str, list[str]]]] = {}
        self._by_number: dict[int, list[str]] = {}
        for name in dict.fromkeys(names):
            *folders, last = _parts(name)
            for spelling in {last, _SUFFIX.sub("", last)}:
                self._by_last_part.setdefault(spelling, []).append((name, folders))
            if (number := parse_whole_number(name)) is not None:
                self._by_number.setdefault(number, []).append(name)

    def matches(self, cell: str, *, in_any_folder: bool = False) -> list[str]:
        if cell in self._exact and ("/" in cell or len(self._by_last_part.get(cell, ())) < 2):
            return [cell]
        *folders, last = _parts(cell)
        for spelling in (last, _SUFFIX.sub("", last)):
            found = [
                name
                for name, own in self._by_last_part.get(spelling, [])
                if in_any_folder or all(ours == theirs for ours, theirs in zip(own[::-1], folders[::-1], strict=False))
            ]
            if found:
                return [cell] if cell in found else found
        number = parse_whole_number(cell)  # A spreadsheet turns 007 into 7, and pandas 7 into 7.0.
        return [] if number is None else self._by_number.get(number, [])

    def labels(self, entries: Iterable[Entry], path: Path, *, in_any_folder: bool = False) -> list[str]:
        """The label of each row. The entries may list other rows too."""
        labels: dict[str, str] = {}
        for line, name, label in entries:
            matches = self.matches(name, in_any_folder=in_any_folder) if label else []
            if len(matches) > 1:
                raise ValueError(
                    f"{path}, line {line}: {name!r} could be {matches[0]} or {matches[1]}; write the whole path."
                )
            if matches and labels.setdefault(matches[0], label) != label:
                raise ValueError(
                    f"{path}, line {line}, labels {matches[0]} as {label!r}, but an earlier line says "
                    f"{labels[matches[0]]!r}; keep one."
                )
        if missing := [name for name in self.names if name not in labels]:
            raise ValueError(
                f"{path} has no label for {len(missing):,} of the {len(self.names):,} {self.noun}, first of all "
                f"{missing[0]}; add the labels, or take those {self.noun} out."
            )
        return [labels[name] for name in self.names]


def _parts(path: str) -> list[str]:
    return composed(path).replace("\\", "/").removeprefix("./").split("/")
