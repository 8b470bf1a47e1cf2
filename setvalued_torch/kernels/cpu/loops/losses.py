"""Sums of a fast float32 exponential. Those that fit a scaling leave out a row whose true label is impossible."""

import math

import numpy as np

from setvalued_torch.kernels.arithmetic import IMPOSSIBLE, LOWEST
from setvalued_torch.kernels.cpu.loops.jit import loop, subroutine
from setvalued_torch.kernels.cpu.loops.lanes import (
    LANES,
    Value,
    as_float64,
    clamped_exponents,
    count,
    exp,
    largest,
    maximum,
    multiply_add,
    splat,
    total,
    where,
)
from setvalued_torch.kernels.cpu.loops.memory import load, store
from setvalued_torch.kernels.cpu.loops.scans import lane_maxima

ROWS_IN_FLOAT32 = 64  # after so many rows, the float32 sums are added to float64 ones, so that errors stay small


@loop("void(real[:, ::1], real[::1])")
def confidences(logits: np.ndarray, found: np.ndarray) -> None:
    """Estimates the log-odds of each row's best label: +inf if it has no rival, or if the row has no softmax."""
    for row in range(len(logits)):
        maxima, is_usable = lane_maxima(logits[row])
        best, lower, ties = largest(maxima), splat(np.float32(-np.inf)), -1
        for start in range(0, logits.shape[1], LANES):
            some = load(logits[row], start, -np.inf)
            lower, ties = maximum(where(some < best, some, lower), lower), ties + count(some == best)
        rival, mass = best if ties > 0 else largest(lower), splat(np.float64(0))
        for start in range(0, logits.shape[1], LANES):
            some = load(logits[row], start, -np.inf)
            mass = mass + as_float64(where(some < best, _exp_or_zero(clamped_exponents(some - rival)), 0))
        found[row] = best - rival - math.log(ties + total(mass)) if is_usable and rival > -np.inf else np.inf


@loop("void(real[:, ::1], int64[:], real, float64[::1])")
def gap_moments(logits: np.ndarray, labels: np.ndarray, inverse_temperature: float, sums: np.ndarray) -> None:
    """Adds the sums of `likelihood.gap_moments`, with the mean and the variance of the tempered gaps."""
    for row in range(len(logits)):
        own = logits[row, min(max(labels[row], 0), logits.shape[1] - 1)]
        if not own > IMPOSSIBLE:
            continue
        best = largest(lane_maxima(logits[row])[0])
        mass = first = second = splat(np.float32(0))
        for start in range(0, logits.shape[1], LANES):
            gaps = clamped_exponents((load(logits[row], start, -np.inf) - best) * inverse_temperature)
            weights = _exp_or_zero(gaps)
            weighted = weights * gaps
            mass, first, second = mass + weights, first + weighted, multiply_add(weighted, gaps, second)
        whole = np.float64(total(mass))
        mean = total(first) / whole
        sums[0] += best - own
        sums[1] -= mean
        sums[2] += total(second) / whole - mean * mean
        sums[3] += 1


@loop("void(real[:, :], int64[::1], real, float64[::1])")
def gap_moments_by_class(logits: np.ndarray, labels: np.ndarray, inverse_temperature: float, sums: np.ndarray) -> None:
    """The same for short rows, sixteen at a time. `logits` has a contiguous line for each class."""
    gap = mean_gap = variance = rows = splat(0.0)
    for start in range(0, len(labels), LANES):
        own, best = load(labels, start, -1), splat(np.float32(-np.inf))
        true = best
        for label in range(len(logits)):
            some = load(logits[label], start, 0)
            best, true = maximum(some, best), where(own == label, some, true)
        mass = first = second = splat(np.float32(0))
        for label in range(len(logits)):
            gaps = clamped_exponents((load(logits[label], start, 0) - best) * inverse_temperature)
            weights = _exp_or_zero(gaps)
            weighted = weights * gaps
            mass, first, second = mass + weights, first + weighted, multiply_add(weighted, gaps, second)
        whole = as_float64(mass)
        counts, mean = true > IMPOSSIBLE, as_float64(first) / whole
        gap, mean_gap = gap + where(counts, as_float64(best - true), 0), mean_gap - where(counts, mean, 0)
        variance = variance + where(counts, as_float64(second) / whole - mean * mean, 0)
        rows = rows + where(counts, splat(1.0), 0)
    sums[0], sums[1], sums[2], sums[3] = total(gap), total(mean_gap), total(variance), total(rows)


