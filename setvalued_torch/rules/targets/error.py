"""Fit thresholds to a mean error: a quantile of the true labels' conformity, within each group of rows."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.errors import GuaranteeWarning, InfeasibleError, Message, escaped, warn
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import GROUP, Columns, Sample, Summary
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.sample_weights import effective_rows
from setvalued_torch.inputs.spelling import listed
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.loss import Loss, error_loss
from setvalued_torch.rules.partitions import Partition, Rows, members_of
from setvalued_torch.rules.spec import RuleSpec, RuleState, Target
from setvalued_torch.rules.weights import weighted_thresholds

FEW_MISSES = 20  # A count of so many varies by about a fifth of itself.
_PROMISE = "$error= with $guarantee="


class GroupFit(NamedTuple):
    threshold: float
    size: int
    """The count of independent rows or examples."""
    beyond_cap: float
    """The error that the cap alone causes."""


@dataclass(frozen=True)
class MeanError(Target):
    error: float
    guarantee: str
    delta: float
    needs_labels = takes_weights = True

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
        by_class, by_row = partition.weights(sample.classes), columns["sample_weight"]
        is_weighted = by_class is not None or by_row is not None
        try:
            if is_weighted:
                found, sizes = self._weighted(rows, by_class, by_row, partition, cap)
            else:
                fits = [self._group_fit(rows.at(own)) for own in members_of(rows.groups, count)]
                found, sizes = self.checked(fits, partition, cap, "rows" if rows.examples is None else "examples")
        except InfeasibleError as error:
            raise InfeasibleError(Message.of(error).prefixed(screening.caveat)) from None
        if conformity.least == 0:
            warn_of_zeros(found, count, partition)
        threshold = np.maximum(found, conformity.least)
        # Levels of difficulty that merged have no rows, and repeat the last threshold.
        if unused := math.prod(partition.shapes(sample.classes)["threshold"]) - count:
            threshold = np.pad(threshold, (0, unused), "edge")
        fitted = replace(self, threshold=threshold.tolist(), rows=sizes, is_weighted=is_weighted or None)
        return RuleState(fitted, conformity, partition, screening, draws=first_draw)

    def _weighted(
        self, rows: Rows, by_class: np.ndarray | None, by_row: np.ndarray | None, partition: Partition, cap: int | None
    ) -> tuple[Any, int]:
        """One threshold, or one for each label, and the effective number of rows."""
        if by_row is not None and np.isnan(by_row).any():
            raise ValueError(
                Message("Only some batches have a $sample_weight; give one with all of them, or with none.")
            )
        by_row = np.ones(len(rows.conformity)) if by_row is None else by_row
        weights = by_row if by_class is None else by_row * by_class[rows.groups]
        effective = effective_rows(weights)
        heaviest = by_row.max() * (np.ones(1) if by_class is None else by_class)
        found = weighted_thresholds(self.promise, rows.conformity, weights, heaviest.tolist())
        worth = f"With these weights, the {len(weights):,} rows count as {effective:,.0f}"
        if lacking := [escaped(partition.title(label)) for label, each in enumerate(found) if each == -math.inf]:
            if cap is not None:
                text = f"{worth}, and no threshold keeps {_PROMISE} within $max_size="
                raise InfeasibleError(self._message(f"{text}. Add rows, or raise $max_size or $error.", cap))
            outcome = "every set is full" if by_class is None else f"{listed(lacking)} will be in every set"
            text = f"{worth}, too few for {_PROMISE}, so {outcome}. Add rows of the heaviest kinds, or raise $error."
            warn(self._message(text), GuaranteeWarning)
        elif effective < len(weights) / 2 and effective * self.error < FEW_MISSES:
            text = f"{worth}, so the error may land far from $error=. Add rows of the heaviest kinds."
            warn(self._message(text), GuaranteeWarning)
        return found[0] if by_class is None else found, round(effective)

    def _group_fit(self, rows: Rows) -> GroupFit:
        beyond_cap = np.count_nonzero(rows.conformity == -math.inf) / max(1, len(rows.conformity))
        return GroupFit(self.promise.threshold(rows.conformity, rows.examples), _independent(rows), beyond_cap)

    def checked(self, fits: list[GroupFit], partition: Partition, cap: int | None, units: str) -> tuple[Any, Any]:
        """The threshold and its count of `units`, or lists of them. Warns or raises if the promise cannot be kept."""
        if not partition.plural:
            self._check_alone(fits[0], cap, units)
            return fits[0].threshold, fits[0].size
        self._check_groups(fits, partition, cap, units)
        return [fit.threshold for fit in fits], [fit.size for fit in fits]

    def _check_alone(self, fit: GroupFit, cap: int | None, units: str) -> None:
        is_short = self.promise.misses_allowed(fit.size) < 0
        if fit.threshold == -math.inf and (is_short or cap is not None):
            shortage = f"{_PROMISE} needs at least {self.promise.rows_needed()} {units}, and there are {fit.size}"
            if cap is not None:
                cause = f"but {shortage}. Add {units}" if is_short else f"too high for {_PROMISE}. Raise $max_size"
                text = f"The top-{cap} error on these rows is {fit.beyond_cap:.4g}, {cause}"
                raise InfeasibleError(self._message(f"{text} or raise $error."))
            warn(self._message(f"{shortage}, so every set is full. Add {units} or raise $error."), GuaranteeWarning)

    def _check_groups(self, fits: list[GroupFit], partition: Partition, cap: int | None, units: str) -> None:
        groups, needed = f"of {len(fits)} {partition.plural}", self.promise.rows_needed()
        if cap is not None and (failed := [group for group, fit in enumerate(fits) if fit.threshold == -math.inf]):
            text = (
                f"With $max_size=, {len(failed)} {groups} cannot keep {_PROMISE}. "
                f"{partition.singular.capitalize()} {escaped(partition.title(failed[0]))} has {fits[failed[0]].size} "
                f"{units} (it needs {needed}), with a top-{cap} error of {fits[failed[0]].beyond_cap:.4g}. "
                f"Add {units}, or raise $max_size or $error."
            )
            raise InfeasibleError(self._message(text, cap))
        if short := [escaped(partition.title(group)) for group, fit in enumerate(fits) if fit.size < needed]:
            text = (
                f"{len(short)} {groups} have too few {units} and {partition.when_short} ({listed(short)}): "
                f"{_PROMISE} needs at least {needed} {units} of each. Add {units} or raise $error."
            )
            warn(self._message(text), GuaranteeWarning)

    def _message(self, text: str, cap: int | None = None) -> Message:
        return Message(text, error=self.error, guarantee=self.guarantee, max_size=cap)


def _summary(spec: RuleSpec) -> Summary:
    """What the conformity keeps of a row, with the row's group and, if they count, its example."""

    def of_block(block: Block) -> Columns:
        group = spec.partition.key(block, spec.layout.from_logits)
        measured = spec.conformity.measure(block, spec.recipe) | spec.screening.measure(block)
        return measured | {GROUP: group, "examples": block.beside.examples, "sample_weight": block.beside.sample_weight}

    examples = ("examples",) if spec.layout.unit == "example" else ()
    columns = (*spec.conformity.columns, GROUP, *examples, *spec.screening.columns, "sample_weight")
    return Summary(columns, of_block, witness=spec.conformity.witness)


def _independent(rows: Rows) -> int:
    if rows.examples is None or len(rows.examples) == 0:
        return len(rows.conformity)
    return 1 + int(np.count_nonzero(np.diff(rows.examples)))


def warn_of_zeros(threshold: float | list[float], count: int, partition: Partition) -> None:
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
