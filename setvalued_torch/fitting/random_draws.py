"""Random draws for a fit."""

import zlib
from collections.abc import Sequence

import numpy as np

DROPPED_BITS = 12  # of float32's 23, so that rounding in the network seldom changes the fingerprint


def generator_for(seed: int, values: np.ndarray, labels: np.ndarray) -> np.random.Generator:
    """A generator that depends on `seed` and on a coarse fingerprint of the rows, but not on their order.

    The draws go to the rows in sorted order. With the seed alone, every calibration set would get the same pattern
    over its order statistics, and so the same bias: a guarantee needs the draws to vary with the sample.
    """
    with np.errstate(over="ignore"):
        landmarks = np.array([values.min(), values.mean(dtype=np.float64), values.max()], np.float32)
    coarse = landmarks.view(np.uint32) >> DROPPED_BITS
    return np.random.default_rng([seed, *coarse.tolist(), zlib.crc32(np.bincount(labels).data)])


def random_share(
    share: float, generator: np.random.Generator, keys: Sequence[np.ndarray], examples: np.ndarray | None
) -> np.ndarray:
    """A mask of a random share of the rows, or of the examples with all their rows.

    The draw is over the rows sorted by `keys`, the last first, so neither their order nor their ranks change it.
    """
    if examples is not None:
        places = example_places(examples)
        return random_share(share, generator, [np.bincount(places, key) for key in keys], None)[places]
    order, drawn = np.lexsort(keys), np.zeros(len(keys[0]), dtype=bool)
    drawn[order[generator.permutation(len(order))[: int(len(order) * share)]]] = True
    return drawn


def example_places(examples: np.ndarray) -> np.ndarray:
    """The examples numbered from 0 without gaps. The rows of each lie together."""
    return np.cumsum(np.diff(examples, prepend=examples[:1]) != 0)
