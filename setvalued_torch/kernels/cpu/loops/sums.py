"""Loops that reduce each row to a few numbers: its noise, and what the fits need."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import register_jitable

from setvalued_torch.kernels import noise
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE
from setvalued_torch.kernels.cpu.loops.jit import loop, subroutine
from setvalued_torch.kernels.cpu.loops.lanes import (
    LANES,
    Value,
    as_bits,
    count,
    lane_numbers,
    largest,
    leading_words,
    splat,
    total,
    where,
)
from setvalued_torch.kernels.cpu.loops.memory import load, store
from setvalued_torch.kernels.cpu.loops.scans import gather, lane_maxima
from setvalued_torch.kernels.cpu.loops.units import empty_tally, tallied, units_in

register_jitable(noise.hash_round)
register_jitable(noise.noise_steps)


@loop("void(real[:, :], int32[::1], int64, int64, int64[::1], int32[::1], real[::1])")
def drawn_noise(
    scores: np.ndarray,
    weights: np.ndarray,
    key: int,
    start: int,
    offsets: np.ndarray,
    digests: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """`noise.drawn_noise`. The rows' positions are `start` plus their offsets, or else plus their indices."""
    rows, classes = scores.shape
    if scores.strides[1] == scores.itemsize:
        for row in range(rows):
            words = splat(np.int32(0))
            for first in range(0, classes, LANES):
                words = words + _digest_terms(load(scores[row], first, 0)) * load(weights, first, 0)
            digests[row] = total(words)
    else:  # contiguous along the rows, as pixels are
        for first in range(0, rows, LANES):
            words = splat(np.int32(0))
            for label in range(classes):
                words = words + _digest_terms(load(scores[:, label], first, 0)) * weights[label]
            store(digests, first, words)
    for row in range(rows):
        position = start + (offsets[row] if len(offsets) else row)
        drawn[row] = noise.noise_steps(position, key, np.int64(digests[row])) * noise.NOISE_STEP


@subroutine
def _digest_terms(scores: Value) -> Value:
    words = leading_words(scores)
    return words + (words >> 16)


@loop("void(real[:, ::1], real[:, ::1], int64[:], boolean, boolean, int64[::1], real[::1], int64[::1])")
def standing(
    scores: np.ndarray,
    probabilities: np.ndarray,
    labels: np.ndarray,
    is_softmax: bool,
    total_is_one: bool,
    tails: np.ndarray,
    own_probabilities: np.ndarray,
    ranks: np.ndarray,
) -> None:
    """`sets.label_standing`. With `total_is_one`, the tail is one less the mass above the label."""
    for row in range(len(scores)):
        label = min(max(labels[row], 0), scores.shape[1] - 1)
        own, tally, rank = scores[row, label], empty_tally(), 1
        has_none_above = is_softmax and probabilities[row, label] > 0.55
        for start in range(0, 0 if total_is_one and has_none_above else scores.shape[1], LANES):
            some = load(scores[row], start, np.nan)
            if total_is_one and not count(some >= own):
                continue
            above = (some > own) | ((some == own) & (lane_numbers() < label - start))
            rank += count(above)
            tally = tallied(tally, where(above ^ (not total_is_one), load(probabilities[row], start, 0), 0))
        tails[row] = UNITS_IN_ONE - units_in(tally) if total_is_one else units_in(tally)
        own_probabilities[row], ranks[row] = probabilities[row, label], rank


@loop("void(real[:, ::1], real[:, ::1], real[::1])")
def without_best(logits: np.ndarray, others: np.ndarray, gaps: np.ndarray) -> None:
    """Copies each row with -inf for its first best logit, and writes the next best less that one."""
    for row in range(len(logits)):
        best, is_there = largest(lane_maxima(logits[row])[0]), True
        for start in range(0, logits.shape[1], LANES):
            some = load(logits[row], start, np.nan)
            store(others[row], start, some)
            if is_there and count(some == best):
                others[row, start + trailing_zeros(as_bits(some == best))], is_there = -np.inf, False
        gaps[row] = largest(lane_maxima(others[row])[0]) - best


@loop("UniTuple(int64, 2)(real[::1], real, real, real[::1])")
def values_within(values: np.ndarray, low: float, high: float, found: np.ndarray) -> tuple[int, int]:
    """Writes the values from `low` to `high` to `found`. Returns their number, and that of those above."""
    reaching, kept = gather(values, low, values.dtype.type(np.inf), found), 0
    for value in found[:reaching]:
        found[kept], kept = value, kept + (value <= high)
    return kept, reaching - kept
