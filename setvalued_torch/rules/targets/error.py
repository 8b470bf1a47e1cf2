"""Fit thresholds to a mean error: a quantile of the true labels' conformity, within each group of rows."""

import math
from dataclasses import dataclass

import numpy as np

from setvalued_torch.errors import GuaranteeWarning, InfeasibleError, Message, warn
from setvalued_torch.fitting.state import State
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.batch import Batch
from setvalued_torch.inputs.keywords import Part
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.partitions import Partition, Rows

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

    def for_all(self, rows: Rows, cap: int | None) -> State:
        """One threshold, with a warning or an error where the rows cannot keep the promise."""
        count, threshold = _independent(rows), self.promise.quantile(rows.conformity, rows.examples)
        is_short, units = self.promise.rows_to_cover(count) > count, _units(rows)
        if threshold == -math.inf and (is_short or cap is not None):
            shortage = f"{_PROMISE} needs at least {self.promise.rows_needed()} {units}, and there are {count}"
            if cap is not None:
                cause = f"but {shortage}. Add {units}" if is_short else f"too high for {_PROMISE}. Raise $max_size"
                text = f"The top-{cap} error on these rows is {_beyond_cap(rows):.4g}, {cause}"
                raise InfeasibleError(self._message(f"{text} or raise $error."))
            warn(self._message(f"{shortage}, so every set is full. Add {units} or raise $error."), GuaranteeWarning)
        return {"threshold": threshold, "rows": count}

    def for_groups(self, rows: Rows, count: int, partition: Partition, cap: int | None) -> State:
        """The same for the rows of each group on their own."""
        order = rows.groups.astype(np.min_scalar_type(count)).argsort(kind="stable")  # narrow keys get a radix sort
        parts = [rows.at(index) for index in np.split(order, np.bincount(rows.groups, minlength=count).cumsum()[:-1])]
        promise, counts, units = self.promise, [_independent(part) for part in parts], _units(rows)
        thresholds = [promise.quantile(part.conformity, part.examples) for part in parts]
        plural, needed = partition.plural, promise.rows_needed()
        if cap is not None and (failed := np.flatnonzero(np.isneginf(thresholds))).size:
            text = (
                f"With $max_size=, {failed.size} of {count} {plural} cannot keep {_PROMISE}. "
                f"{partition.singular.capitalize()} {failed[0]} has {counts[failed[0]]} {units} (it needs {needed}), "
                f"with a top-{cap} error of {_beyond_cap(parts[failed[0]]):.4g}. Add {units}, or raise $max_size or "
                "$error."
            )
            raise InfeasibleError(self._message(text, cap))
        if short := sum(each < needed for each in counts):
            effect = "are in every set" if partition.name == "class" else "get full sets"
            text = f"{short} of {count} {plural} have too few {units} and {effect}: {_PROMISE} needs at least {needed}"
            warn(self._message(f"{text} {units} of each. Add {units} or raise $error."), GuaranteeWarning)
        return {"threshold": thresholds, "rows": counts}

    def _message(self, text: str, cap: int | None = None) -> Message:
        return Message(text, error=self.error, guarantee=self.guarantee, max_size=cap)


def _independent(rows: Rows) -> int:
    if rows.examples is None or len(rows.examples) == 0:
        return len(rows.conformity)
    return 1 + int(np.count_nonzero(np.diff(rows.examples)))


def _units(rows: Rows) -> str:
    return "rows" if rows.examples is None else "examples"


def _beyond_cap(rows: Rows) -> float:
    return np.isneginf(rows.conformity).sum() / max(1, len(rows.conformity))


def warn_of_dependence(first: Batch, unit: str | None, guarantee: str) -> None:
    shape = first.rows.shape[:-1]
    if unit == "example" and len(shape) == 1 and first.samples is None:
        warn(
            f"With unit='example', each of these {shape[0]} rows is an example of its own. If they are tokens or "
            "pixels, do not flatten them; if they are independent, leave out unit.",
            GuaranteeWarning,
        )
    if unit is None and guarantee == "pac" and math.prod(shape) > (first.samples or math.prod(shape[:1])):
        text = (
            "$guarantee= counts every row as independent, and the pixels of an image or the tokens of a text are "
            "not, so it would fail far more often than $delta. Pass $unit=[[, or unit='row' if they are independent]]."
        )
        warn(Message(text, guarantee=guarantee, unit="example"), GuaranteeWarning)
