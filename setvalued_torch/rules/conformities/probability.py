"""The plain conformity, which also shows what every other one offers."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State
from setvalued_torch.inputs.batch import Block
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
