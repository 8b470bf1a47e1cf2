"""Sets that a rule gave out, with the labels that came back, as a number for each independent row or example."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.evaluation.outcomes import set_outcomes
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import Array, as_tensor, class_count, refuse_unknown_strata, row_shape
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.prediction import Prediction
from setvalued_torch.rules.spec import RuleSpec

FLAT_EXAMPLES = "Each of these rows is judged as an example of its own. If they are tokens or pixels, pass examples=."
ORDER_UNKNOWN = (
    "A table had its columns in another order than the fit's, and a mask does not say which order it has; "
    "pass the result of predict() as the sets."
)
PADDING_UNKNOWN = (
    "The classifier has answered padded texts, and a mask does not show its padding, so every row counts. Pass the "
    "result of the classifier's predict() as the sets, or labels that are ignore_index at the padding."
)


class Answers(NamedTuple):
    """The first three have an entry for each row that counts."""

    values: np.ndarray
    """Whether the true label was missed, for a bound on the error. The set's size otherwise."""
    labels: np.ndarray
    examples: np.ndarray | None
    counted: Tensor
    """Which rows count, in the shape of the labels."""

    def by_unit(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values of these rows, or their mean in each example."""
        if self.examples is None:
            return self.values[rows]
        places = np.unique(self.examples[rows], return_inverse=True)[1]
        return np.bincount(places, self.values[rows]) / np.bincount(places)

    def in_examples(self, examples: Array) -> "Answers":
        if self.examples is None:
            raise ValueError("This rule counts rows; fit it with unit='example', or leave out examples.")
        if (given := as_tensor("examples", examples).cpu()).shape != self.counted.shape:
            raise ValueError(f"The examples have shape {tuple(given.shape)}; give a number for each row of the sets.")
        return self._replace(examples=given[self.counted].numpy())


def answers_of(
    sets: Array | Prediction, labels: Any, spec: RuleSpec, classes: int, names: frames.Names | None, of_error: bool
) -> Answers:
    """`classes` and `names` are those of the fit."""
    layout, mask = spec.layout, _mask_of(sets)
    if mask.dtype != torch.bool:
        raise ValueError(f"The sets are {mask.dtype}; pass the bool mask that the rule gave, not scores.")
    if (given := class_count(mask.view(torch.uint8), layout.dim)) != classes and classes:
        raise ValueError(f"These sets have {given} classes, but the rule was fitted on {classes}; pass its own sets.")
    if of_error and labels is None:
        raise ValueError(Message("The bound is on the error, which only the true labels show; give $labels."))
    labels = _as_indices(labels, sets, names, layout) if of_error else labels
    real = sets.real if isinstance(sets, Prediction) else None
    labels, kept = layout.labels_and_counted(labels, real, mask, needs_labels=of_error)
    if labels is None:  # for a size, any class will do
        labels = mask.new_zeros(row_shape(mask, layout.dim), dtype=torch.int64)
    outcomes = set_outcomes(mask, labels if kept is None else labels.where(kept, -1), layout.dim, ignore_index=-1)
    counted = outcomes.counted.cpu()
    examples = counted.nonzero()[:, 0].numpy() if layout.unit == "example" and counted.ndim else None
    values = ~outcomes.hits if of_error else outcomes.sizes
    return Answers(values.cpu().numpy(), outcomes.labels.cpu().numpy(), examples, counted)


def groups_of(
    answers: Answers, sets: Array | Prediction, strata: Array | int | None, spec: RuleSpec, recipe: Recipe
) -> np.ndarray | None:
    """Which threshold each row that counts was held to; None if there is only one."""
    spec.partition.check(strata)
    if spec.strata:
        if isinstance(sets, Prediction):
            sets.check_rows("strata", strata)
        groups = spec.strata_of(strata, _mask_of(sets)).cpu()[answers.counted]
        refuse_unknown_strata(groups, spec.strata)
        return groups.numpy()
    if recipe.shared_by == "difficulty":
        if not isinstance(sets, Prediction):
            raise ValueError("A mask does not show how difficult its rows were; pass the result of predict().")
        return spec.levels(sets.scores, recipe)[answers.counted].numpy()
    if recipe.shared_by != "class":
        return None
    return sets.classes_at(answers.labels) if isinstance(sets, Prediction) else answers.labels


def _mask_of(sets: Array | Prediction) -> Tensor:
    return sets.sets if isinstance(sets, Prediction) else as_tensor("sets", sets)


def _as_indices(labels: Any, sets: Array | Prediction, names: frames.Names | None, layout: InputLayout) -> Any:
    """A bare mask does not say whether it came from a table, or in which order that had its columns."""
    if isinstance(sets, Prediction):
        return sets.columns_of(labels, layout.ignore_index)
    if not names or (isinstance(labels, Tensor) and all(isinstance(name, str) for name in names)):
        return labels
    given = labels.cpu() if isinstance(labels, Tensor) else labels
    if not np.array_equal(frames.label_indices(given, names, layout.ignore_index, is_whole=True), given):
        raise ValueError("The labels may be names, and a mask has none; pass the result of predict() as the sets.")
    return labels
