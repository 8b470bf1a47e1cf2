"""A batch of scores with what comes beside each row, checked a block at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from setvalued_torch.errors import Message, ScoreKindWarning, warn
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arguments import UNITS, choice, flag, not_allowed, whole
from setvalued_torch.inputs.arrays import (
    Array,
    as_tensor,
    checked_labels,
    checked_noise,
    class_count,
    extremes,
    labels_by_row,
    rows_not_ignored,
    strata_by_row,
)
from setvalued_torch.inputs.classes import Classes, are_text
from setvalued_torch.inputs.label_matrix import UNKNOWN, label_matrix
from setvalued_torch.inputs.labels import as_labelled, label_indices
from setvalued_torch.inputs.named_values import UNNAMED, Names, stratum_indices
from setvalued_torch.inputs.sample_weights import checked_weights
from setvalued_torch.inputs.sums import SHARES, SUM_TOLERANCE, likeness_to_probabilities
from setvalued_torch.kernels.arithmetic import widened, working_type
from setvalued_torch.kernels.blocks import Index, block_at, block_indices, block_rows, cut

_WHERE = "[[ where the rule is made, or to the from_calibration or the function that takes them]]"
_DECLARE_LOGITS = (
    f"If they are logits, pass $from_logits={_WHERE}. If each has a sigmoid of its own, pass $multilabel=. "
    "Otherwise make each row sum to 1."
)
_NO_SIGMOIDS = f"is not a probability. If these are logits, pass $from_logits={_WHERE}."
_EXAMPLES_FIRST = (
    "With unit='example', the first dimension of the scores must count the examples, as in (images, classes, height, "
    "width) or (texts, tokens, classes)."
)


class RowData(NamedTuple):
    """What goes beside each row of scores, from the loader to the target. A field is None where there is none.

    In a `RawBatch` the fields are as the user gave them. After that they are tensors with an entry for each row.
    Pickles of a fit in mid-stream hold them in this order, so a new field goes last.
    """

    labels: Any = None
    noise: Any = None
    strata: Any = None
    examples: Any = None
    """The number of each row's example, which never falls within a fit. None if rows are independent."""
    sample_weight: Any = None
    """As float64, and on the host, since some devices lack that type."""

    def map(self, function: Callable[[Tensor], Tensor]) -> "RowData":
        return RowData(*(None if column is None else function(column) for column in self))


NOTHING_BESIDE = RowData()


class RawBatch(NamedTuple):
    """A batch as the user passed it."""

    scores: Any
    beside: RowData = NOTHING_BESIDE
    counted: Tensor | None = None
    """False for the rows that a loader knows to be padding."""
    samples: int | None = None
    """How many samples a loader knows the rows to come from."""


class Block(NamedTuple):
    """A matrix of rows that count, small enough for the cache, and what came with each."""

    scores: Tensor
    beside: RowData = NOTHING_BESIDE

    def where(self, chosen: Tensor) -> "Block":
        return Block(self.scores[chosen], self.beside.map(lambda column: column[chosen.to(column.device)]))


