"""Read each image's label, as written, from a label file."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from setvalued_torch.experiments.images import imagenet
from setvalued_torch.experiments.images.folders import IMAGE_SUFFIXES
from setvalued_torch.experiments.text_tables import Row, read_rows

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
    stem, dot, suffix = path.rpartition(".")
    return (stem if dot + suffix.lower() in IMAGE_SUFFIXES else path).removeprefix("./").split("/")


def _read_table(path: Path, finder: _Finder) -> list[tuple[int, str, str]]:
    rows = [_split_last_word(row) for row in read_rows(path)]
    matched = {
        (column, cell) for _, cells in rows for column, cell in enumerate(cells) if finder.matches(cell)
    }
    if not matched:
        raise ValueError(
            f"{path} names none of the images; each line needs a file name and a label. "
            "(ImageNet's bare list of numbers also needs the devkit's meta.mat: give the devkit.)"
        )
    # Where images are named by numbers, labels look like names too, but fewer of them differ.
    name_column = Counter(column for column, _ in sorted(matched)).most_common(1)[0][0]
    label_column = _label_column(path, rows, name_column)
    return [
        (line, cells[name_column], _without_boxes(cells[label_column]))
        for line, cells in rows
        if len(cells) > max(name_column, label_column) and cells[label_column]
    ]


def _split_last_word(row: Row) -> Row:
    """Split `name label` lines whose label is no number, which a table reader takes for one cell."""
    return Row(row.line, row.cells[0].rsplit(maxsplit=1)) if len(row.cells) == 1 else row


def _label_column(path: Path, rows: list[Row], name_column: int) -> int:
    headings = [cell.casefold() for cell in rows[0].cells]
    for heading in _LABEL_HEADINGS:
        if heading in headings:
            return headings.index(heading)
    longest = max(rows, key=lambda row: len(row.cells))
    if len(longest.cells) != 2:
        raise ValueError(
            f"{path}, line {longest.line}, has {len(longest.cells)} cell(s); give a file name and a label, "
            "separated by a comma, or head the column of labels 'label'."
        )
    return 1 - name_column


def _without_boxes(label: str) -> str:
    """Kaggle follows the WordNet id with the coordinates of bounding boxes."""
    first = label.split()[0]
    return first if imagenet.WORDNET_ID.fullmatch(first) else label
