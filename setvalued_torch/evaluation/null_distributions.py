"""How far chance alone moves the error or the mean size, given that the calibration rows were a sample too."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import torch


def miss_distribution(rows: int, calibration_rows: int, misses_allowed: float) -> np.ndarray:
    """The chance of 0, 1, ... misses among new rows, for a threshold that was fitted to miss `misses_allowed` rows.

    Its true error is Beta(allowed + 1, calibration rows − allowed), so the misses are beta-binomial.
    """
    a, b = misses_allowed + 1, calibration_rows - misses_allowed
    misses = torch.arange(rows + 1, dtype=torch.float64, device="cpu")
    return (
        (_log_binomial_coefficients(misses, rows) + (misses + a).lgamma() + (rows - misses + b).lgamma())
        .softmax(0)
        .numpy()
    )


def binomial_miss_distribution(rows: int, error: float) -> np.ndarray:
    """The chance of 0, 1, ... misses among new rows, for a rule whose true error is known to be `error`."""
    misses = torch.arange(rows + 1, dtype=torch.float64, device="cpu")
    return (
        (_log_binomial_coefficients(misses, rows) + misses.xlogy(error) + (rows - misses) * math.log1p(-error))
        .softmax(0)
        .numpy()
    )


def highest_likely_error(rows: int, place: int, chance: float) -> float:
    """What the true error of a threshold at this place among so many rows exceeds with the given chance.

    That error is Beta(place, rows + 1 − place). It exceeds c if fewer than `place` of the rows fall below c.
    """
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if binomial_miss_distribution(rows, middle)[:place].sum() > chance else (low, middle)
    return high


def distribution_of_sum(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The distribution of a sum of independent counts: the convolution of theirs."""
    if len(parts) == 1:
        return parts[0]
    first, second = distribution_of_sum(parts[::2]), distribution_of_sum(parts[1::2])
    length = len(first) + len(second) - 1
    return np.fft.irfft(np.fft.rfft(first, length) * np.fft.rfft(second, length), length)


def upper_tail(chances: np.ndarray, misses: float) -> float:
    """The chance of at least so many misses."""
    return float(np.clip(chances[math.floor(misses) :].sum(), 0, 1))


def mean_p_value(sizes: np.ndarray, bound: float, calibration_rows: float, inflation: float) -> float:
    """The chance of so high a mean size if the true one is `bound`, by the normal approximation.

    One empty set is added, since a few equal sizes would otherwise have no variance, and look certain.
    """
    padded = np.append(sizes, 0).astype(np.float64)
    deviation = inflation * padded.std(ddof=1) * math.sqrt(1 / len(padded) + 1 / calibration_rows)
    return NormalDist().cdf((bound - padded.mean()) / deviation) if deviation else 1.0


def cluster_inflation(values: np.ndarray, examples: np.ndarray) -> float:
    """The factor by which the standard error of a mean grows because the rows of one example are alike.

    `examples` numbers the example of each row. There must be at least four examples.
    """
    deviations = values - values.mean()
    sums = np.bincount(np.unique(examples, return_inverse=True)[1], deviations)
    ratio = np.square(sums).sum() / (np.square(deviations).sum() or 1)
    return math.sqrt(max(1, ratio)) * len(sums) / (len(sums) - 2.5)  # The last factor stands for Student's t.


def _log_binomial_coefficients(misses: torch.Tensor, rows: int) -> torch.Tensor:
    """log C(rows, misses), less a constant that the callers' softmax removes."""
    return -(misses + 1).lgamma() - (rows - misses + 1).lgamma()
