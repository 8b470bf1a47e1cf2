"""Random draws for a fit."""

import numpy as np

LANDMARKS = 8
DROPPED_BITS = 14  # of float32's 23, so that rounding in the network seldom changes a landmark


def generator_for(seed: int, values: np.ndarray, labels: np.ndarray) -> np.random.Generator:
    """A generator that depends on `seed` and on a coarse fingerprint of the rows, but not on their order.

    Draws are dealt to sorted rows. With the seed alone, every calibration set would get the same pattern
    over its order statistics, and so the same bias: a guarantee needs the draws to vary with the sample.
    """
    positions = np.linspace(0, len(values) - 1, LANDMARKS).astype(np.int64)
    landmarks = np.sort(values)[positions].astype(np.float32).view(np.uint32) >> DROPPED_BITS
    return np.random.default_rng([seed, *landmarks.tolist(), *np.bincount(labels).tolist()])
