"""One threshold for all, which also shows what every other partition offers."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.fitting.state import State
from setvalued_torch.fitting.state_encoding import ROOM
from setvalued_torch.inputs.batch import Block
from setvalued_torch.inputs.keywords import Part


class Rows(NamedTuple):
    """What is left of the calibration rows of all ranks, with an entry for each."""

    conformity: np.ndarray
    groups: np.ndarray
    examples: np.ndarray | None

    def at(self, index: np.ndarray) -> "Rows":
        return Rows(self.conformity[index], self.groups[index], None if self.examples is None else self.examples[index])


@dataclass(frozen=True)
class Partition(Part):
    name: ClassVar[str] = "all"
    """What the kernels call one group."""
    singular: ClassVar[str] = ""
    plural: ClassVar[str] = ""
    """What messages call them."""

    @property
    def room(self) -> int:
        """The bytes to set aside for a fit."""
        return ROOM

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        """The shape of the threshold, and of whatever else the partition fits."""
        return {"threshold": ()}

    def check(self, strata: object) -> None:
        if strata is not None:
            raise ValueError(Message("This rule has no threshold for each stratum; make it with $per_stratum."))

    def key(self, block: Block, from_logits: bool) -> Tensor | None:
        """What a fit keeps to tell each row's group."""
        return None

    def grouped(self, rows: Rows) -> tuple[Rows, State]:
        """The rows that the thresholds may use, with their groups in place of their keys, and any state to store."""
        return rows, {}

    def count(self, classes: int, state: State) -> int:
        """How many of the thresholds a row can meet."""
        return (self.shapes(classes)["threshold"] or (1,))[0]
