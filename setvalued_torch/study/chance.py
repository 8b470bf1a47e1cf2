"""The one test behind every verdict and all advice: is a difference larger than chance would make it?

It is a bootstrap. The rows are drawn again many times, the same draws for every rule, so that rules are compared row
by row. A row is drawn with all the splits that measured it, and with the rest of its group, since these are not
independent: more splits do not pass for more rows.
"""

import math
from statistics import NormalDist

import numpy as np

_LEVEL = 0.05
_DRAWS = 200
_MOST_BLOCKS, _LEAST_BLOCKS = 200, 4


class Chance:
    """`units` has a value for each entry of a result. Entries with different values are independent."""

    def __init__(self, units: np.ndarray, seed: int) -> None:
        generator = np.random.default_rng([seed, 1])
        distinct, unit_of_entry = np.unique(units, return_inverse=True)
        # Units are dealt into blocks that are drawn whole, so that the cost of a draw does not grow with the rows.
        self._n_blocks = n = min(len(distinct), _MOST_BLOCKS)
        self._blocks = generator.permutation(len(distinct))[unit_of_entry] % n
        self._weights = np.vstack([np.ones(n), generator.multinomial(n, np.full(n, 1 / n), _DRAWS)])

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean over entries: at index 0 as it was measured, and then in each draw. Columns are kept."""
        return self.means_by(np.zeros(len(values), int), values)[:, 0]

    def means_by(self, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The same, with a second axis for the keys that occur, in rising order. NaN where a draw lacks the key."""
        distinct, numbers = np.unique(keys, return_inverse=True)
        cells = self._blocks * len(distinct) + numbers

        def totals(column: np.ndarray | None) -> np.ndarray:
            by_block = np.bincount(cells, column, self._n_blocks * len(distinct))
            return self._weights @ by_block.reshape(self._n_blocks, -1)

        counts = totals(None)
        counts[counts == 0] = np.nan
        means = np.stack([totals(column) / counts for column in values.reshape(len(values), -1).T], axis=-1)
        return means if values.ndim > 1 else means[..., 0]

    def signs(self, gain: np.ndarray, tries: int = 1) -> np.ndarray:
        """For each column of `gain`, which is computed from `means`: 1 or −1 if it is not 0 beyond chance, else 0.

        The level is shared between the columns, and between so many `tries` at finding a gain (Bonferroni).
        """
        measured, drawn = gain[0], gain[1:]
        if self._n_blocks < _LEAST_BLOCKS:
            return np.zeros_like(measured)
        # The draws leave the fits as they are. Those rest on as many rows again, so the variance is doubled.
        deviation = math.sqrt(2) * np.nanstd(drawn, axis=0)
        deviation *= self._n_blocks / (self._n_blocks - 2.5)  # This stands for Student's t.
        margin = NormalDist().inv_cdf(1 - _LEVEL / 2 / tries / measured.size) * deviation
        return np.where(abs(measured) > margin + 1e-12, np.sign(measured), 0)  # The 1e-12 is for rounding.
