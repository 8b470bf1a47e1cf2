"""How well a label suits a row. The set holds the labels whose conformity reaches the threshold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from setvalued_torch.errors import InputWarning, Message, warn
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State, host_tensor
from setvalued_torch.inputs.batch import Block
from setvalued_torch.inputs.frames import Names
from setvalued_torch.inputs.keywords import Part
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_conformity


@dataclass(frozen=True)
class Probability(Part):
    """A label's own probability."""

    least: ClassVar[float] = 0.0
    """A threshold this low admits every label."""

    @property
    def most(self) -> float | None:
        """The highest conformity. None if its logarithm means nothing, so that no threshold on it can be tracked."""
        return 1.0

    def check_classes(self, classes: int) -> None:
        """Raise if this conformity was made for another number."""

    def completed(self, recipe: Recipe, numbers: State) -> Recipe:
        """Tell the kernels of this conformity, with whatever has been fitted for it."""
        return recipe

    def measure(self, block: Block, recipe: Recipe) -> Columns:
        """What a fit keeps of each row's true label."""
        assert block.labels is not None
        return (label_conformity(block.scores, block.labels, recipe),)

    def of_true_labels(self, measured: list[Any], recipe: Recipe, classes: int) -> tuple[np.ndarray, State]:
        """From what was kept of all rows, their conformities, and any state to store beside the threshold."""
        return measured[0], {}


@dataclass(frozen=True)
class Prevalence(Probability):
    class_counts: tuple[float, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        total = math.fsum(self.class_counts)
        self.__dict__["frequencies"] = host_tensor([count / total for count in self.class_counts])

    @property
    def most(self) -> float:
        return math.fsum(self.class_counts) / min(self.class_counts)

    def check_classes(self, classes: int) -> None:
        if classes != len(self.class_counts):
            text = f"$class_counts has {len(self.class_counts)} counts, and the scores have {classes} classes"
            raise ValueError(Message(f"{text}; give one for each class[[, or check $dim]]."))

    def warn_of_order(self, columns: Names | None) -> None:
        """Counts that were given by class number are in that order by now."""
        if columns and set(columns) == set(range(len(columns))):
            warn(
                "The columns are class numbers out of order, and class_counts go by position. Sort the columns.",
                InputWarning,
            )

    def completed(self, recipe: Recipe, numbers: State) -> Recipe:
        return recipe._replace(frequencies=self.__dict__["frequencies"])


@dataclass(frozen=True)
class Function(Probability):
    conformity: Callable[[Tensor], Tensor]
    least, most = -math.inf, None

    def completed(self, recipe: Recipe, numbers: State) -> Recipe:
        return recipe._replace(function=self._checked)

    def _checked(self, probabilities: Tensor) -> Tensor:
        values = self.conformity(probabilities.clone())  # which may be the user's own scores
        if not isinstance(values, Tensor) or values.shape != probabilities.shape or values.is_complex():
            given = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise ValueError(
                f"The conformity function gave {given} for probabilities of shape {tuple(probabilities.shape)}; "
                "have it return a tensor with a real number for each label."
            )
        return values.detach().to(probabilities.dtype)


def conformity_for(
    class_counts: Any, function: Callable[[Tensor], Tensor] | None = None, per_class: bool = False
) -> Probability:
    if class_counts is None:
        return Probability() if function is None else Function(function)
    if function is not None:
        raise ValueError("class_counts and conformity each say how to judge a label; divide in your function instead.")
    if per_class:
        raise ValueError(Message("A threshold for each class undoes $class_counts; give it or $per_class, not both."))
    return Prevalence(class_counts)
