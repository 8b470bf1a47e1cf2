"""Sets in a form to show to people."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.checks.class_names import in_class_order


@public
@dataclass(frozen=True, eq=False)
class Prediction:
    """The sets as a mask, and the probabilities behind them, both in the shape of the scores."""

    sets: Tensor
    probabilities: Tensor
    _scores: Tensor = field(repr=False)
    _dim: int = field(repr=False)
    _class_names: Any = field(default=None, repr=False)

    @property
    def scores(self) -> Tensor:
        """What the rule was given, after any scaling."""
        return self._scores

    @property
    def class_names(self) -> Any:
        return self._class_names

    def with_names(self, names: Any) -> "Prediction":
        """Names that come from free metadata may be anything, so they count only if there is one for each class."""
        are_usable = names is not None and len(names) == self.sets.shape[self._dim]
        return replace(self, _class_names=names) if are_usable else self

    def labels(self, class_names: Any = None, *, keep_shape: bool = False) -> list[Any]:
        """For each row, its (label, probability) pairs, best first. A label is a name if any is known, or an index.

        Tokens and pixels come as one flat list of rows. With `keep_shape`, they are nested as the batch is.

        >>> import setvalued_torch as sv
        >>> sv.TopK(2, from_logits=False).predict([[0.25, 0.125, 0.625]]).labels(["cat", "dog", "fox"])
        [[('fox', 0.625), ('cat', 0.25)]]
        """
        *shape, classes = self.sets.movedim(self._dim, -1).shape
        names = in_class_order(self._class_names if class_names is None else class_names, classes)
        sets, probabilities, scores = (
            tensor.movedim(self._dim, -1).reshape(-1, classes)
            for tensor in (self.sets, self.probabilities, self._scores)
        )
        rows, columns = sets.nonzero().T.cpu().numpy()
        order = np.lexsort((-scores[sets].cpu().double().numpy(), rows))
        chances = probabilities[sets].cpu().numpy()
        ranked: list[list[tuple[Any, float]]] = [[] for _ in range(len(sets))]
        for row, column, chance in zip(*(part[order].tolist() for part in (rows, columns, chances)), strict=True):
            ranked[row].append((names[column], chance))
        return np.fromiter(ranked, object, len(ranked)).reshape(shape).tolist() if keep_shape else ranked
