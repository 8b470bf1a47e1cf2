"""A threshold for each class, fitted on the rows that have it as their true label."""

from dataclasses import dataclass

from torch import Tensor

from setvalued_torch.checks.batch import Block
from setvalued_torch.rules.partitions.everyone import Everyone


@dataclass(frozen=True)
class ByClass(Everyone):
    name, plural = "class", "classes"

    def count(self, classes: int) -> int:
        return classes

    def key(self, block: Block) -> Tensor | None:
        return None if block.labels is None else block.labels.int()
