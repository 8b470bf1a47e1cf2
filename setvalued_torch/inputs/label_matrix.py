"""Several true labels for each row, however users hold them, as a matrix of 1, 0 and `UNKNOWN`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import Message, escaped
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import as_tensor, row_shape
from setvalued_torch.inputs.classes import Classes, Column, are_text, text_of
from setvalued_torch.inputs.spelling import is_blank, listed, parse_number, parse_whole_number
from setvalued_torch.kernels.blocks import block_indices

UNKNOWN = -1
_SEPARATORS = (r"\s*[;|]\s*", r"\s*,\s*", r"['\"]\s+['\"]", r"\s+")  # The likeliest to be part of a name come last.
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_FORMS = "Give 0 or 1 in the shape of the scores, or for each row a list of its labels' numbers or names."


def label_matrix(
    labels: Any,
    scores: Tensor,
    dim: int,
    ignore_index: int,
    names: Sequence[Any] | None = None,
    *,
    needs_names: bool = False,
) -> Tensor:
    """As int8, in the shape and on the device of `scores`. `names` are those of the classes.

    `needs_names` is for a table of scores whose columns were reordered, where a position could follow either order.
    """
    labels = _dense(labels)
    _refuse_by_class(labels, scores, dim)
    if hasattr(labels, "columns") and len(labels.columns) == 1 < scores.shape[dim]:
        labels = labels[labels.columns[0]]
    if hasattr(labels, "columns"):
        labels, has_names = _in_class_order(labels, names)
    elif (matrix := _as_numbers(labels, scores, dim)) is not None:
        labels, has_names = matrix, False
    else:
        labels, has_names = _from_lists(labels, scores, dim, names, ignore_index)
    if needs_names and not has_names:
        raise ValueError(
            "The scores have their columns in another order than the fit's, and the labels go by position, which could "
            "follow either. Give the labels as a table with the same columns, or as lists of names."
        )
    return _checked(as_tensor("labels", labels).detach(), scores, dim, ignore_index).to(scores.device)


def _dense(labels: Any) -> Any:
    if isinstance(labels, Tensor):
        return labels if labels.is_nested else labels.detach().to_dense()
    return labels.toarray() if hasattr(labels, "toarray") else labels  # SciPy's sparse matrices


def _refuse_by_class(labels: Any, scores: Tensor, dim: int) -> None:
    """Labels with an entry for each class would pass for rows whenever a batch has as many rows as classes."""
    shape = row_shape(scores, dim)
    if shape and isinstance(labels, Mapping):
        raise ValueError(f"The labels are one dict for all rows. Make a DataFrame of it. {_FORMS}")
    is_for_classes = len(shape) == 1 and isinstance(labels, list | tuple) and len(labels) == scores.shape[dim] > 1
    if is_for_classes and all(isinstance(each, Tensor) and each.shape == shape for each in labels):
        raise ValueError(
            "The labels may be a tensor for each class, which is what a DataLoader makes of lists. Have the data set "
            "return a tensor of 0 and 1. If there is a tensor for each row, join them with torch.stack."
        )


def _in_class_order(table: Any, names: Sequence[Any] | None) -> tuple[np.ndarray, bool]:
    """A column for each label, and whether they were matched by name. A missing value is not known."""
    own, values = frames.column_names(table), table.to_numpy()
    if values.dtype == object:  # pandas' nullable columns
        values = truth_in(values.ravel()).reshape(values.shape)
    if not names or frames.is_numbering(list(names)):
        _refuse_numbers_out_of_order(own, "labels")
        return values, False
    if frames.is_numbering(own):
        _refuse_numbers_out_of_order(names, "scores")
        return values, False
    if (order := Classes.headed(names).order_in(Classes.headed(own))) is None:
        raise ValueError(
            f"The labels have the columns {listed(own)}, and the classes are {listed(list(names))}. Select a column "
            "for each class, or pass .to_numpy() to go by position."
        )
    return values[:, order], True


def _refuse_numbers_out_of_order(columns: Sequence[Any], whose: str) -> None:
    """Neither reading is safe: a network that was trained on columns such as 0, 1, 10, 2 has that order too."""
    for spelling in Classes.headed(columns).spellings:
        numbers = [number for name in spelling if (number := parse_whole_number(name)) is not None]
        if len(numbers) == len(columns) and numbers != sorted(numbers):
            raise ValueError(
                f"The {whose} have the columns {listed(list(columns))}, whose numbers are out of order, and there are "
                "no names to match them to. If they are class numbers, sort the columns by number. If the scores and "
                "the labels have the same order, pass the labels' .to_numpy()."
            )


def truth_in(cells: Iterable[Any]) -> np.ndarray:
    """Cells such as 1, 0.0, True or no as numbers, with NaN for a blank one."""
    texts, places = Column.of(list(cells))
    numbers = [np.nan if _is_missing(text) else _WORDS.get(text.casefold(), parse_number(text)) for text in texts]
    if None in numbers:
        raise ValueError(f"The label {texts[numbers.index(None)][:80]!r} is neither 0 nor 1. {_FORMS}")
    return np.array(numbers, np.float32)[places]


def _is_missing(text: str) -> bool:
    return is_blank(text) or text == "<NA>"


def _as_numbers(labels: Any, scores: Tensor, dim: int) -> Tensor | None:
    """The labels, if they are meant as 0 and 1. An array always is, and a list if it has the shape for that."""
    try:
        given = as_tensor("labels", list(labels) if getattr(labels, "dtype", None) == np.dtype(object) else labels)
    except ValueError:
        try:
            given = torch.stack(list(map(_dense, labels)))
        except (TypeError, RuntimeError):
            return _with_gaps(labels, scores)
    if given.shape == scores.shape or (given.shape == row_shape(scores, dim) and scores.shape[dim] == 1):
        is_list = isinstance(labels, Sequence) and given.ndim == 2 and not given.is_floating_point()
        return None if is_list and given.numel() and 1 < given.max() < scores.shape[dim] else given
    return given if isinstance(labels, Tensor) or getattr(labels, "dtype", np.dtype(object)).kind in "biuf" else None


def _with_gaps(labels: Any, scores: Tensor) -> Tensor | None:
    """Numbers in the shape of the scores, with None for those that are not known."""
    try:
        values = np.array(list(labels), np.float32)
    except (TypeError, ValueError, RuntimeError):
        return None
    return torch.from_numpy(values) if values.shape == scores.shape and not are_text(labels) else None


def _from_lists(
    rows: Any, scores: Tensor, dim: int, names: Sequence[Any] | None, ignore_index: int
) -> tuple[np.ndarray, bool]:
    """The matrix, and whether all labels were names. A row that holds only `ignore_index` is not known."""
    count, shape = scores.shape[dim], row_shape(scores, dim)
    rows = [rows] if not shape or not isinstance(rows, Iterable) else list(rows)
    if len(shape) > 1 or len(rows) != (shape or (1,))[0]:
        raise ValueError(
            f"There are labels for {len(rows):,} rows, and the scores have shape {tuple(scores.shape)}. {_FORMS}"
        )
    reader = LabelLists(Classes.headed(names) if names else Classes(), count, ignore_index)
    matrix = reader.matrix(rows)
    return np.moveaxis(matrix.reshape(*shape, count), -1, dim), reader.has_only_names


class LabelLists:
    """Reads each row's labels from a list, a dict of 0 and 1, or a text such as `cat;dog` or `[0, 3]`."""

    def __init__(self, classes: Classes, count: int, ignore_index: int) -> None:
        self._classes, self._count, self._ignore_index = classes, count, ignore_index
        self._places: dict[str, int | None] = {}
        self.has_only_names = True

    def matrix(self, rows: Sequence[Any]) -> np.ndarray:
        matrix = np.zeros((len(rows), self._count), np.result_type(np.int8, np.min_scalar_type(self._ignore_index)))
        ignored, is_padded, unlabelled = str(self._ignore_index), False, None
        for number, row in enumerate(rows):
            given = self._texts(row)
            texts = [text for text in given if text != ignored or (len(given) > 1 and self._is_known(text))]
            is_padded |= len(given) > max(1, len(texts))
            places = list(map(self._place, texts))
            if given and not texts:
                matrix[number], unlabelled = self._ignore_index, number
            elif None in places:
                raise self._unknown(texts[places.index(None)], number)
            elif len(set(places)) < len(places):
                raise ValueError(f"Row {number} has a label twice, in {listed(texts)}. {_FORMS}")
            else:
                self.has_only_names &= self._classes.are_numbers or all(
                    parse_whole_number(text) is None for text in texts
                )
                matrix[number, np.array(places, int)] = self._values(row, number) if isinstance(row, Mapping) else 1
        if is_padded and unlabelled is not None:
            raise ValueError(
                f"Row {unlabelled} holds only {self._ignore_index}, which also pads the lists, so it may have no true "
                "label or not be known. Leave out the padding, and give a row with no true label an empty list."
            )
        return matrix

    def _values(self, row: Mapping[Any, Any], number: int) -> np.ndarray:
        """Every class needs a key, since one that is left out could be false or not known."""
        if len(row) != self._count:
            raise ValueError(
                f"The dict in row {number} has {len(row)} of the {self._count} labels. Give each a 0 or a 1, or None "
                "if it is not known; or list only the true labels."
            )
        values = truth_in(row.values())
        values[np.isnan(values)] = self._ignore_index
        if (others := values[~np.isin(values, (0, 1, self._ignore_index))]).size:
            raise ValueError(f"The dict in row {number} holds {others[0]:g}. Give each label a 0 or a 1, or None.")
        return values

    def _texts(self, row: Any) -> list[str]:
        if isinstance(row, Iterable) and not isinstance(row, str | bytes) and getattr(row, "ndim", None) != 0:
            return [text_of(label) for label in row]
        text = text_of(row).strip()
        if self._place(text) is not None:
            return [text]
        if _is_missing(text) or not (text := text.strip("[]{}() ")):
            return []
        splits = ([part.strip("'\" ") for part in re.split(separator, text)] for separator in _SEPARATORS)
        ways = [[part for part in parts if part] for parts in splits]
        return max(ways, key=lambda parts: (None not in map(self._place, parts), sum(map(self._is_known, parts))))

    def _is_known(self, text: str) -> bool:
        return self._place(text) is not None

    def _place(self, text: str) -> int | None:
        """A number is a position, unless the classes are named by numbers."""
        if text not in self._places:
            number = None if self._classes.are_numbers else parse_whole_number(text)
            self._places[text] = self._classes.index(text) if number is None else number
        return place if (place := self._places[text]) in range(self._count) else None

    def _unknown(self, text: str, row: int) -> ValueError:
        if parse_whole_number(text) is not None and not self._classes.are_numbers:
            cause = f"is not one of the {self._count} classes, which are numbered from 0"
        elif self._classes:
            cause = self._classes.why_not(text)
        else:
            cause = "is no class number, and the classes have no names[[; give the scores as a DataFrame]]"
        return ValueError(Message(f"The label {escaped(repr(text[:80]))} in row {row} {cause}. {_FORMS}"))


