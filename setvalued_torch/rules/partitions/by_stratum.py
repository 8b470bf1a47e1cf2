"""A threshold for each group that the user names, such as a site or a language."""

from dataclasses import dataclass

from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.fitting.state_encoding import ROOM, ROOM_BY_GROUP
from setvalued_torch.inputs.batch import Block
from setvalued_torch.rules.partitions.partition import Partition


@dataclass(frozen=True)
class ByStratum(Partition):
    per_stratum: int
    name, singular, plural = "stratum", "stratum", "strata"

    @property
    def room(self) -> int:
        return ROOM + ROOM_BY_GROUP * self.per_stratum

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        return {"threshold": (self.per_stratum,)}

    def check(self, strata: object) -> None:
        if strata is None:
            text = "With $per_stratum=, each row needs its stratum[[; pass strata=, a number from 0 for each]]."
            raise ValueError(Message(text, per_stratum=self.per_stratum))

    def key(self, block: Block, from_logits: bool) -> Tensor | None:
        return None if block.strata is None else block.strata.int()
