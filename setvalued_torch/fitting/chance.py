"""Random draws for a fit."""

import zlib

import numpy as np

DROPPED_BITS = 12  # of float32's 23, so that rounding in the network seldom changes the fingerprint


def generator_for(seed: int, values: np.ndarray, labels: np.ndarray) -> np.random.Generator:
    """A generator that depends on `seed` and on a coarse fingerprint of the rows, but not on their order.

    Draws are dealt to sorted rows. With the seed alone, every calibration set would get the same pattern
    over its order statistics, and so the same bias: a guarantee needs the draws to vary with the sample.
    """
    with np.errstate(over="ignore"):
        landmarks = np.array([values.min(), values.mean(dtype=np.float64), values.max()], np.float32)
    coarse = landmarks.view(np.uint32) >> DROPPED_BITS
    return np.random.default_rng([seed, *coarse.tolist(), zlib.crc32(np.bincount(labels).data)])
