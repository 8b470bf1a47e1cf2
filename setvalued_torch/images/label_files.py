"""Read each image's label, as written, from a label file."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from setvalued_torch.files.text_tables import Row, read_rows
from setvalued_torch.images import imagenet
from setvalued_torch.images.folders import IMAGE_SUFFIXES

_LABEL_HEADINGS = ("label", "labels", "class", "target", "category", "predictionstring")


def read_labels(path: Path, files: Sequence[str]) -> list[str]:
    """The label of each of `files`, from a devkit or from a table with a column of file names.

    Rows are matched by name, never by position, so the table may list images that are not there.
    """
    if not path.exists():
        raise FileNotFoundError(f"there is no label file {path}.")
    finder = _Finder(files)
    if imagenet.is_devkit(path):
        entries = [(line, *entry) for line, entry in enumerate(imagenet.read_devkit(path).items(), start=1)]
    else:
        entries = _read_table(path, finder)

    labels: dict[str, str] = {}
    for line, name, label in entries:
        matches = finder.matches(name)
        if len(matches) > 1:
            raise ValueError(
                f"{path}, line {line}: {name!r} could be {matches[0]} or {matches[1]}; write the whole path."
            )
        if matches and labels.setdefault(matches[0], label) != label:
            raise ValueError(
                f"{path}, line {line}, labels {matches[0]} as {label!r}, but an earlier line says "
                f"{labels[matches[0]]!r}; keep one."
            )
    if missing := [file for file in files if file not in labels]:
        raise ValueError(
            f"{path} has no label for {len(missing):,} of the {len(files):,} images, first of all "
            f"{missing[0]}; add the labels or move the images away."
        )
    return [labels[file] for file in files]


class _Finder:
    """Finds the images that a cell may mean, with or without their folders and their suffix."""

    def __init__(self, files: Sequence[str]) -> None:
        self._by_stem: dict[str, list[str]] = {}
        for file in files:
            self._by_stem.setdefault(_parts(file)[-1], []).append(file)

    def matches(self, cell: str) -> list[str]:
        cell = cell.replace("\\", "/")
        parts = _parts(cell)
        found = [
            file
            for file in self._by_stem.get(parts[-1], [])
            if all(ours == theirs for ours, theirs in zip(_parts(file)[::-1], parts[::-1], strict=False))
        ]
        return [cell] if cell in found else found


def _parts(path: str) -> list[str]:
    path = unicodedata.normalize("NFC", path)  # macOS stores accents apart from their letters.
    stem, dot, suffix = path.rpartition(".")
    return (stem if dot + suffix.lower() in IMAGE_SUFFIXES else path).removeprefix("./").split("/")


def _read_table(path: Path, finder: _Finder) -> list[tuple[int, str, str]]:
    rows = [_split_at_last_space(row, finder) for row in read_rows(path)]
    name_column, label_column = _columns(path, rows, finder)
    return [
        (line, cells[name_column], _without_boxes(cells[label_column]))
        for line, cells in rows
        if len(cells) > max(name_column, label_column) and cells[label_column]
    ]


def _split_at_last_space(row: Row, finder: _Finder) -> Row:
    """Mend the `name label` lines that a table reader splits at no space, or at those in the name too."""
    if len(row.cells) == 1:
        return Row(row.line, row.cells[0].rsplit(maxsplit=1))
    name = " ".join(row.cells[:-1])
    return Row(row.line, [name, row.cells[-1]]) if len(row.cells) > 2 and finder.matches(name) else row


def _columns(path: Path, rows: list[Row], finder: _Finder) -> tuple[int, int]:
    """The column of file names and the column of labels."""
    headings = [cell.casefold() for cell in rows[0].cells] if rows else []
    headed = next((headings.index(heading) for heading in _LABEL_HEADINGS if heading in headings), None)
    cells = {(column, cell) for row in rows for column, cell in enumerate(row.cells) if column != headed}
    # Where images are named by numbers, labels look like names too, but fewer of them differ.
    named = Counter(column for column, cell in sorted(cells) if finder.matches(cell)).most_common(2)
    if not named:
        raise ValueError(
            f"{path} names none of the images; each line needs a file name and a label. "
            "(ImageNet's bare list of numbers also needs the devkit's meta.mat: give the devkit.)"
        )
    if headed is not None:
        return named[0][0], headed

    longest = max(rows, key=lambda row: len(row.cells))
    if len(longest.cells) != 2:
        raise ValueError(
            f"{path}, line {longest.line}, has {len(longest.cells)} cell(s); give a file name and a label, "
            "separated by a comma, or head the column of labels 'label'."
        )
    if len(named) == 2 and named[0][1] == named[1][1]:
        raise ValueError(f"either column of {path} could name the images; head the column of labels 'label'.")
    return named[0][0], 1 - named[0][0]


def _without_boxes(label: str) -> str:
    """Kaggle follows the WordNet id with the coordinates of bounding boxes."""
    first = label.split()[0]
    return first if imagenet.WORDNET_ID.fullmatch(first) else label
