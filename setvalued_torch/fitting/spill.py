"""Blocks of rows that can be read again and again, in bounded memory."""

import contextlib
import io
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import Index

MEMORY_BUDGET = 128 * 2**20  # bytes on devices, and as many on the host; beyond that, a temporary file

Tensors = tuple[Tensor | None, ...]
"""One block."""


class _Written(NamedTuple):
    store: Any
    """The host's memory, or the file."""
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


_Place = _Written | int
"""Written as bytes, or the index of a tensor that stayed on its device."""


class Spill:
    """Copies of the blocks it is given: on their device, then on the host, and beyond both budgets in a file.

    No block ever moves, so a full disk cannot harm those that came before. The file has no name, so not even a
    killed process leaves it behind.
    """

    def __init__(self) -> None:
        self._on_devices: list[Tensor] = []
        self._device_bytes = 0
        self._stores: list[Any] = [io.BytesIO()]
        self._blocks: list[list[_Place | None]] = []
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _release, self._stores, self._on_devices)

    def add(self, block_at: Callable[[Index], Tensors], indices: list[Index]) -> None:
        """Add a block for each index, or none if one fails."""
        before = len(self._on_devices), self._device_bytes
        ends = {store: store.seek(0, io.SEEK_END) for store in self._stores}
        try:
            self._blocks += [self._store(block_at(index)) for index in indices]
        except BaseException:
            self._on_devices[before[0] :], self._device_bytes = [], before[1]
            for store in self._stores:
                store.truncate(ends.get(store, 0))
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
            with contextlib.suppress(torch.OutOfMemoryError):  # if the device is full, use the host
                self._on_devices.append(tensor.detach().clone(memory_format=torch.contiguous_format))
                self._device_bytes += tensor.nbytes
                return len(self._on_devices) - 1
        return self._write(tensor)

    def _write(self, tensor: Tensor) -> _Written:
        content = _bytes_of(tensor.cpu().contiguous())
        try:
            if len(self._stores) == 1 and self._stores[0].seek(0, io.SEEK_END) + len(content) > MEMORY_BUDGET:
                self._stores.append(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115 - it lives until close()
            store = self._stores[-1]
            offset = store.seek(0, io.SEEK_END)
            while content:  # with no buffer, a failure shows at once, but a write may take only a part
                content = content[store.write(content) :]
        except OSError as error:
            raise OSError(
                f"Calibration rows could not be written to {tempfile.gettempdir()}: {error}. "
                "Free some space there, or point TMPDIR at a larger disk."
            ) from error
        return _Written(store, offset, tensor.shape, tensor.dtype, tensor.device)

    def _read(self, place: _Place) -> Tensor:
        if isinstance(place, int):
            return self._on_devices[place].clone()  # as from the file, the reader gets a copy of its own
        tensor = torch.empty(place.shape, dtype=place.dtype, device="cpu")
        with self._lock:
            place.store.seek(place.offset)
            if place.store.readinto(_bytes_of(tensor)) != tensor.nbytes:
                raise OSError(f"Calibration rows in {tempfile.gettempdir()} were cut short; give them all again.")
        return tensor.to(place.device)  # so that the fit computes where prediction will


def _release(stores: list[Any], on_devices: list[Tensor]) -> None:
    for store in stores:
        store.close()
    on_devices.clear()


def _bytes_of(tensor: Tensor) -> memoryview:
    # Not view(-1): a contiguous tensor of one entry, or of none, may have any stride.
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data
