"""Uniform numbers as a function of a seed and a position.

`torch.Generator` can be neither compiled nor exported; integer arithmetic on a counter can.
"""

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import Numbers
from setvalued_torch.kernels.blocks import is_plain_cpu, is_traced

_STEP = 2.0**-24
_PIECE = 2**14  # positions whose temporaries stay in the cache
_LOW_32_BITS = 2**32 - 1
_MULTIPLIER = 0x45D9F3B  # spreads every bit, and its product with 32 bits cannot overflow int64


def uniform_noise(seed: int, start: Tensor, count: int, device: torch.device) -> Tensor:
    """Numbers `start` to `start + count` of the seed's sequence, as float32 in [0, 1)."""
    if is_traced() or device.type != "cpu" or not is_plain_cpu(start):
        positions = torch.arange(count, device=device) + (start if start.is_cpu else start.to(device))
        return _scrambled(positions, seed).float() * _STEP
    if count == 1:
        return torch.from_numpy(np.array([_scrambled(int(start), seed) * _STEP], np.float32))
    noise, first = np.empty(count, np.float32), int(start)
    for done in range(0, count, _PIECE):
        noise[done : done + _PIECE] = _scrambled(np.arange(first + done, first + min(count, done + _PIECE)), seed)
    noise *= _STEP
    return torch.from_numpy(noise)


def _scrambled(positions: Numbers, seed: int) -> Numbers:
    """24 bits for each position."""
    bits = positions
    for key in (0x9E3779B9, seed, seed >> 32):
        bits = (bits + (key & _LOW_32_BITS)) & _LOW_32_BITS
        bits = ((bits ^ (bits >> 16)) * _MULTIPLIER) & _LOW_32_BITS
    return bits >> 8
