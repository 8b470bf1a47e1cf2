"""Uniform numbers as a function of a seed and a position.

`torch.Generator` can be neither compiled nor exported; integer arithmetic on a counter can.
"""

import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import CPU_BLOCK_ENTRIES, is_traced

_LOW_32_BITS = 2**32 - 1
_MULTIPLIER = 0x45D9F3B  # spreads every bit, and its product with 32 bits cannot overflow int64


def uniform_noise(seed: int, start: Tensor, count: int, device: torch.device) -> Tensor:
    """Numbers `start` to `start + count` of the seed's sequence, as float32 in [0, 1)."""
    start = start if start.is_cpu else start.to(device)
    if is_traced() or count <= CPU_BLOCK_ENTRIES:
        return _scrambled(torch.arange(count, device=device) + start, seed)
    firsts = range(0, count, CPU_BLOCK_ENTRIES)
    return torch.cat([uniform_noise(seed, start + i, min(CPU_BLOCK_ENTRIES, count - i), device) for i in firsts])


def _scrambled(positions: Tensor, seed: int) -> Tensor:
    bits = positions
    for key in (0x9E3779B9, seed, seed >> 32):
        bits = (bits + (key & _LOW_32_BITS)) & _LOW_32_BITS
        bits = ((bits ^ (bits >> 16)) * _MULTIPLIER) & _LOW_32_BITS
    return (bits >> 8).float() * 2.0**-24
