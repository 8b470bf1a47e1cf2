"""Read a Parquet file as a table, with pyarrow."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from setvalued_torch.errors import require_extra
from setvalued_torch.files.cells import SAMPLE_ROWS
from setvalued_torch.files.columns import BadCell, Columns
from setvalued_torch.files.lists import in_order, item_headings, items_of
from setvalued_torch.files.text_files import check_is_file
from setvalued_torch.inputs import limits
from setvalued_torch.inputs.classes import text_of
from setvalued_torch.inputs.spelling import parse_number


def is_parquet(path: Path) -> bool:
    check_is_file(path)
    with path.open("rb") as file:
        start = file.read(5)
    return path.suffix.lower() in (".parquet", ".pq") or start == b"PAR1\x15"


class ParquetTable:
    """A column of lists or vectors, such as `logits`, counts as the columns logits_0, logits_1 and so on."""

    def __init__(self, path: Path) -> None:
        require_extra("pyarrow", "Reading Parquet")
        self._path = path
        with self._named_damage():
            table = _read_within_limits(path)
            spread: list[tuple[str, Any]] = []
            self.lists: list[range] = []
            for name, column in zip(table.column_names, table.columns, strict=True):
                if items := _items(name, column):
                    self.lists.append(range(len(spread), len(spread) + len(items)))
                spread += items.items() or [(name, column)]
            self.n_rows, self.n_stored = table.num_rows, len(spread)
            spread += _named_range(table)
            self.headings = ["" if re.fullmatch(r"__index_level_\d+__", name) else name.strip() for name, _ in spread]
            self._columns = [column for _, column in spread]
            first_cells = (_texts(column[:SAMPLE_ROWS]) for column in self._columns)
            self.sample = [list(cells) for cells in zip(*first_cells, strict=True)]

    def read(self, as_numbers: Sequence[int], as_text: Sequence[int]) -> Columns:
        import pyarrow as pa

        with self._named_damage():
            kinds = {self._columns[column].type for column in as_numbers}
            is_single = pa.float32() in kinds and pa.float64() not in kinds
            numbers = np.empty((self.n_rows, len(as_numbers)), np.float32 if is_single else np.float64, order="F")
            faults = {}
            for place, column in enumerate(as_numbers):
                values = self._columns[column]
                if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
                    numbers[:, place] = values.to_numpy(zero_copy_only=False)
                else:
                    numbers[:, place] = np.array(list(map(parse_number, _texts(values))), dtype=float)
                if (missing := np.isnan(numbers[:, place])).any():
                    row, heading = int(missing.argmax()), self.headings[column]
                    faults[column] = BadCell(
                        row, f"{self._path}, row {row} (counted from 0): {heading!r} has no number"
                    )
            texts = {column: _texts(self._columns[column]) for column in as_text}
        return Columns(numbers, {column: place for place, column in enumerate(as_numbers)}, faults, texts)

    def values(self, column: int) -> list[Any]:
        """As Python's objects, lists included."""
        with self._named_damage():
            return list(self._columns[column].to_pylist())

    @contextmanager
    def _named_damage(self) -> Iterator[None]:
        import pyarrow as pa

        try:
            yield
        except (limits.LimitError, MemoryError):
            raise
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            cause = " ".join(str(error).split())[:80]
            raise ValueError(f"{self._path} is damaged or is not a Parquet file ({cause!r}); save it again.") from None


def _read_within_limits(path: Path) -> Any:
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        metadata = pq.read_metadata(file)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        size, n_cells = path.stat().st_size, metadata.num_rows * metadata.num_columns
        limits.check_expansion(max(8 * n_cells, sum(group.total_byte_size for group in groups)), size, path)
        # As a dictionary, a long text that many rows repeat is held once.
        text_columns = {column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"}
        reader = pq.ParquetFile(file, metadata=metadata, read_dictionary=sorted(text_columns), pre_buffer=False)
        # Read a row first: damaged column metadata raises an error there, but aborts the process in `group.column`.
        for index in range(len(groups)):
            next(reader.iter_batches(1, row_groups=[index], use_threads=False), None)
        chunks = [group.column(index) for group in groups if group.num_rows > 0 for index in range(group.num_columns)]
        unpacked = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        limits.check_expansion(unpacked, size, path)
        table = reader.read(use_threads=False)
    table.validate(full=True)
    return table


def _named_range(table: Any) -> list[tuple[str, Any]]:
    """pandas stores an index of evenly spaced ids as a description alone, with no column."""
    import pyarrow as pa

    with suppress(LookupError, TypeError, ValueError, OverflowError, RecursionError):
        (index,) = table.schema.pandas_metadata["index_columns"]
        name, ids = index["name"], range(index["start"], index["stop"], index["step"])
        is_new = isinstance(name, str) and name and name not in table.column_names
        if is_new and table.num_columns and len(ids) == table.num_rows:
            return [(name, pa.chunked_array([pa.array(ids, pa.int64())]))]
    return []


def _items(name: str, column: Any) -> dict[str, Any]:
    """The columns that a column of scores by class spreads into, by heading. Empty for any other column."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    items = item_headings(
        name, list(map(items_of, column[:SAMPLE_ROWS].to_pylist())) if pa.types.is_nested(kind) else []
    )
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    is_plain = is_list and items and pa.types.is_floating(kind.value_type)
    if is_plain and pc.unique(pc.list_value_length(column)).to_pylist() == [len(items)]:
        rows = pc.list_flatten(column).to_numpy().reshape(len(column), -1)
    elif 0 < len(items) * len(column) <= limits.UNPACKED_ARRAY_BYTES // 8:
        cells = (in_order(items_of(value.as_py()), list(items)) for value in column)
        rows = np.array([np.array(list(map(parse_number, row)), dtype=float) for row in cells])
    else:
        return {}
    return {heading: pa.chunked_array([rows[:, place]]) for place, heading in enumerate(items.values())}


def _texts(column: Any) -> list[str]:
    import pyarrow as pa

    if pa.types.is_nested(column.type):  # An image or a list of tokens is of no use here, and may be large.
        return [f"({column.type})"] * len(column)
    if not pa.types.is_dictionary(column.type):
        return [text_of(value).strip() for value in column.to_pylist()]
    texts: list[str] = []
    for chunk in column.chunks:
        words = [text_of(value).strip() for value in chunk.dictionary.to_pylist()]
        texts += ["" if index is None else words[index] for index in chunk.indices.to_pylist()]
    return texts
