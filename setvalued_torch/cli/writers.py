"""Write sets as text for people, or as JSON Lines or CSV for programs. Imports nothing heavy."""

import csv
import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TextIO

from setvalued_torch.errors import printable
from setvalued_torch.files.outputs import csv_cell

if TYPE_CHECKING:
    from setvalued_torch.cli.answers import Answer

FORMAT_VERSION = 1

Writer = Callable[[Iterable["Answer"], TextIO], None]


def write_text(answers: Iterable["Answer"], stream: TextIO) -> None:
    for row, file, labels in answers:
        named = (f"{index if name is None else name} ({probability:.3g})" for index, name, probability in labels)
        print(printable(f"{file or f'row {row}'}: {', '.join(named) or '(empty set)'}"), file=stream)


def write_json_lines(answers: Iterable["Answer"], stream: TextIO) -> None:
    for row, file, labels in answers:
        members = [{"class": index, "name": name, "probability": _rounded(chance)} for index, name, chance in labels]
        print(json.dumps({"format_version": FORMAT_VERSION, "row": row, "file": file, "set": members}), file=stream)


def write_csv(answers: Iterable["Answer"], stream: TextIO) -> None:
    """One line for each label of each set. An empty set has a line too, so that no row goes missing."""
    writer = csv.writer(stream, lineterminator="\n")
    for row, file, labels in answers:
        if row == 0:  # Not before, so that an error in the input leaves no output.
            writer.writerow(("row", "file", "size", "class", "name", "probability"))
        start = (row, csv_cell(file), len(labels))
        lines = [(*start, index, csv_cell(name), _rounded(chance)) for index, name, chance in labels]
        writer.writerows(lines or [(*start, "", "", "")])


WRITERS: dict[str, Writer] = {"text": write_text, "jsonl": write_json_lines, "csv": write_csv}


def _rounded(probability: float) -> float:
    """To the digits that float32 has."""
    return float(f"{probability:.7g}")
