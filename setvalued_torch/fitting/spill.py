"""Blocks of rows that can be read again and again, in bounded memory."""

import contextlib
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import Index, map_blocks

MEMORY_BUDGET = 128 * 2**20  # bytes on devices, and as many on the host; beyond that, a temporary file

Tensors = tuple[Tensor | None, ...]
"""One block. The first dimension of each tensor runs over the same rows."""


class _InFile(NamedTuple):
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


_Place = _InFile | int
"""In the file, or the index of a tensor that stayed on its device."""


class Spill:
    """Copies of the blocks it is given. Those from a device stay there while they are within the budget.

    The file has no name, so not even a killed process leaves it behind.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BUDGET)  # noqa: SIM115 - it lives until close()
        self._on_devices: list[Tensor] = []
        self._device_bytes = 0
        self._blocks: list[list[_Place | None]] = []
        self._writing = threading.Lock()
        self.close = weakref.finalize(self, _release, self._file, self._on_devices)

    def add(self, block_at: Callable[[Index], Tensors], rows: Tensor) -> None:
        """Add a block for each index of `rows`, or none if one fails."""
        before = len(self._on_devices), self._device_bytes
        try:
            self._blocks += map_blocks(lambda index: self._store(block_at(index)), rows)
        except BaseException:
            self._on_devices[before[0] :], self._device_bytes = [], before[1]
            raise

    def append(self, block: Tensors) -> None:
        self._blocks.append(self._store(block))

    def __iter__(self) -> Iterator[Tensors]:
        for block in self._blocks:
            yield tuple(None if part is None else self._read(part) for part in block)

    def __reduce__(self) -> tuple[Any, ...]:
        return Spill, (), None, iter(self)  # a file cannot be copied or pickled, but its blocks can

    def _store(self, block: Tensors) -> list[_Place | None]:
        return [None if part is None else self._keep(part) for part in block]

    def _keep(self, tensor: Tensor) -> _Place:
        if not tensor.is_cpu and self._device_bytes + tensor.nbytes <= MEMORY_BUDGET:
            with self._writing, contextlib.suppress(torch.OutOfMemoryError):  # if the device is full, use the host
                self._on_devices.append(tensor.detach().clone(memory_format=torch.contiguous_format))
                self._device_bytes += tensor.nbytes
                return len(self._on_devices) - 1
        return self._write(tensor)

    def _write(self, tensor: Tensor) -> _InFile:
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
        return _InFile(offset, tensor.shape, tensor.dtype, tensor.device)

    def _read(self, place: _Place) -> Tensor:
        if isinstance(place, int):
            return self._on_devices[place].clone()  # as from the file, the reader gets a copy of its own
        tensor = torch.empty(place.shape, dtype=place.dtype, device="cpu")
        self._file.seek(place.offset)
        self._file.readinto(_bytes_of(tensor))
        return tensor.to(place.device)  # so that the fit computes where prediction will


def _release(file: IO[bytes], on_devices: list[Tensor]) -> None:
    file.close()
    on_devices.clear()


def _bytes_of(tensor: Tensor) -> memoryview:
    # Not view(-1): a contiguous tensor of one entry, or of none, may have any stride.
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data
