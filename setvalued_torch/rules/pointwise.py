"""The rules that decide each row on its own, and so need no calibration rows."""

from setvalued_torch.checks.arguments import as_typed, number, whole
from setvalued_torch.errors import warn
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.rule import Rule


class TopK(Rule):
    """The `k` best labels: the least error among sets of at most `k` labels each.

    >>> TopK(2)([1.0, 2.0, 5.0, 4.0, 5.0])
    tensor([False, False,  True, False,  True])
    """

    _size_arguments = ("k",)

    def __init__(self, k: int, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self.k = whole("k", k, 1)
        self._recipe = self._traced_recipe = Recipe(self.from_logits, min_size=self.k)


class Penalized(Rule):
    """The labels with p ≥ `cost`: the least value of error + cost · size.

    >>> Penalized(0.25, from_logits=False)([0.5, 0.3, 0.2])
    tensor([ True,  True, False])
    """

    def __init__(self, cost: float, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self.cost = number("cost", cost, zero=True)
        if self.cost > 1:
            raise ValueError(f"cost={cost} exceeds every probability, so all sets are empty; give at most 1.")
        self._recipe = self._traced_recipe = Recipe(self.from_logits, threshold=self.cost)


class PointwiseError(Rule):
    """The fewest best labels, one at least, whose probabilities sum to 1 − (`error` − `offset`) or more.

    The bound holds as far as the probabilities are right. The paper's `offset` for their error is √(L/n),
    with L classes and n training rows.

    >>> PointwiseError(0.2, from_logits=False)([0.5, 0.3, 0.2])
    tensor([ True,  True, False])
    """

    def __init__(
        self,
        error: float,
        offset: float = 0.0,
        *,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
    ) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self.error = number("error", error, zero=True, below=1)
        self.offset = number("offset", offset, zero=True)
        if self.offset and self.offset >= self.error:
            warn(
                f"offset={self.offset:g} reaches error={self.error:g}, so every label of non-zero probability "
                "is kept. Raise the error or lower the offset."
            )
        remaining = max(0.0, float(as_typed(self.error) - as_typed(self.offset)))
        self._recipe = self._traced_recipe = Recipe(self.from_logits, pointwise_error=remaining)
