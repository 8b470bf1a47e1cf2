"""The conformity that a rule's keywords ask for."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from setvalued_torch.errors import Message
from setvalued_torch.rules.conformities.function import Function
from setvalued_torch.rules.conformities.prevalence import Prevalence
from setvalued_torch.rules.conformities.probability import Probability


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
