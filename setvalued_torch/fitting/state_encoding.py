"""A fitted state as a tensor of bits: a length, a checksum, and compressed JSON.

Zeros and ones come through any cast, and through an average of equal states. Any other change fails the checksum.
"""

import json
import struct
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

ROOM = 2**10  # bytes. A fixed size lets tools that copy buffers in place take a fit that came later
ROOM_BY_CLASS = 2**16  # about 7,000 numbers
ROOM_BY_GROUP = 32  # for each stratum or level
_FRAME = struct.Struct("<II")


def framed(document: dict[str, Any]) -> bytes:
    payload = zlib.compress(json.dumps(document, sort_keys=True).encode())
    return _FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def document_in(content: bytes) -> dict[str, Any] | None:
    """None if the bytes are not as `framed` made them."""
    payload = content[_FRAME.size :]
    is_whole = payload and _FRAME.unpack_from(content) == (len(payload), zlib.crc32(payload))
    return json.loads(zlib.decompress(payload)) if is_whole else None


def as_bits(content: bytes, room: int) -> Tensor:
    bits = np.unpackbits(np.frombuffer(content, np.uint8), count=8 * max(room, len(content)))
    with torch.inference_mode(False):
        return torch.from_numpy(bits)


def content_of(bits: Tensor) -> bytes:
    """The bytes in use. This waits for the device."""
    is_plain = bits.is_cpu and bits.dtype == torch.uint8
    packed = np.packbits((bits if is_plain else (bits.detach() != 0).cpu()).numpy()).tobytes()
    return packed[: _FRAME.size + int.from_bytes(packed[:4], "little")]


def has_values(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and not tensor.is_meta


class BufferVersion:
    """Tells whether a buffer may have been changed since this was made, without waiting for a device."""

    def __init__(self, bits: Tensor, used: int) -> None:
        # The alias keeps the memory alive, so that no other tensor can get the same address.
        self._alias, self._address = bits.detach(), bits.data_ptr()
        self._view = bits.numpy()[: 8 * used] if bits.is_cpu and bits.dtype == torch.uint8 else None
        self._seen = self._look(bits)

    def still_holds(self, bits: Tensor) -> bool:
        return bits.data_ptr() == self._address and self._look(bits) == self._seen

    def _look(self, bits: Tensor) -> object:
        return version_of(bits) if self._view is None else self._view.tobytes()


def version_of(tensor: Tensor) -> int:
    """How often torch has seen it written to."""
    return 0 if tensor.is_inference() else tensor._version  # noqa: SLF001 - torch has no other name for it
