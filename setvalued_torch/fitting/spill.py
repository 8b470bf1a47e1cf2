"""Blocks of rows that can be read again and again, in bounded memory."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import Index, map_blocks

MEMORY_BUDGET = 128 * 2**20  # bytes; beyond it, everything moves to a temporary file

Columns = tuple[Tensor | None, ...]
"""Tensors whose first dimension runs over the same rows."""


class _Stored(NamedTuple):
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class Spill:
    """Copies of the blocks it is given. The file has no name, so not even a killed process leaves it behind."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BUDGET)  # noqa: SIM115 - it lives until close()
        self._blocks: list[list[_Stored | None]] = []
        self._writing = threading.Lock()
        self.close = weakref.finalize(self, self._file.close)

    def add(self, block_at: Callable[[Index], Columns], rows: Tensor) -> None:
        """Add a block for each index of `rows`, or none if one fails."""
        self._blocks += map_blocks(lambda index: self._store(block_at(index)), rows)

    def append(self, block: Columns) -> None:
        self._blocks.append(self._store(block))

    def __iter__(self) -> Iterator[Columns]:
        for block in self._blocks:
            yield tuple(None if part is None else self._read(part) for part in block)

    def __reduce__(self) -> tuple[Any, ...]:
        return Spill, (), None, iter(self)  # a file cannot be copied or pickled, but its blocks can

    def _store(self, block: Columns) -> list[_Stored | None]:
        return [None if part is None else self._write(part) for part in block]

    def _write(self, tensor: Tensor) -> _Stored:
        content = _bytes_of(tensor.cpu().contiguous())
        try:
            with self._writing:
                offset = self._file.seek(0, 2)
                self._file.write(content)
        except OSError as error:
            raise OSError(
                f"Calibration rows could not be written to {tempfile.gettempdir()}: {error}. "
                "Free some space there, or point TMPDIR at a larger disk."
            ) from error
        return _Stored(offset, tensor.shape, tensor.dtype, tensor.device)

    def _read(self, stored: _Stored) -> Tensor:
        tensor = torch.empty(stored.shape, dtype=stored.dtype, device="cpu")
        self._file.seek(stored.offset)
        self._file.readinto(_bytes_of(tensor))
        return tensor.to(stored.device)  # so that the fit computes where prediction will


def _bytes_of(tensor: Tensor) -> memoryview:
    # Not view(-1): a contiguous tensor of one entry, or of none, may have any stride.
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data
