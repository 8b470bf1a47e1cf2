"""Which row of a file of several labels goes with each row of scores."""

from pathlib import Path
from typing import NamedTuple

from setvalued_torch.files.label_files import pair_by_id
from setvalued_torch.files.label_tables import LabelEntry, RowNames
from setvalued_torch.files.raw_scores import RawScores
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.spelling import are_whole_numbers


class Key(NamedTuple):
    """A column that may name the rows. It `is_headed` if its heading or a flag says that it does."""

    title: str
    cells: list[str]
    is_headed: bool

    @property
    def is_distinct(self) -> bool:
        return len(set(self.cells)) == len(self.cells) > 1

    @property
    def is_count(self) -> bool:
        """Whether it may only count the lines, from 0 or from 1."""
        count = index_strings(len(self.cells) + 1)
        return not self.is_headed and self.cells in (count[:-1], count[1:])


class Join(NamedTuple):
    scores: Key
    labels: Key

    def rows(self, path: Path) -> list[int]:
        ids, (title, cells, _) = self.scores.cells, self.labels
        if ids != cells and len(set(cells)) < len(cells):
            raise ValueError("an id has several rows of labels; give each id one row, with all of its labels.")
        if ids != cells and (self.scores.is_count or self.labels.is_count):
            raise ValueError(
                f"the numbers in {title} and in the scores' {self.scores.title} could be ids, or only count the lines. "
                "Head both columns id to pair the rows by them, or remove one to pair the rows in order."
            )
        entries = [LabelEntry(row + 2, name, str(row)) for row, name in enumerate(cells)]
        return list(map(int, pair_by_id(entries, ids, path).labels))


def join_for(raw: RawScores, keys: list[Key]) -> Join | None:
    """Pair by what the columns hold, whatever their headings. `keys` are the label file's, the likeliest first."""
    if raw.ids:
        ids = Key("ids", raw.ids, is_headed=True)
        headed = [key for key in keys if key.is_headed]
        rivals = [key for key in keys if not (headed and key.is_count)]
        if key := _holding(ids, rivals) or next(iter(headed), None):
            return Join(ids, key)
    for title, cells in raw.spare.items():
        ids = Key(title, cells, is_headed=False)
        if ids.is_distinct and (key := _holding(ids, keys)) and not (ids.is_count and key.is_count):
            return Join(ids, key)
    if raw.ids and (names := [key for key in keys if key.is_distinct and not are_whole_numbers(key.cells)]):
        raise ValueError(
            f"{names[0].title} has values such as {names[0].cells[0][:80]!r}, and the scores have ids such as "
            f"{raw.ids[0][:80]!r}. Give the rows those ids, or remove the column to pair the rows in order."
        )
    ids = Key("index", raw.row_numbers or [], is_headed=False)
    whole = [key for key in keys if key.cells != ids.cells and set(ids.cells) <= set(key.cells)]
    return Join(ids, whole[0]) if ids.is_distinct and whole else None


def _holding(ids: Key, keys: list[Key]) -> Key | None:
    """The column with most of the ids. A count of lines has many by chance, so it must have them all."""
    known, wanted = RowNames(ids.cells, "rows"), len(set(ids.cells))

    def count(key: Key) -> int:
        found = len({name for cell in set(key.cells) for name in known.matches(cell, in_any_folder=True)[:1]})
        return 0 if found < wanted and (key.is_count or ids.is_count) else found

    found, key = max(((count(key), key) for key in keys), key=lambda pair: pair[0], default=(0, None))
    return key if 2 * found > wanted else None
