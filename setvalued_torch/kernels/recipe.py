"""The few numbers that turn scores into sets, whichever rule chose them."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Penalty(NamedTuple):
    """RAPS takes `weight` off a label's conformity for each rank beyond `free_ranks`."""

    weight: float | Tensor
    free_ranks: float | Tensor


class Recipe(NamedTuple):
    """A threshold, a floor and a cap: the set is (labels that pass ∩ cap) ∪ floor.

    Old pickles hold these fields by position, so a new field goes last, with a default that changes nothing.
    """

    from_logits: bool
    threshold: float | Tensor | None = None
    """A label passes if its conformity is at least this: one number, or one for each class."""
    min_size: int = 0
    pointwise_error: float | None = None
    """If given, every set holds the fewest top labels that leave out no more probability than this."""
    max_size: int | None = None
    adaptive: bool = False
    """Conformity is one minus the APS score if true, and the label's probability if not."""
    penalty: Penalty | None = None
    total_is_one: bool = False
    """For an adaptive score: take a row's mass to be one, and do not sum it."""
    shared_by: str = "all"
    """Who shares a threshold: "all", or each "class", "stratum" or level of "difficulty"."""
    edges: Tensor | None = None
    """The rising difficulties that part the levels. A row's level is the number of edges below its difficulty."""
    frequencies: Tensor | None = None
    """Conformity is the probability divided by these, one for each class."""
    function: Callable[[Tensor], Tensor] | None = None
    """Conformity is this function of the probabilities, classes last."""

    # A method, since torch 2.9 cannot compile a NamedTuple's property.
    def ranks_labels(self) -> bool:
        """Whether a label's place in its row counts: for a floor, a cap or an adaptive score."""
        return self.adaptive or self.min_size > 0 or self.pointwise_error is not None or self.max_size is not None


class SupportedFields:
    """The fields of `Recipe` with which a fast kernel gives the portable path's result, as names between spaces.

    A kernel takes a recipe only if all other fields have their defaults. So a new field is never ignored: recipes
    that set it go to the portable path, until the kernel is taught the field and names it here.
    """

    def __init__(self, names: str) -> None:
        others = [name for name in Recipe._fields if name not in names.split()]
        self._defaults_of_others = tuple((Recipe._fields.index(name), Recipe._field_defaults[name]) for name in others)

    def cover(self, recipe: Recipe) -> bool:
        for place, default in self._defaults_of_others:
            # Identity comes first because it is quick, and because comparing a tensor with None is very slow.
            if recipe[place] is not default and (default is None or recipe[place] != default):
                return False
        return True
