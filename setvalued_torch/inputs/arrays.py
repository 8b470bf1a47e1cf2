"""Turn what users pass as scores, labels, noise and strata into tensors, and name what is wrong with them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from setvalued_torch.errors import InputWarning, Message, warn
from setvalued_torch.kernels.blocks import by_blocks, is_traced

Array = Tensor | np.ndarray | Sequence[Any]

NEW_CLASS = -(2**40)
"""The index of a label that names a class which the classifier lacks. Its row counts, and is always a miss."""

_BINARY_COLUMN = (
    "For a binary head's column of logits z, pass torch.cat([torch.zeros_like(z), z], dim=-1); "
    "for its probabilities p, pass torch.cat([1 - p, p], dim=-1)."
)
BINARY_VECTOR = (
    "For a binary head's tensor of logits z, pass torch.stack([torch.zeros_like(z), z], dim=-1); "
    "for its probabilities p, pass torch.stack([1 - p, p], dim=-1)."
)


def as_tensor(name: str, values: Array) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        if isinstance(values, np.ndarray) and torch.compiler.is_dynamo_compiling():  # Dynamo cannot read its flags
            return torch.from_numpy(values)
        if isinstance(values, np.ndarray):  # torch takes no read-only, reversed or big-endian array
            native = values.astype(values.dtype.newbyteorder("="), copy=False)
            is_shareable = native.flags.writeable and min(native.strides, default=0) >= 0
            return torch.from_numpy(native if is_shareable else native.copy())
        if isinstance(values, Sequence) and any(isinstance(row, np.ndarray) for row in values[:1]):
            return torch.from_numpy(np.array(values))
        return torch.as_tensor(values if isinstance(values, Sequence) else np.array(values), device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"The {name} ({type(values).__name__}) are not an array of numbers. {_remedy_for(name, values)}"
        ) from error


def _remedy_for(name: str, values: object) -> str:
    if hasattr(values, "sets") and hasattr(values, "probabilities"):
        return "Pass its .sets or its .probabilities."
    if isinstance(values, DataLoader | Iterator):
        return "Give a loader to a classifier's calibrate(), or each of its batches to update()."
    if isinstance(values, Sequence) and any(isinstance(part, Tensor) for part in values[:1]):
        return "Join batches with torch.cat, or rows with torch.stack."
    if name == "strata":
        return "Give every row a name, or every row a whole number."
    if name == "labels":
        return (
            "Number the classes from 0, or name them: by a DataFrame's columns, or in metadata['class_names']. "
            "If a row has several true labels, pass multilabel=True."
        )
    return "Pass a tensor, a NumPy array, or a list of numbers with rows of equal length."


def class_count(scores: Tensor, dim: int, fewest: int = 2) -> int:
    """The number of classes. Raises if the shape or type is wrong, but reads no value, so a GPU need not wait."""
    shape, dtype = scores.shape, scores.dtype
    if not -len(shape) <= dim < len(shape):
        raise ValueError(f"dim={dim} is not a dimension of shape {tuple(shape)}; set it to the classes'.")
    if dtype == torch.bool or dtype.is_complex:
        raise ValueError(f"The scores are {dtype}; pass real logits or probabilities.")
    classes = shape[dim]
    if classes < fewest:
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} have {classes} column along dim={dim}, and sets need two "
            f"or more. {_BINARY_COLUMN} For a mask or a tag that is either there or not, pass multilabel=True."
        )
    return classes


def as_mask(sets: Array, dim: int, fewest_classes: int = 2) -> Tensor:
    mask = as_tensor("sets", sets)
    if mask.dtype != torch.bool:
        raise ValueError(f"The sets are {mask.dtype}; pass the bool mask that a rule returns, not scores.")
    class_count(mask.view(torch.uint8), dim, fewest_classes)
    return mask


def warn_of_pixels(scores: Tensor, dim: int, fewest_classes: int = 2) -> None:
    """Warn if `dim` is the default, but the shape looks more like (batch, classes, height, width)."""
    if scores.ndim < 4 or dim != -1 or not scores.numel():
        return
    first, last = (max(sides) / min(sides) for sides in (scores.shape[2:], scores.shape[1:-1]))
    if first < last and scores.shape[1] >= fewest_classes:
        warn(
            f"Scores of shape {tuple(scores.shape)} look like images with {scores.shape[1]} classes, but the last "
            f"dimension is taken for the classes. Pass dim=1 where the rule is made, or dim={scores.ndim - 1} "
            "if the classes are last.",
            InputWarning,
        )


def row_shape(scores: Tensor, dim: int) -> tuple[int, ...]:
    shape = [*scores.shape]
    del shape[dim]
    return tuple(shape)


def per_row(name: str, values: Array, scores: Tensor, dim: int) -> Tensor:
    """`values` with exactly one entry for each row of `scores`. Nothing is broadcast."""
    tensor = as_tensor(name, values)
    tensor = tensor.detach() if tensor.requires_grad else tensor
    if tensor.ndim == scores.ndim and tensor.shape[dim] == 1:
        tensor = tensor.squeeze(dim)
    if scores.ndim == 1 and tensor.ndim:
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} are a single row, but the {name} have shape "
            f"{tuple(tensor.shape)}. Pass the scores first, with a column for each class. {BINARY_VECTOR}"
        )
    if tuple(tensor.shape) != row_shape(scores, dim):
        raise ValueError(
            f"The {name} came in shape {tuple(tensor.shape)}, but shape {tuple(scores.shape)} with the classes "
            f"on dim {dim % scores.ndim} needs {row_shape(scores, dim)}. {_shape_remedy(tensor, scores, dim)}"
        )
    return tensor


def _shape_remedy(given: Tensor, scores: Tensor, dim: int) -> str:
    fitting = [other for other in range(scores.ndim) if row_shape(scores, other) == given.shape]
    if fitting:
        return f"If the classes are on dimension {fitting[-1]}, pass dim={fitting[-1]}."
    if given.shape == scores.shape and ((given == 0) | (given == 1)).all() and (given.sum(dim) != 1).any():
        return "These look like multi-label targets. Pass multilabel=True, or give one class for each row."
    if given.ndim == scores.ndim - 1 >= 3 and len(given) == len(scores):
        return (
            "For logits of another size than the masks, resize them first, with torch.nn.functional.interpolate("
            f'logits, size={tuple(given.shape[1:])}, mode="{"bilinear" if given.ndim == 3 else "trilinear"}"), '
            "and pass dim=1."
        )
    several = " If a row has several true labels, pass multilabel=True." * (given.ndim == scores.ndim)
    return f"Give one number for each row, or correct dim.{several}"


def one_hot_indices(labels: Tensor, dim: int) -> Tensor | None:
    """The place of each row's 1, if every row has exactly one, and is otherwise 0."""

    def of_block(block: Tensor) -> tuple[Tensor, Tensor]:
        ones = block == 1
        return ones.byte().argmax(-1), ones.any(-1) & ((block != 0).sum(-1) == 1)

    indices, is_one_hot = by_blocks(of_block, labels.movedim(dim, -1))
    return indices if is_one_hot.all() else None


