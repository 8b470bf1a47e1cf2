"""Read JSON Lines as the rows of a table."""

import json
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

from setvalued_torch.files.cells import SAMPLE_ROWS, Row
from setvalued_torch.files.headings import has_role
from setvalued_torch.files.text_files import format_suffix, read_lines
from setvalued_torch.inputs import limits

_REMEDY = 'give each row a line such as {"logits": [0.5, 1.5], "label": 1}, as to_json(orient="records", lines=True)'


def is_json(path: Path) -> bool:
    """By its start, since tools write JSON Lines, and even CSV, under the suffix .json."""
    with closing(read_lines(path)) as lines:
        start = next((text.lstrip() for _, text in lines), "")
    return start.startswith('{"') or (format_suffix(path) in (".json", ".jsonl", ".ndjson") and start[:1] in ("[", "{"))


def json_rows(path: Path) -> Iterator[Row]:
    """The keys of the first records as a header, and then each record's values as text."""
    records = ((line, value if isinstance(value, dict) else {"scores": value}) for line, value in _values(path))
    head = list(islice(records, SAMPLE_ROWS))
    keys = dict.fromkeys(name for _, record in head for name in record)
    limits.check_columns(len(keys), path)
    yield Row(0, list(keys))
    for line, record in chain(head, records):
        if late := [name for name in record if name not in keys and has_role(name)]:
            raise ValueError(f"{path}, line {line}, is the first with the key {late[0]!r}; give line 1 that key too.")
        values = map(record.get, keys)
        yield Row(
            line,
            ["" if each is None else each.strip() if isinstance(each, str) else json.dumps(each) for each in values],
        )


def _values(path: Path) -> Iterator[tuple[int, Any]]:
    """The value on each line, or the items of a file that is one list of rows."""
    lines = read_lines(path)
    head = list(islice(lines, 2))
    if len(head) == 2 and head[0].text.rstrip().endswith(("}", "]")):
        return ((line, _parsed(text, path, line)) for line, text in chain(head, lines))
    limits.check_json_size(path.stat().st_size, path)
    value = _parsed("\n".join(text for _, text in chain(head, lines)), path, head[0].number)
    parts = value.values() if isinstance(value, dict) else value[:1] if isinstance(value, list) else ()
    if isinstance(value, dict) and len(value) > 1 and all(isinstance(part, dict | list) for part in parts):
        raise ValueError(f"{path} has a list or a map for each column or id; {_REMEDY} does.")
    return enumerate(
        value if isinstance(value, list) and any(isinstance(part, dict | list) for part in parts) else [value], 1
    )


def _parsed(text: str, path: Path, line: int) -> Any:
    try:
        return limits.parse_json(text, path)
    except limits.LimitError:
        raise
    except ValueError as error:
        line += getattr(error, "lineno", 1) - 1
        raise ValueError(
            f"{path}, line {line}, is not JSON ({getattr(error, 'msg', error)}); {_REMEDY} does."
        ) from None
