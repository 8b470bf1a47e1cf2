"""Turn what users pass as scores, labels and noise into checked tensors."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from setvalued_torch.errors import warn
from setvalued_torch.kernels.arithmetic import widened, working_type
from setvalued_torch.kernels.blocks import Index, block_at, block_indices, map_blocks

Array = Tensor | np.ndarray | Sequence[Any]

SUM_TOLERANCE = 0.02  # probabilities saved in half precision, or with few digits, miss 1 by less
_DECLARE_LOGITS = "If they are logits, pass from_logits=True; if not, make each row sum to 1."
_UNUSABLE = "holds NaN, +inf, or nothing but -inf. Mend or drop it."
_BINARY_HEAD = (
    "For a binary head's column of logits z, pass torch.cat([torch.zeros_like(z), z], dim=-1); "
    "for its probabilities p, pass torch.cat([1 - p, p], dim=-1)."
)


class Block(NamedTuple):
    """A matrix of rows that count, with a label and a noise for each if the user gave them."""

    scores: Tensor
    labels: Tensor | None
    noise: Tensor | None


class Batch(NamedTuple):
    """Checked input in the user's shape, but with the classes last."""

    rows: Tensor
    labels: Tensor | None
    noise: Tensor | None
    counted: Tensor | None
    """Which rows are not ignored; None if all count."""

    @property
    def size(self) -> int:
        return math.prod(self.rows.shape[:-1]) if self.counted is None else int(self.counted.sum())

    def first(self, samples: int) -> "Batch":
        labels, noise, counted = (None if part is None else part[:samples] for part in self[1:])
        return Batch(self.rows[:samples], labels, noise, counted)

    def block(self, index: Index) -> Block:
        scores = block_at(self.rows, index).contiguous()
        labels, noise, counted = (None if part is None else part[index].reshape(-1) for part in self[1:])
        if counted is None:
            return Block(scores, labels, noise)
        labels, noise = (None if part is None else part[counted] for part in (labels, noise))
        return Block(scores[counted], labels, noise)


def as_tensor(name: str, values: Array) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        if isinstance(values, np.ndarray):  # torch takes no read-only, reversed or big-endian array
            native = values.astype(values.dtype.newbyteorder("="), copy=False)
            is_shareable = native.flags.writeable and min(native.strides, default=0) >= 0
            return torch.from_numpy(native if is_shareable else native.copy())
        if isinstance(values, Sequence) and any(isinstance(row, np.ndarray) for row in values[:1]):
            return torch.from_numpy(np.array(values))
        return torch.as_tensor(values if isinstance(values, Sequence) else np.array(values))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"The {name} ({type(values).__name__}) are not an array of numbers. {_remedy_for(values)}"
        ) from error


def _remedy_for(values: object) -> str:
    if hasattr(values, "sets") and hasattr(values, "probabilities"):
        return "Pass its .sets or its .probabilities."
    if isinstance(values, DataLoader | Iterator):
        return "Give a loader to a classifier's calibrate(), or each of its batches to update()."
    if isinstance(values, Sequence) and any(isinstance(part, Tensor) for part in values[:1]):
        return "Join batches with torch.cat, or rows with torch.stack."
    return "Pass a tensor, a NumPy array, or a list of numbers with rows of equal length."


def class_count(scores: Tensor, dim: int) -> int:
    """The number of classes, once the shape and type make sense. This looks at no value."""
    if not -scores.ndim <= dim < scores.ndim:
        raise ValueError(f"dim={dim} is not a dimension of shape {tuple(scores.shape)}; set it to the classes'.")
    if scores.dtype == torch.bool or scores.dtype.is_complex:
        raise ValueError(f"The scores are {scores.dtype}; pass real logits or probabilities.")
    classes = scores.shape[dim]
    if classes < 2:
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} have {classes} column along dim={dim}, and sets need two "
            f"or more. {_BINARY_HEAD}"
        )
    return classes


def per_row(name: str, values: Array, scores: Tensor, dim: int) -> Tensor:
    """`values` with exactly one entry for each row of `scores`. Nothing is broadcast."""
    tensor = as_tensor(name, values).detach()
    dim %= scores.ndim
    shape = (*scores.shape[:dim], *scores.shape[dim + 1 :])
    if tensor.ndim == scores.ndim and tensor.shape[dim] == 1:
        tensor = tensor.squeeze(dim)
    if scores.ndim == 1 and tensor.ndim:
        raise ValueError(
            f"Scores of shape {tuple(scores.shape)} are a single row, but the {name} have shape "
            f"{tuple(tensor.shape)}. Pass the scores first, with a column for each class. {_BINARY_HEAD}"
        )
    if tuple(tensor.shape) != shape:
        raise ValueError(
            f"The {name} came in shape {tuple(tensor.shape)}, but shape {tuple(scores.shape)} with the classes "
            f"on dim {dim} needs {shape}. Give one number for each row (not one-hot), or correct dim."
        )
    return tensor


