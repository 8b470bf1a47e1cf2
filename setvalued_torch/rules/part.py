"""What the parts of a rule have in common, and the simplest of them: the bounds."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from setvalued_torch.errors import Message
from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.state import AsNumber, Storable
from setvalued_torch.inputs.batch import Batch, InputLayout
from setvalued_torch.inputs.named_values import Names
from setvalued_torch.kernels.gate import Gate
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.combinations import KEYWORDS


@dataclass(frozen=True)
class Part(Storable):
    """A conformity, a partition, a target, bounds or a screening.

    A field that has the name of a keyword in `combinations.KEYWORDS` is the user's argument, and is checked as that.
    A fit makes a copy of the part with its `stored` fields filled in.
    """

    tells_classes_apart: ClassVar[bool] = False
    """Whether it makes a set depend on which column is which class."""

    def __post_init__(self) -> None:
        for name, value in self.keywords().items():
            if value is not None or KEYWORDS[name].default is not None:
                object.__setattr__(self, name, KEYWORDS[name].check(name, value))

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in KEYWORDS}

    def with_names(self, names: Names) -> Self:
        """A copy for a fit whose classes and strata have these names."""
        return self

    def watches(self, first: Batch, layout: InputLayout) -> list[Watch]:
        """Warn of what the first batch of a fit shows, and return the watches that should see all of its rows."""
        return []

    def shapes(self, classes: int) -> dict[str, tuple[int, ...]]:
        """The stored numbers that a call needs, by key, with the shape that each must have."""
        return {}

    def for_fitting(self, recipe: Recipe) -> Recipe:
        """Add to the kernels' recipe what is known before the fit."""
        return recipe

    def for_calls(self, recipe: Recipe, as_number: AsNumber) -> Recipe:
        """Add what the fit found, with each number through `as_number`."""
        return recipe

    def gate(self, as_number: AsNumber) -> Gate | None:
        """The test that a row must pass to keep its set. At most one part of a rule has one."""
        return None


@dataclass(frozen=True)
class Bounds(Part):
    """The floor and the cap, which bound every single set whatever the threshold."""

    min_size: int = 0
    max_size: int | None = None
    max_pointwise_error: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_size is not None and self.min_size > self.max_size:
            raise ValueError(Message("$min_size= exceeds $max_size=; lower one or raise the other.", **self.keywords()))

    def for_fitting(self, recipe: Recipe) -> Recipe:
        return recipe._replace(min_size=self.min_size, max_size=self.max_size, pointwise_error=self.max_pointwise_error)
