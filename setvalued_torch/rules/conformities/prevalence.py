"""Probability over the class's frequency in training (Ding, Fermanian and Salmon, 2025)."""

import math
from dataclasses import dataclass

from setvalued_torch.errors import InputWarning, Message, warn
from setvalued_torch.fitting.state import State, host_tensor
from setvalued_torch.inputs.frames import Names
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.conformities.probability import Probability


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
