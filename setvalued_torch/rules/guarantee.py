"""How many calibration rows a promise needs covered, and the threshold that covers them."""

import bisect
import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch

from setvalued_torch.fitting.random_draws import example_places
from setvalued_torch.fitting.selection import TIE_MARGIN
from setvalued_torch.inputs.arguments import as_typed

ROUNDING = 2**-21  # relative: how far float32 may move a probability
_CROWD = 4  # so many values within rounding of each other are one value, and no coincidence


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

    def misses_allowed(self, rows: int) -> int:
        """Below 0 if the rows are too few for the promise."""
        return rows - self.rows_to_cover(rows)

    def rows_needed(self) -> int:
        enough = 1
        while self.rows_to_cover(enough) > enough:
            enough *= 2
        return bisect.bisect_left(range(enough), True, key=lambda rows: self.rows_to_cover(rows) <= rows)

    def loss_allowed(self, examples: int) -> Fraction:
        """The most that the examples' shares of missed rows may add up to. Below 0 if the examples are too few."""
        if self.kind != "pac":
            spare = self.kind == "marginal"
            return (examples + spare) * as_typed(self.error) - spare
        if self.rows_to_cover(examples) > examples:  # at no loss, Hoeffding's bound is this binomial tail
            return Fraction(-1)
        bentkus = _most_misses(examples, self.error, self.delta / math.e)
        return Fraction(max(bentkus, examples * _hoeffding_risk(examples, self.error, self.delta)))

    def threshold(self, conformity: np.ndarray, examples: np.ndarray | None = None) -> float:
        return clear_of_ties(self.quantile(conformity, examples), conformity)

    def quantile(self, conformity: np.ndarray, examples: np.ndarray | None = None) -> float:
        """The highest threshold that keeps the promise, on rows or on examples; -inf if there is none."""
        if examples is not None and len(examples):
            return self._example_quantile(conformity, example_places(examples))
        position = self.misses_allowed(len(conformity))
        return float(np.partition(conformity, position)[position]) if position >= 0 else -math.inf

    def _example_quantile(self, conformity: np.ndarray, places: np.ndarray) -> float:
        if (allowed := self.loss_allowed(int(places[-1]) + 1)) < 0:
            return -math.inf
        order = conformity.argsort()
        sizes = np.bincount(places)[places[order]]  # a missed row costs one over the size of its example
        missed = int(np.cumsum(1 / sizes).searchsorted(float(allowed)))
        # The sum in floats is nearly right. Exact fractions decide the last few rows.
        distinct, counts = np.unique(sizes[:missed], return_counts=True)
        loss = sum(map(Fraction, counts.tolist(), distinct.tolist()), Fraction(0))
        while loss <= allowed:
            loss, missed = loss + Fraction(1, int(sizes[missed])), missed + 1
        while loss > allowed:
            loss, missed = loss - Fraction(1, int(sizes[missed - 1])), missed - 1
        return float(conformity[order[missed]])


def clear_of_ties(value: float, among: np.ndarray) -> float:
    """The value, or just below it if rows share it. Another type or device may round them all down."""
    if not math.isfinite(value):
        return value
    reach = abs(value) * ROUNDING
    near = among[(among >= value - reach) & (among <= value + reach)]
    is_shared = np.count_nonzero(near == value) > 1 or len(near) >= _CROWD
    return float(among.dtype.type(value - abs(value) * TIE_MARGIN)) if is_shared else value


def _hoeffding_risk(examples: int, error: float, delta: float) -> float:
    """The largest R under `error` with exp(−n · KL(R ‖ error)) ≤ delta, or 0."""
    low, high = 0.0, error
    for _ in range(60):
        risk = (low + high) / 2
        divergence = risk * math.log(risk / error) + (1 - risk) * (math.log1p(-risk) - math.log1p(-error))
        low, high = (risk, high) if -examples * divergence <= math.log(delta) else (low, risk)
    return low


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