def labels_by_row(labels: Array, scores: Tensor, dim: int) -> Tensor:
    given = as_tensor("labels", labels)
    indices = one_hot_indices(given, dim) if given.shape == scores.shape and scores.ndim > 1 else None
    return per_row("labels", given if indices is None else indices, scores, dim)


def checked_labels(labels: Array, scores: Tensor, dim: int, ignore_index: int) -> Tensor:
    """Labels as int64 on the device of `scores`, each a class index, `ignore_index` or `NEW_CLASS`."""
    given = labels_by_row(labels, scores, dim)
    indices = given.long()
    if given.is_floating_point() and (fractional := indices != given).any():
        raise ValueError(f"Label {given[fractional][0].item()} is not a class index; give whole numbers.")
    classes = scores.shape[dim]
    if all(0 <= extreme < classes for extreme in extremes(indices)):
        return indices.to(scores.device)
    is_index = (indices != ignore_index) & (indices != NEW_CLASS)
    if (unknown := is_index & ((indices < 0) | (indices >= classes))).any():
        label, (least, most) = int(indices[unknown][0]), extremes(indices[is_index].repeat(2))
        row = int(unknown.flatten().nonzero()[0])
        remedy = f"It is in row {row}. Number the classes from 0 to {classes - 1}"
        remedy += "[[, or pass $ignore_index= to skip such rows]]."
        if least >= 1 and most == classes:
            remedy = f"The labels seem to count from 1, and classes go from 0 to {classes - 1}; subtract 1 from each."
        raise ValueError(Message(f"Label {label} is not one of the {classes} classes. {remedy}", ignore_index=label))
    return indices.to(scores.device)


