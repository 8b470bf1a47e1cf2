"""A threshold for each class, fitted on the rows that have it as their true label."""

from dataclasses import dataclass

from torch import Tensor

from setvalued_torch.fitting.state_encoding import ROOM_BY_CLASS
from setvalued_torch.inputs.batch import Block
from setvalued_torch.rules.partitions.partition import Partition


@dataclass(frozen=True)
class ByClass(Partition):
    name, singular, plural = "class", "class", "classes"
    room = ROOM_BY_CLASS

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (classes,)}

    def key(self, block: Block, from_logits: bool) -> Tensor | None:
        return None if block.labels is None else block.labels.int()
