"""How many calibration rows a promise needs covered, and the threshold that covers them."""

import bisect
import math
from dataclasses import dataclass

import numpy as np
import torch

from setvalued_torch.checks.arguments import as_typed, number
from setvalued_torch.errors import InfeasibleError, warn

KINDS = ("plugin", "marginal", "pac")


@dataclass(frozen=True)
class Guarantee:
    kind: str
    error: float
    delta: float

    @classmethod
    def checked(cls, kind: str, error: float, delta: float) -> "Guarantee":
        if kind not in KINDS:
            raise ValueError(f"guarantee={kind!r} is unknown; choose one of {', '.join(map(repr, KINDS))}.")
        error = number("error", error, zero=kind == "plugin", below=1)
        return cls(kind, error, number("delta", delta, below=1))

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

    def threshold(self, conformity: np.ndarray, cap: int | None) -> float:
        """The quantile, with a warning or an error where the rows cannot keep the promise."""
        rows, threshold = len(conformity), self.quantile(conformity)
        if threshold == -math.inf:
            too_few = self.rows_to_cover(rows) > rows
            shortage = f"{self._promise()} needs at least {self.rows_needed()} rows, and there are {rows}"
            if cap is not None:
                raise InfeasibleError(
                    f"The top-{cap} error on these rows is {np.isneginf(conformity).mean():.4g}, "
                    + (f"but {shortage}. Add rows" if too_few else f"too high for {self._promise()}. Raise max_size")
                    + " or raise error."
                )
            warn(f"{shortage}, so every set is full. Add rows or raise error.")
        return threshold

    def class_thresholds(
        self, conformity: np.ndarray, labels: np.ndarray, classes: int, cap: int | None
    ) -> list[float]:
        """The same for the rows of each class on their own."""
        counts = np.bincount(labels, minlength=classes)
        distinct, which = np.unique(counts, return_inverse=True)
        to_cover = np.array([self.rows_to_cover(rows) for rows in distinct.tolist()])[which]
        enough = to_cover <= counts
        by_class = conformity[np.lexsort((conformity, labels))]
        thresholds = np.full(classes, -math.inf)
        thresholds[enough] = by_class[(counts.cumsum() - to_cover)[enough]]

        if cap is not None and (failed := np.flatnonzero(np.isneginf(thresholds))).size:
            own = conformity[labels == failed[0]]
            raise InfeasibleError(
                f"With max_size={cap}, {failed.size} of {classes} classes cannot keep {self._promise()}. Class "
                f"{failed[0]} has {len(own)} rows (it needs {self.rows_needed()}), with a top-{cap} error of "
                f"{np.isneginf(own).sum() / max(1, len(own)):.4g}. Add rows, or raise max_size or error."
            )
        if not enough.all():
            warn(
                f"{(~enough).sum()} of {classes} classes have too few rows and are in every set: "
                f"{self._promise()} needs at least {self.rows_needed()} rows of each. Add rows or raise error."
            )
        return thresholds.tolist()

    def _promise(self) -> str:
        return f"error={self.error:g} with guarantee={self.kind!r}"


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
