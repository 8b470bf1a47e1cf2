"""Fit thresholds to a mean error: a quantile of the true labels' conformity, within each group of rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from setvalued_torch.errors import GuaranteeWarning, InfeasibleError, Message, escaped, warn
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import GROUP, Columns, Sample, Summary
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.spelling import listed
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.loss import Loss, error_loss
from setvalued_torch.rules.partitions import Partition, Rows, members_of
from setvalued_torch.rules.spec import RuleSpec, RuleState, Target

_PROMISE = "$error= with $guarantee="


@dataclass(frozen=True)
class MeanError(Target):
    error: float
    guarantee: str
    delta: float
    needs_labels = True

    def __post_init__(self) -> None:
        super().__post_init__()
        number("error", self.error, zero=self.guarantee == "plugin", below=1)

    @property
    def promise(self) -> Guarantee:
        return Guarantee(self.guarantee, self.error, self.delta)

    @property
    def needs_unseen_rows(self) -> bool:
        return self.guarantee != "plugin"

    @property
    def loss(self) -> Loss:
        return error_loss(self.error, self.promise)

    def watches(self, first: Batch, layout: InputLayout) -> list[Watch]:
        _warn_of_dependence(first, layout.unit, self.guarantee)
        return []

    def summary(self, spec: RuleSpec) -> Summary | None:
        return None if spec.conformity.needs_tuning else _summary(spec)

    def fit(self, sample: Sample, spec: RuleSpec) -> RuleState:
        conformity, cap = spec.conformity, spec.bounds.max_size
        if conformity.needs_tuning:
            conformity, rest = conformity.tuned(sample, spec.recipe, self.promise)
            sample = rest.map(_summary(spec).of_block)
        columns = sample.columns()
        values, first_draw = conformity.of_true_labels(columns, spec.recipe, sample.classes)
        partition, rows = spec.partition.grouped(Rows(values, columns[GROUP], columns.get("examples")))
        screening, rows = spec.screening.fit(columns, rows, self.promise, partition)
        count = partition.count(sample.classes)
        try:
            found, sizes = (
                self._for_all(rows, cap) if rows.groups is None else self._for_groups(rows, count, partition, cap)
            )
        except InfeasibleError as error:
            raise InfeasibleError(Message.of(error).prefixed(screening.caveat)) from None
        if conformity.least == 0:
            _warn_of_zeros(found, count, partition)
        threshold = np.maximum(found, conformity.least)
        # Levels of difficulty that merged have no rows, and repeat the last threshold.
        if unused := math.prod(partition.shapes(sample.classes)["threshold"]) - count:
            threshold = np.pad(threshold, (0, unused), "edge")
        fitted = replace(self, threshold=threshold.tolist(), rows=sizes)
        return RuleState(fitted, conformity, partition, screening, draws=first_draw)

    def _for_all(self, rows: Rows, cap: int | None) -> tuple[float, int]:
        """One threshold and its count of rows. Warns or raises where the rows cannot keep the promise."""
        count, threshold = _independent(rows), self.promise.threshold(rows.conformity, rows.examples)
        is_short, units = self.promise.rows_to_cover(count) > count, _units(rows)
        if threshold == -math.inf and (is_short or cap is not None):
            shortage = f"{_PROMISE} needs at least {self.promise.rows_needed()} {units}, and there are {count}"
            if cap is not None:
                cause = f"but {shortage}. Add {units}" if is_short else f"too high for {_PROMISE}. Raise $max_size"
                text = f"The top-{cap} error on these rows is {_beyond_cap(rows):.4g}, {cause}"
                raise InfeasibleError(self._message(f"{text} or raise $error."))
            warn(self._message(f"{shortage}, so every set is full. Add {units} or raise $error."), GuaranteeWarning)
        return threshold, count

    def _for_groups(
        self, rows: Rows, count: int, partition: Partition, cap: int | None
    ) -> tuple[list[float], list[int]]:
        """The same for the rows of each group on their own."""
        parts = [rows.at(index) for index in members_of(rows.groups, count)]
        promise, counts, units = self.promise, [_independent(part) for part in parts], _units(rows)
        thresholds = [promise.threshold(part.conformity, part.examples) for part in parts]
        plural, needed = partition.plural, promise.rows_needed()
        if cap is not None and (failed := np.flatnonzero(np.isneginf(thresholds))).size:
            text = (
                f"With $max_size=, {failed.size} of {count} {plural} cannot keep {_PROMISE}. "
                f"{partition.singular.capitalize()} {escaped(partition.title(failed[0]))} has {counts[failed[0]]} "
                f"{units} (it needs {needed}), with a top-{cap} error of {_beyond_cap(parts[failed[0]]):.4g}. "
                f"Add {units}, or raise $max_size or $error."
            )
            raise InfeasibleError(self._message(text, cap))
        if short := [escaped(partition.title(group)) for group, own in enumerate(counts) if own < needed]:
            text = (
                f"{len(short)} of {count} {plural} have too few {units} and {partition.when_short} ({listed(short)}): "
                f"{_PROMISE} needs at least {needed} {units} of each. Add {units} or raise $error."
            )
            warn(self._message(text), GuaranteeWarning)
        return thresholds, counts

    def _message(self, text: str, cap: int | None = None) -> Message:
        return Message(text, error=self.error, guarantee=self.guarantee, max_size=cap)


def _summary(spec: RuleSpec) -> Summary:
    """What the conformity keeps of a row, with the row's group and, if they count, its example."""

    def of_block(block: Block) -> Columns:
        group = spec.partition.key(block, spec.layout.from_logits)
        measured = spec.conformity.measure(block, spec.recipe) | spec.screening.measure(block)
        return measured | {GROUP: group, "examples": block.beside.examples}

    examples = ("examples",) if spec.layout.unit == "example" else ()
    return Summary((*spec.conformity.columns, GROUP, *examples, *spec.screening.columns), of_block)


def _independent(rows: Rows) -> int:
    if rows.examples is None or len(rows.examples) == 0:
        return len(rows.conformity)
    return 1 + int(np.count_nonzero(np.diff(rows.examples)))


def _units(rows: Rows) -> str:
    return "rows" if rows.examples is None else "examples"


def _beyond_cap(rows: Rows) -> float:
    return np.isneginf(rows.conformity).sum() / max(1, len(rows.conformity))


def _warn_of_zeros(threshold: float | list[float], count: int, partition: Partition) -> None:
    if zeros := np.count_nonzero(np.equal(threshold, 0)):
        which = f" for {zeros} of {count} {partition.plural}" if partition.plural else ""
        text = f"So many true labels have probability 0 that the threshold is 0{which}, which rules nothing out."
        warn(Message(f"{text} Raise $error, or use scores that were not rounded to 0."), GuaranteeWarning)


def _warn_of_dependence(first: Batch, unit: str | None, guarantee: str) -> None:
    shape = first.rows.shape[:-1]
    if unit == "example" and len(shape) == 1 and first.samples is None:
        warn(
            f"With unit='example', each of these {shape[0]} rows is an example of its own. If they are tokens or "
            "pixels, do not flatten them; if they are independent, leave out unit.",
            GuaranteeWarning,
        )
    if unit is None and guarantee == "pac" and first.has_several_rows_in_a_sample():
        text = (
            "$guarantee= counts every row as independent, and the pixels of an image or the tokens of a text are "
            "not, so it would fail far more often than $delta. Pass $unit=[[, or unit='row' if they are independent]]."
        )
        warn(Message(text, guarantee=guarantee, unit="example"), GuaranteeWarning)
