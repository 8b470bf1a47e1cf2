"""The partition that a rule's keywords ask for."""

from setvalued_torch.checks.arguments import flag
from setvalued_torch.rules.partitions.by_class import ByClass
from setvalued_torch.rules.partitions.everyone import Everyone


def partition_for(per_class: bool) -> Everyone:
    return ByClass() if flag("per_class", per_class) else Everyone()
