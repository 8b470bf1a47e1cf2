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
    suffix = format_suffix(path)
    return start.startswith('{"') or suffix in (".jsonl", ".ndjson") or (suffix == ".json" and start[:1] in ("[", "{"))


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
        cells = (value if isinstance(value, str) else json.dumps(value) for value in map(record.get, keys))
        yield Row(line, ["" if cell == "null" else cell.strip() for cell in cells])


def _values(path: Path) -> Iterator[tuple[int, Any]]:
    """The value on each line, or the items of a file that is one list of rows."""
    lines = read_lines(path)
    head = list(islice(lines, 2))
    if len(head) != 1 and not (head and head[0].text.rstrip().endswith(("[", "{", ","))):
        return ((line, _parsed(text, path, line)) for line, text in chain(head, lines))
    limits.check_json_size(path.stat().st_size, path)
    value = _parsed("\n".join(text for _, text in chain(head, lines)), path, head[0].number)
    if isinstance(value, dict) and len(value) > 1 and all(isinstance(part, dict | list) for part in value.values()):
        raise ValueError(f"{path} has a list or a map for each column or id; {_REMEDY} does.")
    has_rows = isinstance(value, list) and all(isinstance(item, dict | list) for item in value)
    return enumerate(value if has_rows else [value], start=1)


def _parsed(text: str, path: Path, line: int) -> Any:
    try:
        return limits.parse_json(text, path)
    except limits.LimitError:
        raise
    except ValueError as error:
        line, cause = line + getattr(error, "lineno", 1) - 1, getattr(error, "msg", error)
        raise ValueError(f"{path}, line {line}, is not JSON ({cause}); {_REMEDY} does.") from None
