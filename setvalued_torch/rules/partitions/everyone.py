"""One threshold for all, which also shows what every other partition offers."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from setvalued_torch.checks.batch import Block
from setvalued_torch.checks.keywords import Part


@dataclass(frozen=True)
class Everyone(Part):
    name: ClassVar[str] = "all"
    """What the kernels and the messages call one group."""
    plural: ClassVar[str] = ""

    def count(self, classes: int) -> int | None:
        """How many thresholds there are; None for a single number."""
        return None

    def key(self, block: Block) -> Tensor | None:
        """What a fit keeps to tell each row's group."""
        return None
