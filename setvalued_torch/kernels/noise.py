"""The random number u of each row, as a hash of a seed, the row's position and the row's own scores.

The position tells equal rows apart, and the scores tell apart processes that each start at the same position.
A hash is used because `torch.Generator` can be neither compiled nor exported, and differs between devices.
"""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from setvalued_torch._forks import held_at_forks
from setvalued_torch.kernels.arithmetic import Numbers, exact_sum, widened
from setvalued_torch.kernels.blocks import is_for_onnx, is_plain_cpu, is_traced

WORD, HALF_WORD = 2**32, 2**16
NOISE_STEP = 2.0**-24
OFFSET = 0x9E3779B9


class Draw(NamedTuple):
    """Asks a kernel to compute each row's u. The rows have the positions from `start` on, in row-major order."""

    seed: int
    start: int | Tensor


_counting = held_at_forks(threading.Lock())


def next_draw(seed: int, counter: Tensor, count: int) -> Draw:
    """Take the next `count` positions from `counter`, an int64 with no dimensions."""
    if is_traced():
        if is_for_onnx():  # ONNX cannot keep a counter, so each run starts at a random position
            return Draw(seed, (torch.rand(1, dtype=torch.float32) / NOISE_STEP).long())
        start = counter.clone()
        counter.add_(count)
        return Draw(seed, start)
    with _counting:
        if is_plain_cpu(counter) and not is_in_torch_dispatch_mode():
            cell = counter.numpy()  # faster than torch, which also refuses to change a tensor made in inference_mode
            cell[()] = (first := int(cell)) + count
            return Draw(seed, first)
        with torch.inference_mode(counter.is_inference()):
            start = counter.clone()
            counter.add_(count)
        return Draw(seed, start)


def hash_round(word: Numbers, key: Numbers) -> Numbers:
    """Add a key, swap the halves and take w · (2w + 1): one to one on 32-bit words.

    It is written with no shift and no overflow of int64, for ONNX.
    """
    word = (word + key) % WORD
    word = word // HALF_WORD + word % HALF_WORD * HALF_WORD
    low = word % (WORD // 2)
    return (2 * low * low + word) % WORD


def seed_key(seed: int) -> int:
    return hash_round(hash_round(hash_round(seed % WORD, OFFSET), seed // WORD % WORD), OFFSET)


def noise_steps(position: Numbers, key: int, digest: Numbers) -> Numbers:
    """A row's u, as a count of `NOISE_STEP`."""
    word = hash_round(hash_round(hash_round(position, OFFSET), key), OFFSET)
    return hash_round(hash_round(hash_round(word, digest), OFFSET), OFFSET) // 2**8


def column_weights(columns: Numbers) -> Numbers:
    """An odd pseudo-random number below 2³⁰ for each class index, by which `row_digests` multiplies its score."""
    return hash_round(hash_round(hash_round(columns, OFFSET), OFFSET), OFFSET) // 8 * 2 + 1


@functools.lru_cache(4)
def host_weights(classes: int) -> np.ndarray:
    return column_weights(np.arange(classes)).astype(np.int32)


def drawn_noise(scores: Tensor, draw: Draw) -> Tensor:
    """The float32 u in [0, 1) of each row. Classes are on the last dimension."""
    digests, start = row_digests(scores), draw.start
    if isinstance(start, Tensor) and (start.ndim or not start.is_cpu):
        start = start.to(scores.device)
    positions = torch.arange(digests.numel(), device=scores.device) + start
    return (noise_steps(positions, seed_key(draw.seed), digests.reshape(-1)).float() * NOISE_STEP).view_as(digests)


def row_digests(scores: Tensor) -> Tensor:
    """A 32-bit hash of each row, as int64: the sum of (b + (b >> 16)) · the column's weight, modulo 2³².

    b is a score's bits as a signed word: those of its float32, or the upper half of a float64.
    """
    scores = widened(scores)
    if not is_traced() and is_plain_cpu(scores):
        weights = torch.from_numpy(host_weights(scores.shape[-1]))
    else:
        weights = column_weights(torch.arange(scores.shape[-1], device=scores.device))
    if is_traced():
        bits = _computed_bits(scores)  # the older ONNX exporter divides negative integers wrongly
        return exact_sum((bits + (bits + WORD) // HALF_WORD - HALF_WORD) * weights % WORD).squeeze(-1) % WORD
    bits = scores.view(torch.int32) if scores.dtype == torch.float32 else (scores.view(torch.int64) >> 32).int()
    return (bits >> 16).add_(bits).mul_(weights.int()).sum(-1, dtype=torch.int32).long() % WORD


def _computed_bits(scores: Tensor) -> Tensor:
    """The scores' bits, found by arithmetic because ONNX cannot view a float as an integer. NaN counts as inf."""
    fraction_bits, bias = (23, 127) if scores.dtype == torch.float32 else (20, 1023)
    powers = torch.tensor([2.0**power for power in range(1 - bias, bias + 1)], dtype=scores.dtype, device=scores.device)
    size = scores.abs().masked_fill(scores.isnan(), math.inf)
    # A runtime's logarithm is inexact, so the exponent is estimated and then corrected by a comparison.
    near = (size.maximum(powers[0]).log() / math.log(2) + (bias - 0.5)).clamp(0, 2 * bias - 1).long()
    exponent = (near - (size < powers[near]).long()).clamp(min=0)
    fraction = ((size / powers[exponent]).clamp(max=2) * 2**fraction_bits).long()
    is_negative = (scores < 0) | (scores.reciprocal() < 0)  # the second for -0.0
    return exponent * 2**fraction_bits + fraction - is_negative.long() * 2**31
