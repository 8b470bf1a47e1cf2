"""Sets in a form to show to people."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.class_names import in_class_order
from setvalued_torch.inputs.classes import are_text
from setvalued_torch.inputs.labels import label_indices


@public
@dataclass(frozen=True, eq=False)
class Prediction:
    """Sets together with the probabilities behind them, as `predict` returns them.

    Attributes:
        sets: The bool mask, in the shape of the scores.
        probabilities: The probability of every label, in the same shape.
        scores: What the rule was given, after any temperature or scaling.
        class_names: The names of the classes, or None if they are not known.
        is_unfamiliar: A bool for each row, true where the set is empty because the input is like none of the
            classes. It is None unless the rule has `unfamiliar_share`.

    Methods:
        labels

    Example:
        >>> import setvalued_torch as sv
        >>> prediction = sv.TopK(2, from_logits=False).predict([[0.25, 0.125, 0.625]])
        >>> prediction.sets
        tensor([[ True, False,  True]])
        >>> prediction.labels(["cat", "dog", "fox"])
        [[('fox', 0.625), ('cat', 0.25)]]
    """

    sets: Tensor
    probabilities: Tensor
    _scores: Tensor = field(repr=False)
    _dim: int = field(repr=False)
    _class_names: Any = field(default=None, repr=False)
    _order: list[int] | None = field(default=None, repr=False)
    """If the scores were a table: the column of each class of the fit."""
    _index: Any = field(default=None, repr=False)
    _labels_are_names: bool = field(default=False, repr=False)
    """Whether labels that are numbers may name columns, as they do beside a table."""
    _real: Tensor | None = field(default=None, repr=False)
    is_unfamiliar: Tensor | None = field(default=None, repr=False)
    _multilabel: bool = field(default=False, repr=False)
    _fit: int | None = field(default=None, repr=False)

    @property
    def scores(self) -> Tensor:
        """What the rule was given, after any scaling."""
        return self._scores

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def class_names(self) -> Any:
        return self._class_names

    @property
    def real(self) -> Tensor | None:
        """False for the rows that the network's input marked as padding."""
        return self._real

    @property
    def fit(self) -> int | None:
        """A checksum of the calibration that made it. None if its threshold was tracked."""
        return self._fit

    @property
    def is_multilabel(self) -> bool:
        return self._multilabel

    @property
    def is_reordered(self) -> bool:
        """Whether the scores were a table in another order than the fit's."""
        return bool(self._order) and not frames.is_numbering(self._order or [])

    def with_names(self, names: Any) -> "Prediction":
        """Names that come from free metadata may be anything, so they count only if there is one for each class."""
        are_new = names is not None and len(names) == self.sets.shape[self._dim] and names != self._class_names
        return replace(self, _class_names=names, _labels_are_names=False) if are_new else self

    def with_padding(self, real: Tensor | None) -> "Prediction":
        return self if real is None else replace(self, _real=real)

    def as_in(self, table: frames.Table) -> "Prediction":
        """A copy whose columns are in the order of the table, where this has the order of the fit."""
        if frames.is_numbering(table.names) and not table.order:
            return replace(self, _index=table.rows)
        tensors = (self.sets, self.probabilities, self._scores)
        sets, probabilities, scores = (frames.in_own_order(each, table.order) for each in tensors)
        # As when the column prob_cat holds the class cat.
        is_renamed = set(map(str, table.classes)).isdisjoint(map(str, table.names))
        names = frames.in_own_order(table.classes, table.order) if is_renamed else table.names
        order = table.order or frames.numbering(len(names))
        moved = replace(self, sets=sets, probabilities=probabilities, _scores=scores)
        return replace(moved, _class_names=names, _order=order, _index=table.rows, _labels_are_names=True)

    def check_rows(self, name: str, values: Any) -> None:
        frames.check_row_order(name, values, self._index)

    def columns_of(self, labels: Any, ignore_index: int) -> Any:
        """True labels as positions in `sets`. They are read as a fit on these scores would read them."""
        self.check_rows("labels", labels)
        if self._class_names is None or not (self._labels_are_names or are_text(labels)):
            return labels
        names = in_class_order(self._class_names, self.sets.shape[self._dim])
        order = np.array(self._order or range(len(names)))
        found = label_indices(labels, [names[each] for each in order], ignore_index, is_whole=False, allows_new=True)
        is_class = (found != ignore_index) & np.isin(found, range(len(order)))
        return np.where(is_class, order[np.where(is_class, found, 0).astype(int)], found)

    def classes_at(self, columns: np.ndarray) -> np.ndarray:
        """The classes of the fit that stand at these positions in `sets`. A new class stays after the last."""
        return np.argsort([*self._order, len(self._order)])[columns] if self._order else columns

    def labels(self, class_names: Any = None, *, keep_shape: bool = False) -> list[Any]:
        """For each row, the labels in its set as (label, probability) pairs, likeliest first.

        Args:
            class_names: A list in class order, or a mapping such as Hugging Face's `id2label`. By default, the
                prediction's own names are used, or class numbers if it has none.
            keep_shape: For tokens or pixels, nest the rows as the batch is nested, in place of one flat list.
        """
        *shape, classes = self.sets.movedim(self._dim, -1).shape
        names = in_class_order(self._class_names if class_names is None else class_names, classes)
        if self._order and class_names is not None:  # a table's own names stay with their columns, in any order
            are_own = set(map(str, names)) == set(map(str, self._class_names))
            names = self._class_names if are_own else frames.in_own_order(list(names), self._order)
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
