"""Sets that a rule gave out, with the labels that came back, as `judge` and `track` read them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.evaluation.outcomes import set_outcomes
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import Array, as_tensor, class_count, row_shape
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.labels import label_indices


class Answers(NamedTuple):
    """The arrays have an entry for each row that counts."""

    sizes: np.ndarray
    missed: np.ndarray
    """Whether the set lacks the true label. This and `classes` mean nothing if no labels were needed."""
    classes: np.ndarray
    """The true label, as the number of a class of the fit."""
    examples: np.ndarray | None
    counted: Tensor
    """Which rows count, in the shape of the labels."""
    mask: Tensor
    prediction: Prediction | None
    """None if the sets came as a bare mask."""

    def single_labels(self) -> "Answers":
        """Only the rows whose set has exactly one label. They must not be in examples."""
        is_single = self.sizes == 1
        counted = self.counted.masked_scatter(self.counted, torch.from_numpy(is_single))
        sizes, missed, classes = self.sizes[is_single], self.missed[is_single], self.classes[is_single]
        return self._replace(sizes=sizes, missed=missed, classes=classes, counted=counted)

    def in_examples(self, examples: Array) -> "Answers":
        if self.examples is None:
            raise ValueError("This rule counts rows; fit it with unit='example', or leave out examples.")
        if (given := as_tensor("examples", examples).cpu()).shape != self.counted.shape:
            raise ValueError(f"The examples have shape {tuple(given.shape)}; give a number for each row of the sets.")
        return self._replace(examples=given[self.counted].numpy())


def answers_of(
    sets: Tensor | Prediction,
    labels: Any,
    layout: InputLayout,
    *,
    classes: int,
    names: frames.Names | None,
    needs_labels: bool,
) -> Answers:
    """`classes` and `names` are those of the fit. Labels that are not needed still mark the rows to ignore."""
    mask, prediction = (sets.sets, sets) if isinstance(sets, Prediction) else (sets, None)
    if mask.dtype != torch.bool:
        raise ValueError(f"The sets are {mask.dtype}; pass the bool mask that the rule gave, not scores.")
    if (given := class_count(mask.view(torch.uint8), layout.dim)) != classes and classes:
        raise ValueError(f"These sets have {given} classes, but the rule was fitted on {classes}; pass its own sets.")
    if needs_labels and labels is None:
        raise ValueError(Message("The bound is on the error, which only the true labels show; give $labels."))
    if needs_labels:
        labels = prediction.columns_of(labels, layout.ignore_index) if prediction else _positions(labels, names, layout)
    labels, kept = layout.labels_and_counted(labels, prediction.real if prediction else None, mask, needs_labels)
    if labels is None:  # any class will do to count the sizes
        labels = mask.new_zeros(row_shape(mask, layout.dim), dtype=torch.int64)
    outcomes = set_outcomes(mask, labels if kept is None else labels.where(kept, -1), layout.dim, ignore_index=-1)
    counted, columns = outcomes.counted.cpu(), outcomes.labels.cpu().numpy()
    return Answers(
        sizes=outcomes.sizes.cpu().numpy(),
        missed=~outcomes.hits.cpu().numpy(),
        classes=prediction.classes_at(columns) if prediction else columns,
        examples=counted.nonzero()[:, 0].numpy() if layout.unit == "example" and counted.ndim else None,
        counted=counted,
        mask=mask,
        prediction=prediction,
    )


def _positions(labels: Any, names: frames.Names | None, layout: InputLayout) -> Any:
    """The labels of a bare mask must be positions, as it does not say in which order its table had the columns."""
    if not names or (isinstance(labels, Tensor) and all(isinstance(name, str) for name in names)):
        return labels
    given = labels.cpu() if isinstance(labels, Tensor) else labels
    if not np.array_equal(label_indices(given, names, layout.ignore_index, is_whole=True), given):
        raise ValueError("The labels may be names, and a mask has none; pass the result of predict() as the sets.")
    return labels
