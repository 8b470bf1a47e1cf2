"""Fit thresholds to a mean error: a quantile of the true labels' conformity, within each group of rows."""

import math
from dataclasses import dataclass

import numpy as np

from setvalued_torch.checks.arguments import number
from setvalued_torch.checks.keywords import Part
from setvalued_torch.errors import InfeasibleError, Message, warn
from setvalued_torch.fitting.state import State
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.partitions.everyone import Everyone

_PROMISE = "$error= with $guarantee="


@dataclass(frozen=True)
class Error(Part):
    error: float
    guarantee: str
    delta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        number("error", self.error, zero=self.guarantee == "plugin", below=1)

    @property
    def promise(self) -> Guarantee:
        return Guarantee(self.guarantee, self.error, self.delta)

    def for_all(self, conformity: np.ndarray, cap: int | None) -> State:
        """One threshold, with a warning or an error where the rows cannot keep the promise."""
        rows, threshold = len(conformity), self.promise.quantile(conformity)
        is_short = self.promise.rows_to_cover(rows) > rows
        if threshold == -math.inf and (is_short or cap is not None):
            shortage = f"{_PROMISE} needs at least {self.promise.rows_needed()} rows, and there are {rows}"
            if cap is not None:
                cause = f"but {shortage}. Add rows" if is_short else f"too high for {_PROMISE}. Raise $max_size"
                text = f"The top-{cap} error on these rows is {np.isneginf(conformity).mean():.4g}, {cause}"
                raise InfeasibleError(self._message(f"{text} or raise $error."))
            warn(self._message(f"{shortage}, so every set is full. Add rows or raise $error."))
        return {"threshold": threshold, "rows": rows}

    def for_groups(
        self, conformity: np.ndarray, groups: np.ndarray, count: int, partition: Everyone, cap: int | None
    ) -> State:
        """The same for the rows of each group on their own."""
        promise, counts = self.promise, np.bincount(groups, minlength=count)
        order = groups.astype(np.min_scalar_type(count)).argsort(kind="stable")  # narrow keys get a radix sort
        parts = np.split(conformity[order], counts.cumsum()[:-1])
        thresholds = [promise.quantile(part) for part in parts]
        name, plural, needed = partition.name, partition.plural, promise.rows_needed()
        if cap is not None and (failed := np.flatnonzero(np.isneginf(thresholds))).size:
            own = parts[failed[0]]
            text = (
                f"With $max_size=, {failed.size} of {count} {plural} cannot keep {_PROMISE}. {name.capitalize()} "
                f"{failed[0]} has {len(own)} rows (it needs {needed}), with a top-{cap} error of "
                f"{np.isneginf(own).sum() / max(1, len(own)):.4g}. Add rows, or raise $max_size or $error."
            )
            raise InfeasibleError(self._message(text, cap))
        if short := np.count_nonzero(counts < needed):
            effect = "are in every set" if name == "class" else "get full sets"
            text = f"{short} of {count} {plural} have too few rows and {effect}: {_PROMISE} needs at least {needed}"
            warn(self._message(f"{text} rows of each. Add rows or raise $error."))
        return {"threshold": thresholds, "rows": counts.tolist()}

    def _message(self, text: str, cap: int | None = None) -> Message:
        return Message(text, error=self.error, guarantee=self.guarantee, max_size=cap)
