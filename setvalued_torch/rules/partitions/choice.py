"""The partition that a rule's keywords ask for."""

from setvalued_torch.errors import Message
from setvalued_torch.inputs.arguments import flag
from setvalued_torch.rules.partitions.by_class import ByClass
from setvalued_torch.rules.partitions.by_difficulty import ByDifficulty
from setvalued_torch.rules.partitions.by_stratum import ByStratum
from setvalued_torch.rules.partitions.partition import Partition


def partition_for(per_class: bool, per_stratum: int | None, per_difficulty: int | None) -> Partition:
    asked: list[Partition] = [ByClass()] if flag("per_class", per_class) else []
    asked += [] if per_stratum is None else [ByStratum(per_stratum)]
    asked += [] if per_difficulty is None else [ByDifficulty(per_difficulty)]
    if len(asked) > 1:
        text = f"$per_{asked[0].name} and $per_{asked[1].name} part the rows in different ways; give only one."
        raise ValueError(Message(text))
    return asked[0] if asked else Partition()