def rows_not_ignored(labels: Array, scores: Tensor, dim: int, ignore_index: int) -> Tensor | None:
    """For a fit that needs no labels, the rows not labelled `ignore_index`. None if no row has that label."""
    try:
        given = as_tensor("labels", labels)
    except ValueError:
        return None
    if not (given.long() == ignore_index).any():
        return None
    return (per_row("labels", given, scores, dim).long() != ignore_index).to(scores.device)


def checked_noise(noise: Array, scores: Tensor, dim: int) -> Tensor:
    values = per_row("noise", noise, scores, dim)
    for extreme in extremes(values):
        if not 0 <= extreme <= 1:
            raise ValueError(f"Noise {extreme} is outside [0, 1]; draw it with torch.rand.")
    return values


def extremes(values: Tensor) -> list[float]:
    if (count := values.numel()) < 2:
        return [values.item()] if count else []
    return [extreme.item() for extreme in values.aminmax()]


def strata_by_row(strata: Array | int, scores: Tensor, dim: int) -> Tensor:
    """A stratum for each row, from one for each row, one for each example of the first dimension, or one for all."""
    given, shape = as_tensor("strata", strata).detach(), row_shape(scores, dim)  # type: ignore[arg-type]
    if given.is_floating_point() and given.numel():
        if is_traced() or not given.is_cpu:
            raise ValueError(f"The strata are {given.dtype}; give whole numbers, with .long().")
        if (fractional := given != given.long()).any():
            raise ValueError(f"Stratum {given[fractional][0].item()} is not a whole number; number the strata from 0.")
    if given.ndim == 0 or (given.ndim == 1 < len(shape) and given.shape[0] == shape[0]):
        return given.long().reshape(given.shape + (1,) * (len(shape) - given.ndim)).expand(shape)
    return per_row("strata", given, scores, dim).long()


def refuse_unknown_strata(strata: Tensor, count: int, allowed: int | None = None) -> None:
    """Raise unless each stratum is from 0 to `count` − 1, or is `allowed`, the number that marks padding."""
    if all(0 <= extreme < count for extreme in extremes(strata)):
        return
    unknown = strata[(strata < 0) | (strata >= count)]
    if unknown := torch.unique(unknown if allowed is None else unknown[unknown != allowed]).tolist():
        text = f"Stratum {unknown[0]} is unknown to a rule with $per_stratum=. Number the strata from 0 to {count - 1}"
        raise ValueError(Message(f"{text}, or fit with a higher $per_stratum.", per_stratum=count))


def example_rows(groups: np.ndarray) -> list[Tensor]:
    """Row numbers as matrices, a line for each group. `scores[matrix]` is a batch of examples.

    Groups of one size share a matrix, so that nothing is padded, however unequal they are.

    >>> example_rows(np.array(["b", "a", "c", "a"]))
    [tensor([[0],
            [2]]), tensor([[1, 3]])]
    """
    _, group_of_row, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    by_group, starts = group_of_row.argsort(kind="stable"), sizes.cumsum() - sizes
    return [torch.from_numpy(by_group[starts[sizes == size, None] + np.arange(size)]) for size in np.unique(sizes)]