@loop("void(real[:, ::1], int64[:], real, real[::1], real[::1], real[:, ::1], float64[:, ::1])")
def vector_sums(
    logits: np.ndarray,
    labels: np.ndarray,
    inverse_temperature: float,
    weights: np.ndarray,
    biases: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds the result of `likelihood.loss_sums` to `sums`.

    `scratch` must be zeros, with two more lines than `sums`, and each line `LANES` entries longer.
    """
    (rows, classes), loss = logits.shape, 0.0
    logs, odds, recent = scratch[0], scratch[1], scratch[2:]
    for row in range(rows):
        label = min(max(labels[row], 0), classes - 1)
        if logits[row, label] > IMPOSSIBLE:
            best = _write_weighted(logits[row], inverse_temperature, weights, biases, logs, odds)
            gap, mass = best - odds[label], splat(np.float32(0))
            for start in range(0, classes, LANES):
                some = _exp_or_zero(clamped_exponents(load(odds, start, 0) - best))
                store(odds, start, some)
                mass = mass + some
            loss += gap + math.log(np.float64(total(mass)))
            _add_derivatives(logs, odds, np.float32(1) / total(mass), classes, recent)
            sums[1, label] -= logs[label]
            sums[2, label] -= 1
        if (row + 1) % ROWS_IN_FLOAT32 == 0 or row == rows - 1:
            for line in range(1, len(sums)):
                for column in range(classes):
                    sums[line, column] += recent[line, column]
                    recent[line, column] = 0
    for column in range(classes):
        sums[0, column] += loss / classes


@subroutine
def _write_weighted(
    logits: np.ndarray,
    inverse_temperature: float,
    weights: np.ndarray,
    biases: np.ndarray,
    logs: np.ndarray,
    weighted: np.ndarray,
) -> float:
    """Writes the tempered log-probabilities and the new logits, and returns the best of those."""
    best, mass = largest(lane_maxima(logits)[0]), splat(np.float32(0))
    for start in range(0, len(logits), LANES):
        mass = mass + exp(clamped_exponents((load(logits, start, -np.inf) - best) * inverse_temperature))
    log_mass, maxima = math.log(total(mass)), splat(np.float32(-np.inf))
    for start in range(0, len(logits), LANES):
        some = load(logits, start, -np.inf)
        log = where(some > IMPOSSIBLE, (some - best) * inverse_temperature - log_mass, 0)
        new = where(some > IMPOSSIBLE, multiply_add(log, load(weights, start, 0), load(biases, start, 0)), -np.inf)
        store(logs, start, log)
        store(weighted, start, new)
        maxima = maximum(new, maxima)
    return largest(maxima)


@subroutine
def _add_derivatives(logs: np.ndarray, odds: np.ndarray, scale: float, classes: int, lines: np.ndarray) -> None:
    """Adds the derivatives of the row's log-sum-exp in each weight and bias. The caller adds the true label's."""
    for start in range(0, classes, LANES):
        log, probability = load(logs, start, 0), load(odds, start, 0) * scale
        _add(lines[1], start, probability * log)
        _add(lines[2], start, probability)
        if len(lines) > 3:
            variance = probability - probability * probability
            _add(lines[3], start, variance * log * log)
            _add(lines[4], start, variance * log)
            _add(lines[5], start, variance)


@subroutine
def _add(line: np.ndarray, start: int, terms: Value) -> None:
    store(line, start, load(line, start, 0) + terms)


@subroutine
def _exp_or_zero(exponents: Value) -> Value:
    return where(exponents > LOWEST, exp(exponents), 0)