class Batch(NamedTuple):
    """Input in the user's shape, but with the classes last. Its scores are checked by `check_all`."""

    rows: Tensor
    from_logits: bool
    beside: RowData = NOTHING_BESIDE
    counted: Tensor | None = None
    """Which rows are not ignored; None if all count."""
    class_names: frames.Names | None = None
    samples: int | None = None
    multilabel: bool = False
    """If so, the labels are a matrix of 1, 0 and `UNKNOWN` in the shape of `rows`."""

    @property
    def size(self) -> int:
        return math.prod(self.rows.shape[:-1]) if self.counted is None else int(self.counted.sum())

    def has_several_rows_in_a_sample(self) -> bool:
        """Whether the rows look like pixels or tokens, which are not independent."""
        shape = self.rows.shape[:-1]
        return math.prod(shape) > (self.samples or math.prod(shape[:1]))

    def with_examples(self, first: int) -> "Batch":
        """Number the entries of the first dimension from `first` on."""
        shape = self.rows.shape[:-1]
        numbers = torch.arange(first, first + math.prod(shape[:1]), device=self.rows.device)
        examples = numbers.view(shape[:1] + (1,) * (len(shape) - 1)).expand(shape)
        return self._replace(beside=self.beside._replace(examples=examples))

    def indices(self, most_rows: int | None = None) -> list[Index]:
        """Those of its blocks. A label's weight depends on the others of its example, so they share a block."""
        are_joined = self.multilabel and self.beside.examples is not None
        whole = math.prod(self.rows.shape[1:-1]) if are_joined else 1
        return block_indices(self.rows, max(most_rows or block_rows(self.rows), whole))

    def block(self, index: Index, *, any_strides: bool = False) -> Block:
        beside = self.beside.map(lambda each: each[index].reshape(-1, *each.shape[self.rows.ndim - 1 :]))
        scores = block_at(self.rows, index)
        block = Block(scores if any_strides else scores.contiguous(), beside)
        return block if self.counted is None else block.where(self.counted[index].reshape(-1))

    def check_all(self) -> None:
        """Raise at the first row that cannot be used. Ignored rows may hold anything."""
        for index in block_indices(self.rows):
            self._check(index)

    def _check(self, index: Index) -> None:
        rows = self.rows[index]
        if self.multilabel:
            if not are_sigmoid_scores(rows, self.from_logits):
                self._refuse(index, rows.isnan().any(-1), "holds NaN. Mend or drop it.")
                if not self.from_logits:
                    self._refuse(index, ((rows < 0) | (rows > 1)).any(-1), f"has a value that {_NO_SIGMOIDS}")
            return
        if not math.isfinite(rows.sum()):  # a finite sum shows at little cost that no row is bad
            self._refuse(index, ~rows.amax(-1).isfinite(), "holds NaN, +inf, or nothing but -inf. Mend or drop it.")
        if not self.from_logits:
            faults = (rows.amin(-1) < 0) | ((widened(rows).sum(-1) - 1).abs() > SUM_TOLERANCE)
            if faults.any():
                is_exception = 2 * faults.sum() < faults.numel()  # the other rows show that these are no logits
                remedy = "Most other rows are probabilities, so mend or drop it." if is_exception else _DECLARE_LOGITS
                self._refuse(index, faults, f"is negative somewhere or does not sum to 1. {remedy}")

    def checked(self) -> "Batch":
        """Check every row now, for a caller that does not go through the blocks."""
        self.warn_of_probabilities()
        self.check_all()
        return self

    def warn_of_probabilities(self) -> None:
        if not self.from_logits or not self.rows.numel():
            return
        first = widened(self.block(next(cut(self.rows.shape[:-1], 64))).scores)  # 64 rows tell
        if likeness := likeness_to_probabilities(first, self.multilabel):
            text = f"These logits {likeness}. If they are probabilities, pass $from_logits={_WHERE}."
            several = " For a sigmoid on each label, also pass $multilabel=." * (
                likeness == SHARES and not self.multilabel
            )
            warn(Message(text + several, from_logits=False, multilabel=True), ScoreKindWarning)

    def _refuse(self, index: Index, faults: Tensor, complaint: str) -> None:
        faults = faults if self.counted is None else faults & self.counted[index]
        if faults.any():
            everywhere = torch.zeros(self.rows.shape[:-1], dtype=torch.bool, device=faults.device)
            everywhere[index] = faults
            where = everywhere.nonzero()[0].tolist() or [0]
            row = where[0] if len(where) == 1 else tuple(where)
            raise ValueError(Message(f"In the scores, row {row} {complaint}", from_logits=True, multilabel=True))