def checked_labels(labels: Array, scores: Tensor, dim: int, ignore_index: int) -> Tensor:
    """Labels as int64 on the device of `scores`, each a class index or `ignore_index`."""
    given = per_row("labels", labels, scores, dim)
    indices = given.long()
    if given.is_floating_point() and (fractional := indices != given).any():
        raise ValueError(f"Label {given[fractional][0].item()} is not a class index; give whole numbers.")
    classes = scores.shape[dim]
    all_are_classes = all(0 <= extreme < classes for extreme in _extremes(indices))
    if not all_are_classes and (unknown := ((indices < 0) | (indices >= classes)) & (indices != ignore_index)).any():
        label = int(indices[unknown][0])
        raise ValueError(
            f"Label {label} is not one of the {classes} classes. Number the classes from 0 to {classes - 1}, "
            f"or pass ignore_index={label} to skip such rows."
        )
    return indices.to(scores.device)


def checked_noise(noise: Array, scores: Tensor, dim: int) -> Tensor:
    values = per_row("noise", noise, scores, dim)
    for extreme in _extremes(values):
        if not 0 <= extreme <= 1:
            raise ValueError(f"Noise {extreme} is outside [0, 1]; draw it with torch.rand.")
    return values


def checked_batch(
    scores: Array,
    labels: Array | None,
    noise: Array | None = None,
    *,
    dim: int,
    from_logits: bool,
    ignore_index: int,
    finite: bool = True,
    warns: bool = True,
) -> Batch:
    """Look at every value, and raise at the first that is wrong. Ignored rows may hold anything.

    Without `finite`, `refuse_unusable_rows` is left to the caller. With `warns`, logits that look like
    probabilities get a warning.
    """
    tensor = as_tensor("scores", scores).detach()
    class_count(tensor, dim)
    indices = None if labels is None else checked_labels(labels, tensor, dim, ignore_index)
    counted = None if indices is None else indices != ignore_index
    if noise is not None:
        noise = checked_noise(noise, tensor, dim).to(tensor.device, working_type(tensor))
    batch = Batch(tensor.movedim(dim, -1), indices, noise, None if counted is None or counted.all() else counted)
    if batch.rows.numel():
        if finite and not math.isfinite(tensor.sum()):  # a quick way to clear nearly every batch
            refuse_unusable_rows(batch)
        if not from_logits:
            _check_probabilities(batch)
        elif warns:
            _warn_of_probabilities(batch)
    return batch


def refuse_unusable_rows(batch: Batch) -> None:
    _refuse_rows(batch, ~batch.rows.amax(-1).isfinite(), _UNUSABLE)


class UnusableRowError(ValueError):
    """A row cannot be used, and it is not yet known which."""


def usable(softmax: Tensor) -> Tensor:
    """A block's softmax, or one entry of each of its rows. Softmax turns the whole of an unusable row into NaN."""
    if len(softmax) and math.isnan((softmax[:, 0] if softmax.ndim == 2 else softmax).max()):
        raise UnusableRowError(f"A row of the scores {_UNUSABLE}")
    return softmax


def refuse_negative_probabilities(scores: Tensor) -> None:
    """The cheap sign of logits passed as probabilities, for a prediction that checks nothing else."""
    if scores.numel() and (lowest := float(scores.detach().min())) < 0:
        raise ValueError(f"The scores include {lowest:g}, so they are not probabilities. {_DECLARE_LOGITS}")


def _warn_of_probabilities(batch: Batch) -> None:
    first = widened(batch.block(block_indices(batch.rows)[0]).scores[:64])  # enough to tell
    if len(first) and first.min() >= 0 and ((first.sum(-1) - 1).abs() <= SUM_TOLERANCE).all():
        warn(
            "These logits are non-negative and sum to 1. If they are probabilities, pass from_logits=False "
            "where the rule is made, or to the function that takes them."
        )


def _extremes(values: Tensor) -> list[float]:
    if values.numel() < 2:
        return [values.item()] if values.numel() else []
    return [extreme.item() for extreme in values.aminmax()]


def _check_probabilities(batch: Batch) -> None:
    def faulty(index: Index) -> Tensor:
        block = widened(block_at(batch.rows, index))
        return (block.amin(-1) < 0) | ((block.sum(-1) - 1).abs() > SUM_TOLERANCE)

    faults = torch.cat(map_blocks(faulty, batch.rows)).view(batch.rows.shape[:-1])
    _refuse_rows(batch, faults, f"is negative somewhere or does not sum to 1. {_DECLARE_LOGITS}")


def _refuse_rows(batch: Batch, faults: Tensor, complaint: str) -> None:
    faults = faults if batch.counted is None else faults & batch.counted
    if faults.any():
        where = faults.nonzero()[0].tolist() or [0]
        raise ValueError(f"In the scores, row {where[0] if len(where) == 1 else tuple(where)} {complaint}") from None
