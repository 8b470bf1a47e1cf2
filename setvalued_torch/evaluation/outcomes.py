"""What became of each row: whether its set holds the true label, and how large that set is."""

from typing import NamedTuple

import torch
from torch import Tensor

from setvalued_torch.inputs.arrays import Array, as_tensor, checked_labels, class_count
from setvalued_torch.kernels.arithmetic import at_label
from setvalued_torch.kernels.blocks import block_at, block_indices


class Outcomes(NamedTuple):
    """The first three have an entry for each row that counts."""

    labels: Tensor
    hits: Tensor
    sizes: Tensor
    classes: int
    counted: Tensor
    """Which rows count, in the shape of the labels."""


def set_outcomes(sets: Array, labels: Array, dim: int, ignore_index: int) -> Outcomes:
    mask = as_tensor("sets", sets)
    if mask.dtype != torch.bool:
        raise ValueError(f"The sets are {mask.dtype}; pass the bool mask that a rule returns, not scores.")
    classes = class_count(mask.view(torch.uint8), dim)
    indices = checked_labels(labels, mask, dim, ignore_index)
    rows, counted = mask.movedim(dim, -1), indices != ignore_index
    hits = at_label(rows, indices.where(counted, 0)).squeeze(-1)
    # By blocks, since summing a mask first widens all of it to int64.
    sizes = torch.cat([indices.new_empty(0), *(block_at(rows, index).sum(-1) for index in block_indices(rows))])
    return Outcomes(indices[counted], hits[counted], sizes[counted.reshape(-1)], classes, counted)


def totals_by(groups: Tensor, count: int, outcomes: Outcomes) -> tuple[Tensor, Tensor, Tensor]:
    """For each of `count` groups: its rows, those of them that are covered, and the labels in their sets."""

    def total(values: Tensor) -> Tensor:
        return groups.new_zeros(count).index_add_(0, groups, values.to(groups))

    return total(torch.ones_like(groups)), total(outcomes.hits), total(outcomes.sizes)
