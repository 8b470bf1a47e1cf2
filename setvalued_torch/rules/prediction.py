"""Sets in a form to show to people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Prediction:
    """The sets as a mask, and the probabilities behind them, both in the shape of the scores."""

    sets: Tensor
    probabilities: Tensor
    _scores: Tensor = field(repr=False)
    _dim: int = field(repr=False)

    def labels(self, class_names: Sequence[Any] | Mapping[int, Any] | None = None) -> list[list[tuple[Any, float]]]:
        """For each row, its (label, probability) pairs, best first. A label is a name, or else its index.

        Tokens and pixels come as one flat list of rows.

        >>> import setvalued_torch as sv
        >>> sv.TopK(2, from_logits=False).predict([[0.25, 0.125, 0.625]]).labels(["cat", "dog", "fox"])
        [[('fox', 0.625), ('cat', 0.25)]]
        """
        classes = self.sets.shape[self._dim]
        names = _in_class_order(class_names, classes)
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
        return ranked


def _in_class_order(names: Sequence[Any] | Mapping[int, Any] | None, classes: int) -> Sequence[Any]:
    if names is None:
        return range(classes)
    if len(names) != classes:
        raise ValueError(f"There are {len(names)} class names for {classes} classes; give one for each.")
    if not isinstance(names, Mapping):
        return names.tolist() if isinstance(names, np.ndarray) else names
    if set(names) != set(range(classes)):
        raise ValueError(f"A mapping of class names needs the keys 0 to {classes - 1}, as id2label has.")
    return [names[index] for index in range(classes)]
