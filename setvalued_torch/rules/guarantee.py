"""How many calibration rows a promise needs covered, and the threshold that covers them."""

import bisect
import functools
import math
from dataclasses import dataclass

import numpy as np
import torch

from setvalued_torch.checks.arguments import as_typed


@dataclass(frozen=True)
class Guarantee:
    kind: str
    error: float
    delta: float

    def rows_to_cover(self, rows: int) -> int:
        """The count m. It exceeds `rows` if they are too few for the promise."""
        if self.kind == "pac":
            return rows - _most_misses(rows, self.error, self.delta)
        return max(1, math.ceil((rows + (self.kind == "marginal")) * (1 - as_typed(self.error))))

    def rows_needed(self) -> int:
        enough = 1
        while self.rows_to_cover(enough) > enough:
            enough *= 2
        return bisect.bisect_left(range(enough), True, key=lambda rows: self.rows_to_cover(rows) <= rows)

    def quantile(self, conformity: np.ndarray) -> float:
        """The highest threshold that covers m rows; -inf if there is none."""
        position = len(conformity) - self.rows_to_cover(len(conformity))
        return float(np.partition(conformity, position)[position]) if position >= 0 else -math.inf


@functools.lru_cache(4096)
def _most_misses(rows: int, error: float, delta: float) -> int:
    """The largest j with P(Binomial(rows, error) ≤ j) ≤ delta, or -1."""
    # Further from the mean than this, the terms are below the range of float64.
    mean, reach = rows * error, 40 * math.sqrt(rows * error * (1 - error)) + 500
    first = max(0, int(mean - reach))
    misses = torch.arange(first, min(rows, int(mean + reach)) + 1, dtype=torch.float64, device="cpu")
    log_choices = math.lgamma(rows + 1) - (misses + 1).lgamma() - (rows - misses + 1).lgamma()
    log_terms = log_choices + misses * math.log(error) + (rows - misses) * math.log1p(-error)
    gaps = log_terms.logcumsumexp(0) - math.log(delta)
    within = int((gaps <= 0).sum())
    nearest = int(gaps.abs().argmin())
    if abs(gaps[nearest]) < 1e-10 and rows <= 2000:  # too close for floats: 0.5 ** 2 against 0.25, say
        chance = as_typed(error)
        terms = (math.comb(rows, j) * chance**j * (1 - chance) ** (rows - j) for j in range(first + nearest + 1))
        within = nearest + (sum(terms) <= as_typed(delta))
    return first + within - 1
