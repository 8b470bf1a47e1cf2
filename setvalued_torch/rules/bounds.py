"""The floor and the cap: what bounds every single set, whatever the threshold."""

from dataclasses import dataclass

from setvalued_torch.errors import Message
from setvalued_torch.inputs.keywords import Part
from setvalued_torch.kernels.recipe import Recipe


@dataclass(frozen=True)
class Bounds(Part):
    min_size: int = 0
    max_size: int | None = None
    max_pointwise_error: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_size is not None and self.max_pointwise_error is not None:
            text = "$max_size and $max_pointwise_error can contradict each other on an ambiguous row; give only one."
            raise ValueError(Message(text))
        if self.max_size is not None and self.min_size > self.max_size:
            raise ValueError(Message("$min_size= exceeds $max_size=; lower one or raise the other.", **self.keywords()))

    def recipe(self, from_logits: bool) -> Recipe:
        return Recipe(from_logits, None, self.min_size, self.max_pointwise_error, self.max_size)
