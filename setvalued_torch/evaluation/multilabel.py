"""Measure sets against several true labels for each input: the share that is missed, and the share that is false."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.errors import printable, require_extra
from setvalued_torch.evaluation.chance import warn_of_swapped_columns
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.evaluation.report import Report
from setvalued_torch.evaluation.strata import numbered_strata
from setvalued_torch.inputs.arrays import Array, as_mask
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.class_names import ClassNames, in_class_order
from setvalued_torch.inputs.label_matrix import UNKNOWN, label_matrix
from setvalued_torch.kernels.blocks import block_indices, block_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WORST_LISTED = 5


class Shares(NamedTuple):
    """Sums for each of some inputs, labels or strata, as float64. A share is within one input, or 0 if it has none."""

    inputs: Tensor
    with_true: Tensor
    """The inputs that have a true label."""
    missed_share: Tensor
    false_share: Tensor
    given: Tensor
    false: Tensor
    """These two count labels, and only those that are known."""
    rows: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, true: Tensor, missed: Tensor, given: Tensor, false: Tensor, rows: Tensor, sizes: Tensor) -> "Shares":
        true, missed, given, false, rows, sizes = (each.double() for each in (true, missed, given, false, rows, sizes))
        shares = missed / true.clamp(min=1), false / given.clamp(min=1)
        return cls(rows.sign(), true.sign(), *shares, given, false, rows, sizes)

    @property
    def error(self) -> Tensor:
        return self.missed_share / self.with_true

    def total(self) -> "Shares":
        return Shares(*(each.sum(0) for each in self))

    def by(self, groups: Tensor, count: int) -> "Shares":
        return Shares(*(each.new_zeros(count).index_add_(0, groups, each) for each in self))


class LabelOutcomes(NamedTuple):
    by_input: Shares
    """For each row, or each example, that has a known label."""
    by_label: Shares
    counted: Tensor
    """Which of all the rows or examples those are."""
    empty_sets: int

    def by_stratum(self, strata: Array, known: Sequence[str] | range | None = None) -> tuple[Shares, list[Any]]:
        numbers, names = numbered_strata(strata, self.counted, known)
        return self.by_input.by(numbers, len(names)), list(names)


def sets_and_truth(
    sets: Array | Prediction, labels: Any, layout: InputLayout, names: Any = None
) -> tuple[Tensor, Tensor]:
    """The mask and the label matrix, with the classes last. A `Prediction` knows its `dim`, names and padding."""
    if not isinstance(sets, Prediction):
        mask = as_mask(sets, layout.dim, fewest_classes=1)
        truth = label_matrix(labels, mask, layout.dim, layout.ignore_index, names)
        mask, truth = mask.movedim(layout.dim, -1), truth.movedim(layout.dim, -1)
        warn_of_swapped_columns(mask, truth, labels)
        return mask, truth
    sets.check_rows("labels", labels)
    names = sets.class_names and in_class_order(sets.class_names, sets.sets.shape[sets.dim])
    truth = label_matrix(labels, sets.sets, sets.dim, layout.ignore_index, names, needs_names=sets.is_reordered)
    truth = truth.movedim(sets.dim, -1)
    truth = truth if sets.real is None else truth.masked_fill(~sets.real.to(truth.device).unsqueeze(-1), UNKNOWN)
    mask = sets.sets.movedim(sets.dim, -1)
    if not names:
        warn_of_swapped_columns(mask, truth, labels)
    return mask, truth


def label_outcomes(mask: Tensor, truth: Tensor, unit: str | None) -> LabelOutcomes:
    classes, rows_of_an_input = mask.shape[-1], math.prod(mask.shape[1:-1]) if unit == "example" else 1
    shape = mask.shape[: 1 if unit == "example" and mask.ndim > 1 else -1]
    by_input, by_label = (
        torch.zeros(len(Shares._fields), count, dtype=torch.float64, device="cpu") for count in (shape.numel(), classes)
    )
    done = empty_sets = 0
    for index in block_indices(mask, max(block_rows(mask) // 4, rows_of_an_input)):
        own, labels = (each[index].reshape(-1, rows_of_an_input, classes) for each in (mask, truth))
        counts = (labels != UNKNOWN).any(-1, keepdim=True)
        own, is_true = own & counts, labels == 1
        kinds = is_true, is_true & ~own, own & (labels != UNKNOWN), own & (labels == 0), counts.expand_as(own), own
        true, missed, given, false, rows, sizes = (each.sum(1).cpu() for each in kinds)
        by_label += torch.stack(Shares.of(true, missed, given, false, rows, sizes).total())
        of_inputs = Shares.of(true.sum(1), missed.sum(1), given.sum(1), false.sum(1), rows[:, 0], sizes.sum(1))
        by_input[:, done : done + len(own)] = torch.stack(of_inputs)
        done += len(own)
        empty_sets += int((counts & ~own.any(-1, keepdim=True)).sum())
    counted = Shares(*by_input).inputs > 0
    return LabelOutcomes(Shares(*by_input[:, counted]), Shares(*by_label), counted.view(shape), empty_sets)


@public
@dataclass(frozen=True, eq=False, repr=False)
class MultilabelEvaluation:
    """What `evaluate` returns for inputs with several true labels. It prints as a short report.

    An input is a row, or with `unit="example"` an image. Labels that are not known count in no share. A share that
    has nothing to count is NaN.

    Attributes:
        count: The number of inputs that were measured.
        error, coverage: The share of an input's true labels that its set misses, as a mean over the inputs that have
            one, and the share that it holds. `AverageError` bounds this error.
        false_share: The share of a set's labels that is false, as a mean over all inputs, with 0 for an empty set.
            `FalseDiscovery` bounds this.
        pooled_false_share: The share of all the labels given that is false. No rule bounds it.
        mean_size, empty_share: The mean number of labels in a row's set, and the share of sets that have none.
        class_count, class_error: For each label, the number of inputs that have it, and the share that is missed.
        class_false_share: For each label, the share of the times that it was given in which it was false.
        target_error: The value that `evaluate` was given.
        stratum_names: The strata's numbers, or their sorted names. It is None if no strata were given.
        stratum_count, stratum_error, stratum_false_share: Those figures for each stratum, or None.

    Methods:
        plot

    Example:
        >>> import setvalued_torch as sv
        >>> sets = [[True, True, False], [False, False, True]]
        >>> result = sv.evaluate(sets, [[1, 0, 0], [0, 1, 1]], multilabel=True)
        >>> result.error, result.false_share, result.class_error.tolist()
        (0.25, 0.25, [0.0, 1.0, 0.0])
    """

    count: int
    error: float
    false_share: float
    pooled_false_share: float
    mean_size: float
    empty_share: float
    class_count: Tensor
    class_error: Tensor
    class_false_share: Tensor
    target_error: float | None
    stratum_names: list[Any] | None = None
    stratum_count: Tensor | None = None
    stratum_error: Tensor | None = None
    stratum_false_share: Tensor | None = None
    _class_names: Any = None
    _version: int = 1
    """That of its pickles."""

    @property
    def coverage(self) -> float:
        return 1 - self.error

    def plot(self, class_names: ClassNames | None = None) -> "Figure":
        """Draw the missed and the false share of each label, in a new pyplot figure.

        Args:
            class_names: The names of the classes, as a list or a mapping from their numbers.
        """
        require_extra("matplotlib", "A plot")
        from setvalued_torch.evaluation import canvas, drawing

        panels = [
            drawing.SharePanel("Missed", self.class_error.numpy(), self.error, self.target_error),
            drawing.SharePanel("False", self.class_false_share.numpy(), self.false_share, None),
        ]
        names = self._names(class_names)
        return canvas.in_pyplot(lambda figure: drawing.draw_label_shares(figure, panels, names, self.count))

    def with_names(self, class_names: ClassNames | None) -> "MultilabelEvaluation":
        return replace(self, _class_names=class_names)

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def _names(self, given: ClassNames | None = None) -> list[str]:
        return list(map(str, in_class_order(self._class_names if given is None else given, len(self.class_count))))

    def _report(self) -> Report:
        figures = [
            ("missed share", f"{self.error:.4f}"),
            ("false share", f"{self.false_share:.4f}  ({self.pooled_false_share:.4f} of all the labels given)"),
            ("mean size", f"{self.mean_size:.4f}"),
            ("empty sets", f"{self.empty_share:.4f}"),
        ]
        tables = [_worst("label", self._names(), self.class_count, self.class_error, self.class_false_share)]
        if self.stratum_names is not None:
            tables.append(
                _worst("stratum", self.stratum_names, self.stratum_count, self.stratum_error, self.stratum_false_share)
            )
        return Report(f"{self.count:,} inputs, {len(self.class_count):,} labels", figures, tables)


def _worst(kind: str, names: Sequence[Any], counts: Any, missed: Any, false: Any) -> list[Sequence[str]]:
    order = missed.nan_to_num(-1).argsort(descending=True, stable=True)[:WORST_LISTED].tolist()
    rows = [(printable(names[at]), f"{counts[at]:,}", f"{missed[at]:.4f}", f"{false[at]:.4f}") for at in order]
    return [(f"most missed {kind}" if len(names) > WORST_LISTED else kind, "inputs", "missed", "false"), *rows]


def evaluate_labels(
    sets: Array | Prediction, labels: Any, strata: Array | None, target_error: float | None, layout: InputLayout
) -> MultilabelEvaluation:
    outcomes = label_outcomes(*sets_and_truth(sets, labels, layout), layout.unit)
    overall, by_label = outcomes.by_input.total(), outcomes.by_label
    if not overall.inputs:
        raise ValueError("There are no inputs to evaluate; give at least one with a label that is not ignore_index.")
    result = MultilabelEvaluation(
        count=int(overall.inputs),
        error=float(overall.error),
        false_share=float(overall.false_share / overall.inputs),
        pooled_false_share=float(overall.false / overall.given),
        mean_size=float(overall.sizes / overall.rows),
        empty_share=outcomes.empty_sets / int(overall.rows),
        class_count=by_label.with_true.long(),
        class_error=by_label.error,
        class_false_share=by_label.false / by_label.given,
        target_error=target_error,
        _class_names=sets.class_names if isinstance(sets, Prediction) else None,
    )
    if strata is None:
        return result
    shares, names = outcomes.by_stratum(strata)
    result = replace(result, stratum_names=names, stratum_count=shares.inputs.long(), stratum_error=shares.error)
    return replace(result, stratum_false_share=shares.false_share / shares.inputs)