def _checked(given: Tensor, scores: Tensor, dim: int, ignore_index: int) -> Tensor:
    if scores.shape[dim] == 1 and given.shape == row_shape(scores, dim):
        given = given.unsqueeze(dim % scores.ndim)
    if given.shape != scores.shape:
        raise ValueError(f"The labels have shape {tuple(given.shape)}, and the scores {tuple(scores.shape)}. {_FORMS}")
    if given.dtype == torch.bool:
        return given.to(torch.int8)
    can_ignore = (
        given.is_floating_point() or torch.iinfo(given.dtype).min <= ignore_index <= torch.iinfo(given.dtype).max
    )
    matrix = torch.empty_like(given, dtype=torch.int8)
    for index in block_indices(given):
        block = given[index]
        is_true, is_unknown = block == 1, block != block  # NaN is how tables leave a cell out.
        if can_ignore:
            is_unknown |= block == ignore_index
        if (is_other := ~(is_true | is_unknown | (block == 0))).any():
            matrix.zero_()[index] = is_other
            place = tuple(matrix.nonzero()[0].tolist())
            raise ValueError(_neither_0_nor_1(given[place].item(), place))
        matrix[index].copy_(is_true).masked_fill_(is_unknown, UNKNOWN)
    return matrix


def _neither_0_nor_1(value: float, place: tuple[int, ...]) -> str:
    text = f"The label at {place} is {value:g}, not 0 or 1."
    if 0 < value < 1:
        return f"{text} Soft or smoothed labels have no missed share; give the true 0 and 1, or round them."
    meaning = "marks a true label, compare first" if value > 1 else "means that the label is absent, turn it into 0"
    text = f"{text} If it {meaning}, as in labels > 0. If it means that the label is not known,"
    if not float(value).is_integer():
        return f"{text} leave it out as NaN or blank."
    return Message(f"{text} [[pass $ignore_index=, or ]]leave it out as NaN or blank.", ignore_index=int(value))
