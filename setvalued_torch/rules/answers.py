"""Sets that a rule gave out, with the labels that came back, as `judge` and `track` read them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.evaluation.multilabel import sets_and_truth
from setvalued_torch.evaluation.outcomes import set_outcomes
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import Array, as_tensor, row_shape
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.label_matrix import UNKNOWN
from setvalued_torch.inputs.labels import label_indices
from setvalued_torch.kernels.blocks import block_at, block_indices, by_blocks, true_counts
from setvalued_torch.kernels.sets import row_difficulty


class Answers(NamedTuple):
    """The arrays have an entry for each row that counts, or for each true label if a row has several."""

    sizes: np.ndarray
    missed: np.ndarray
    """Whether the set lacks the true label. This and `classes` mean nothing if no labels were needed."""
    classes: np.ndarray
    """The true label, as the number of a class of the fit."""
    examples: np.ndarray | None
    counted: Tensor
    """Which rows count, in the shape of the labels."""
    mask: Tensor
    difficulty: Callable[[], Tensor] | None
    """Computes that of every row, in the shape of the labels. None if the sets came as a bare mask."""
    row_numbers: np.ndarray | slice = slice(None)
    """Each entry's row, among those that count."""

    def single_labels(self) -> "Answers":
        """Only the rows whose set has exactly one label. They must not be in examples."""
        is_single = self.sizes == 1
        counted = self.counted.masked_scatter(self.counted, torch.from_numpy(is_single))
        sizes, missed, classes = self.sizes[is_single], self.missed[is_single], self.classes[is_single]
        return self._replace(sizes=sizes, missed=missed, classes=classes, counted=counted)

    def in_examples(self, examples: Array) -> "Answers":
        if (given := as_tensor("examples", examples).cpu()).shape != self.counted.shape:
            raise ValueError(f"The examples have shape {tuple(given.shape)}; give a number for each row of the sets.")
        return self._replace(examples=given[self.counted].numpy()[self.row_numbers])


def answers_of(
    sets: Tensor | Prediction,
    labels: Any,
    layout: InputLayout,
    *,
    names: frames.Names | None,
    needs_labels: bool,
) -> Answers:
    """`names` are those of the fit. Labels that are not needed still mark the rows to ignore."""
    mask, prediction = (sets.sets, sets) if isinstance(sets, Prediction) else (sets, None)
    if layout.multilabel:  # Only sizes are wanted, so the labels just mark the rows to ignore.
        truth = None if labels is None else sets_and_truth(sets, labels, layout, names)[1]
        labels = None if truth is None else torch.where(truth.amax(-1) == UNKNOWN, layout.ignore_index, 0)
    if needs_labels:
        labels = prediction.columns_of(labels, layout.ignore_index) if prediction else _positions(labels, names, layout)
    labels, kept = layout.labels_and_counted(labels, prediction.real if prediction else None, mask, needs_labels)
    if labels is None:  # any class will do to count the sizes
        labels = mask.new_zeros(row_shape(mask, layout.dim), dtype=torch.int64)
    outcomes = set_outcomes(
        mask, labels if kept is None else labels.where(kept, -1), layout.dim, -1, layout.fewest_classes
    )
    counted, columns = outcomes.counted.cpu(), outcomes.labels.cpu().numpy()
    return Answers(
        sizes=outcomes.sizes.cpu().numpy(),
        missed=~outcomes.hits.cpu().numpy(),
        classes=prediction.classes_at(columns) if prediction else columns,
        examples=counted.nonzero()[:, 0].numpy() if layout.unit == "example" and counted.ndim else None,
        counted=counted,
        mask=mask,
        difficulty=partial(_difficulty, prediction, layout) if prediction else None,
    )


def multilabel_answers(
    sets: Tensor | Prediction, labels: Any, layout: InputLayout, names: frames.Names | None, *, counts_false: bool
) -> Answers:
    """An entry for each true label. With `counts_false` one for each row, where `missed` counts its false labels."""
    mask, prediction = (sets.sets, sets) if isinstance(sets, Prediction) else (sets, None)
    rows, truth = (each.cpu() for each in sets_and_truth(sets, labels, layout, names))
    counted = truth.amax(-1) != UNKNOWN
    examples = counted.nonzero()[:, 0].numpy() if layout.unit == "example" and counted.ndim else None
    if counts_false:
        given, false = (each[counted].numpy() for each in by_blocks(_given_and_false, rows, truth))
        return Answers(given, false, false, examples, counted, mask, None)
    (true_labels,) = by_blocks(lambda block: [true_counts(block == 1)], truth)
    numbers = np.arange(int(counted.sum())).repeat(true_labels[counted].numpy())
    columns, missed, done = np.empty_like(numbers), np.empty(len(numbers), bool), 0
    for index in block_indices(truth):
        places = (block_at(truth, index).numpy() == 1).nonzero()
        own = slice(done, done := done + len(places[0]))
        columns[own], missed[own] = places[1], ~block_at(rows, index).numpy()[places]
    classes = prediction.classes_at(columns) if prediction else columns
    examples, sizes = numbers if examples is None else examples[numbers], true_counts(rows)[counted].numpy()[numbers]
    return Answers(sizes, missed, classes, examples, counted, mask, None, numbers)


def _difficulty(prediction: Prediction, layout: InputLayout) -> Tensor:
    return row_difficulty(prediction.scores.movedim(layout.dim, -1), layout.from_logits)


def _given_and_false(sets: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    return true_counts(sets & (truth != UNKNOWN)), true_counts(sets & (truth == 0))


def _positions(labels: Any, names: frames.Names | None, layout: InputLayout) -> Any:
    """The labels of a bare mask must be positions, as it does not say in which order its table had the columns."""
    if not names or (isinstance(labels, Tensor) and all(isinstance(name, str) for name in names)):
        return labels
    given = labels.cpu() if isinstance(labels, Tensor) else labels
    if not np.array_equal(label_indices(given, names, layout.ignore_index, is_whole=True), given):
        raise ValueError("The labels may be names, and a mask has none; pass the result of predict() as the sets.")
    return labels