@dataclass(frozen=True)
class InputLayout:
    """How to read scores and labels."""

    dim: int = -1
    from_logits: bool = True
    ignore_index: int = -100
    unit: str | None = None
    multilabel: bool = False

    def __post_init__(self) -> None:
        vars(self).update(
            dim=whole("dim", self.dim),
            from_logits=flag("from_logits", self.from_logits),
            ignore_index=whole("ignore_index", self.ignore_index),
            unit=None if self.unit is None else choice("unit", self.unit, UNITS),
            multilabel=flag("multilabel", self.multilabel),
        )
        if self.multilabel and self.ignore_index in (0, 1):
            raise not_allowed("ignore_index", self.ignore_index, "another number, since the labels are 0 and 1")
        if self.unit == "example" and self.dim == 0:
            raise ValueError(_EXAMPLES_FIRST)

    @property
    def fewest_classes(self) -> int:
        return 1 if self.multilabel else 2

    def keywords(self) -> dict[str, Any]:
        return dict(vars(self))

    def batch(
        self,
        given: RawBatch,
        *,
        needs_labels: bool = True,
        known: frames.Names | None = None,
        named: Names = UNNAMED,
        is_whole: bool = True,
    ) -> Batch:
        """Check all but the values of the scores. A table's columns are put in the order of the `known` classes.

        Labels beside an array, and strata, may be names of those that are `named`.
        """
        scores, beside, labels, names = given.scores, given.beside, given.beside.labels, known
        is_one_label, is_reordered = needs_labels and not self.multilabel, False
        if frames.is_table(scores):
            table = frames.table_of(scores, known)
            scores, names, is_reordered = table.values, table.classes, table.is_reordered
            class_count(as_tensor("scores", scores), self.dim, self.fewest_classes)
            table.check_rows(noise=beside.noise, strata=beside.strata, sample_weight=beside.sample_weight)
            if labels is not None and needs_labels:
                table.check_rows(labels=labels)
            if labels is not None and is_one_label:
                names = as_labelled(names, labels) if known is None else names
                labels = label_indices(labels, names, self.ignore_index, is_whole=is_whole)
            if self.from_logits and known is None:
                frames.warn_of_whole_columns(scores, names)
        elif is_one_label and (classes := known or named.classes) and are_text(labels):
            labels = label_indices(labels, classes, self.ignore_index, is_whole=is_whole)
        names = None if names and frames.is_numbering(names) else names
        scores = as_tensor("scores", scores).detach()
        class_count(scores, self.dim, self.fewest_classes)
        if self.multilabel and labels is not None:
            matrix = label_matrix(
                labels,
                scores,
                self.dim,
                self.ignore_index,
                names or named.classes,
                needs_names=is_reordered and needs_labels,
            )
            labels, counted = _known_rows(matrix.movedim(self.dim, -1), given.counted, needs_labels)
        else:
            labels, counted = self.labels_and_counted(labels, given.counted, scores, needs_labels)
        noise = None if beside.noise is None else checked_noise(beside.noise, scores, self.dim)
        noise = None if noise is None else noise.to(scores.device, working_type(scores))
        strata = beside.strata
        if strata is not None and (named.strata or are_text(strata)):
            strata = stratum_indices(strata, Classes(named.strata))
        strata = None if strata is None else strata_by_row(strata, scores, self.dim).to(scores.device)
        if self.unit == "example" and (self.dim % scores.ndim == 0 or given.samples not in (None, len(scores))):
            of_samples = f" for {given.samples} samples" if given.samples else ""
            raise ValueError(f"{_EXAMPLES_FIRST} These have shape {tuple(scores.shape)}{of_samples}; reshape them.")
        weights = beside.sample_weight
        weights = None if weights is None else checked_weights(weights, scores, self.dim, counted)
        rows, beside = scores.movedim(self.dim, -1), RowData(labels, noise, strata, sample_weight=weights)
        return Batch(rows, self.from_logits, beside, counted, names, given.samples, self.multilabel)

    def labels_and_counted(
        self, labels: Any, counted: Tensor | None, scores: Tensor, needs_labels: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        """The checked labels, if they are needed, and the rows that are neither padding nor ignored; None if all."""
        counted = None if counted is None else counted.to(scores.device)
        if labels is None:
            labelled = None
        elif needs_labels:
            if counted is not None:  # padding may have any label
                labels = labels_by_row(labels, scores, self.dim).to(scores.device)
                labels = labels.where(counted, 0)
            labels = checked_labels(labels, scores, self.dim, self.ignore_index)
            labelled = labels != self.ignore_index
        else:
            labels, labelled = None, rows_not_ignored(labels, scores, self.dim, self.ignore_index)
        if labelled is not None:
            counted = labelled if counted is None else counted & labelled
        return labels, None if counted is None or counted.all() else counted


def _known_rows(matrix: Tensor, counted: Tensor | None, needs_labels: bool) -> tuple[Tensor | None, Tensor | None]:
    """As `InputLayout.labels_and_counted`. A row counts if any of its labels is known."""
    is_known = matrix.amax(-1) != UNKNOWN
    counted = is_known if counted is None else is_known & counted.to(matrix.device)
    return matrix if needs_labels else None, None if counted.all() else counted


def checked_batch(scores: Array, labels: Array | None, *, dim: int, from_logits: bool, ignore_index: int) -> Batch:
    return InputLayout(dim, from_logits, ignore_index).batch(RawBatch(scores, RowData(labels))).checked()


def are_sigmoid_scores(scores: Tensor, from_logits: bool) -> bool:
    """A quick look at all of them. A logit of ±inf is fine, as that of a probability that rounded to 0 or 1."""
    limits = (-math.inf, math.inf) if from_logits else (0, 1)
    return all(limits[0] <= extreme <= limits[1] for extreme in extremes(scores))


def refuse_negative_probabilities(scores: Tensor, multilabel: bool = False) -> None:
    """Catch logits that were passed as probabilities. It is cheap enough for a call, which checks no other value."""
    if multilabel:  # Logits show in any few rows, and one stray value is still compared rightly.
        for extreme in extremes(scores.detach()[next(cut(scores.shape, 2**15))]):
            if extreme < 0 or extreme > 1:
                raise ValueError(Message(f"The score {extreme:g} {_NO_SIGMOIDS}", from_logits=True))
    elif scores.numel() and (lowest := float(scores.detach().min())) < 0:
        text = f"The scores include {lowest:g}, so they are not probabilities. {_DECLARE_LOGITS}"
        raise ValueError(Message(text, from_logits=True, multilabel=True))
