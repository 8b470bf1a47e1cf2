"""The few numbers that turn scores into sets, whichever rule chose them."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Penalty(NamedTuple):
    """RAPS takes `weight` off a label's conformity for each rank beyond `free_ranks`."""

    weight: float | Tensor
    free_ranks: float | Tensor


class Recipe(NamedTuple):
    """A threshold, a floor and a cap: the set is (labels that pass ∩ cap) ∪ floor."""

    from_logits: bool
    threshold: float | Tensor | None = None
    """A label passes if its conformity is at least this: one number, or one for each class."""
    min_size: int = 0
    pointwise_error: float | None = None
    """The floor also holds the fewest top labels that leave out no more mass than this."""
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

    # Methods, since torch 2.9 cannot compile a NamedTuple's property.
    def ranks_labels(self) -> bool:
        """Whether a label's place in its row counts: for a floor, a cap or an adaptive score."""
        return self.adaptive or self.min_size > 0 or self.pointwise_error is not None or self.max_size is not None

    def is_bare(self) -> bool:
        """Whether labels are judged by their probability alone."""
        return self.frequencies is None and self.function is None and not self.ranks_labels()
