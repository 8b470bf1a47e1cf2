"""The targets that need no rows: each gives the kernels its number as it is."""

from dataclasses import dataclass

from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.inputs.arguments import as_typed
from setvalued_torch.inputs.keywords import Part
from setvalued_torch.kernels.recipe import Recipe


@dataclass(frozen=True)
class Best(Part):
    k: int

    def completed(self, recipe: Recipe) -> Recipe:
        return recipe._replace(min_size=self.k)


@dataclass(frozen=True)
class Cost(Part):
    cost: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cost > 1:
            text = "$cost= exceeds every probability, so all sets are empty; give at most 1."
            raise ValueError(Message(text, cost=self.cost))

    def completed(self, recipe: Recipe) -> Recipe:
        return recipe._replace(threshold=self.cost)


@dataclass(frozen=True)
class Mass(Part):
    error: float
    offset: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.offset and self.offset >= self.error:
            text = "$offset= reaches $error=, so every label of non-zero probability is kept."
            warn(Message(f"{text} Raise $error or lower $offset.", **self.keywords()), GuaranteeWarning)

    def completed(self, recipe: Recipe) -> Recipe:
        return recipe._replace(pointwise_error=max(0.0, float(as_typed(self.error) - as_typed(self.offset))))


Fixed = Best | Cost | Mass
