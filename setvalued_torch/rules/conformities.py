"""How well a label suits a row. The set holds the labels whose conformity reaches the threshold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from setvalued_torch.errors import InputWarning, Message, warn
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import Columns, Sample
from setvalued_torch.fitting.state import AsNumber, host_tensor, stored
from setvalued_torch.inputs.batch import Batch, Block, InputLayout
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.named_values import Names, counts_in_order
from setvalued_torch.inputs.spelling import listed
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_conformity
from setvalued_torch.rules.combinations import refuse_conflicts
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.part import Part


class Measured(NamedTuple):
    conformity: np.ndarray
    """That of each calibration row's true label."""
    first_draw: int | None = None
    """Where the noise of calls starts in its sequence, for a conformity that has noise."""


@dataclass(frozen=True)
class Conformity(Part):
    """This base is the plainest conformity: a label's own probability."""

    columns: ClassVar[tuple[str, ...]] = ("conformity",)
    """The names of what `measure` gives."""
    witness: ClassVar[str] = "conformity"
    """The one of them that is not finite for a row without a softmax."""
    least: ClassVar[float] = 0.0
    """A threshold this low admits every label."""

    @property
    def most(self) -> float:
        """No label's conformity is higher. Tracking stops just above it."""
        return 1.0

    @property
    def noise_seed(self) -> int | None:
        """None if calls draw no noise."""
        return None

    @property
    def needs_tuning(self) -> bool:
        """Whether `tuned` must see whole rows before any row can be measured."""
        return False

    def check(self, batch: Batch) -> None:
        """Raise if this conformity cannot be fitted to the batch."""

    def check_classes(self, classes: int) -> None:
        """Raise if this conformity was made for another number."""

    def tuned(self, rows: Sample, recipe: Recipe, guarantee: Guarantee) -> tuple[Self, Sample]:
        """A copy with its open arguments chosen, and the rows that the choice did not use."""
        raise NotImplementedError

    def measure(self, block: Block, recipe: Recipe) -> Columns:
        """What a fit keeps of each row's true label."""
        return {"conformity": label_conformity(block.scores, block.beside.labels, recipe)}

    def of_true_labels(self, columns: Columns, recipe: Recipe, classes: int) -> Measured:
        """The conformities, from what was kept of all rows."""
        return Measured(columns["conformity"])


@dataclass(frozen=True)
class Prevalence(Conformity):
    """A label's probability over its class's share of the training rows."""

    class_counts: tuple[float, ...] | dict[str, float]
    counts_in_order: list[float] | None = stored()
    """Counts that were given by name, in the order that the classes had at the fit."""
    tells_classes_apart = True

    @property
    def counts(self) -> Sequence[float]:
        given = self.class_counts
        return self.counts_in_order or (list(given.values()) if isinstance(given, dict) else given)

    @property
    def most(self) -> float:
        return math.fsum(self.counts) / min(self.counts)

    def with_names(self, names: Names) -> Self:
        if not (isinstance(self.class_counts, dict) and names.classes):
            return self
        ordered = counts_in_order(
            self.class_counts, list(self.class_counts.values()), Classes.headed(names.classes), "class_counts"
        )
        return replace(self, counts_in_order=ordered)

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"counts_in_order": (classes,)} if isinstance(self.class_counts, dict) else {}

    def check(self, batch: Batch) -> None:
        if isinstance(self.class_counts, dict) and self.counts_in_order is None:
            raise ValueError(
                f"class_counts are for {listed(list(self.class_counts))}, and the scores do not name their classes. "
                "Pass a DataFrame, or set metadata['class_names'], or give a count for each class number from 0."
            )

    def check_classes(self, classes: int) -> None:
        if classes != len(self.class_counts):
            text = f"$class_counts has {len(self.class_counts)} counts, and the scores have {classes} classes"
            raise ValueError(Message(f"{text}; give one for each class[[, or check $dim]]."))

    def watches(self, first: Batch, layout: InputLayout) -> list[Watch]:
        # The rule keeps only the counts' order, so it cannot match them to columns that have another.
        if not self.counts_in_order and (names := first.class_names) and set(names) == set(range(len(names))):
            text = "The columns are class numbers out of order, and class_counts go by position. Sort the columns."
            warn(text, InputWarning)
        return []

    def for_fitting(self, recipe: Recipe) -> Recipe:
        total = math.fsum(self.counts)
        return recipe._replace(frequencies=host_tensor([count / total for count in self.counts]))

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        return self.for_fitting(recipe) if self.counts_in_order else recipe


@dataclass(frozen=True)
class UserConformity(Conformity):
    """A user's function of the probabilities."""

    conformity: Callable[[Tensor], Tensor]
    least, most = -math.inf, math.inf
    tells_classes_apart = True

    def for_fitting(self, recipe: Recipe) -> Recipe:
        return recipe._replace(function=self._checked)

    def _checked(self, probabilities: Tensor) -> Tensor:
        values = self.conformity(probabilities.clone())  # a copy, as these may be the user's own scores
        if not isinstance(values, Tensor) or values.shape != probabilities.shape or values.is_complex():
            given = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise ValueError(
                f"The conformity function gave {given} for probabilities of shape {tuple(probabilities.shape)}; "
                "have it return a tensor with a real number for each label."
            )
        return values.detach().to(probabilities.dtype)


def conformity_for(class_counts: Any, function: Callable[[Tensor], Tensor] | None = None) -> Conformity:
    refuse_conflicts(class_counts=class_counts, conformity=function)
    if class_counts is not None:
        return Prevalence(class_counts)
    return Conformity() if function is None else UserConformity(function)
