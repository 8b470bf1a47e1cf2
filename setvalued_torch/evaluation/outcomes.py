"""Count misses and set sizes: for each row, and for any grouping of the rows, such as by class or by stratum."""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.inputs.arrays import NEW_CLASS, Array, as_mask, checked_labels
from setvalued_torch.inputs.sample_weights import checked_weights, effective_rows
from setvalued_torch.kernels.arithmetic import at_label
from setvalued_torch.kernels.blocks import true_counts


class Outcomes(NamedTuple):
    """For each row that is not ignored: its true label, whether its set holds that label, and the set's size."""

    labels: Tensor
    """The labels of classes that the classifier lacks are all the number `classes`."""
    hits: Tensor
    sizes: Tensor
    classes: int
    counted: Tensor
    """Which rows are not ignored, in the shape in which the labels were given."""
    mask: Tensor
    """All the sets, with the classes last."""

    def of_answers(self) -> "Outcomes":
        """With hits and sizes as if every set were empty that has more than one label."""
        is_single = self.sizes == 1
        return self._replace(hits=self.hits & is_single, sizes=is_single.long())


class Group(NamedTuple):
    """The figures of one group that has rows."""

    name: str
    rows: int
    error: float
    mean_size: float


class GroupTotals(NamedTuple):
    """For each group: its rows, how many of their sets hold the true label, and the sum of their set sizes.

    The means are float64, and NaN for a group with no rows.
    """

    rows: Tensor
    hits: Tensor
    sizes: Tensor

    @property
    def error(self) -> Tensor:
        return (self.rows - self.hits).double() / self.rows

    @property
    def coverage(self) -> Tensor:
        return self.hits.double() / self.rows

    @property
    def mean_size(self) -> Tensor:
        return self.sizes.double() / self.rows

    @property
    def false_share(self) -> Tensor:
        """The share of all the labels given that are not true."""
        return (self.sizes - self.hits).double() / self.sizes

    def overall(self) -> "GroupTotals":
        """All the groups as one."""
        return GroupTotals(*(total.sum(0) for total in self))

    def without_empty(self) -> "GroupTotals":
        return GroupTotals(*(total[self.rows.view(-1) > 0] for total in self))

    def named(self, names: Iterable[object]) -> list[Group]:
        """The groups that have rows. `names` has an entry for every group, empty ones too."""
        columns = zip(names, self.rows.tolist(), self.error.tolist(), self.mean_size.tolist(), strict=True)
        return [Group(str(name), max(1, round(rows)), error, size) for name, rows, error, size in columns if rows]


def set_outcomes(
    sets: Array | Prediction, labels: Array, dim: int, ignore_index: int, fewest_classes: int = 2
) -> Outcomes:
    """A `Prediction` knows its own `dim`, its padding and the names of its classes."""
    real = None
    if isinstance(sets, Prediction):
        if sets.is_multilabel:
            raise ValueError("These sets are for several true labels a row; pass multilabel=True here too.")
        labels, dim, real = sets.columns_of(labels, ignore_index), sets.dim, sets.real
        sets = sets.sets
    mask = as_mask(sets, dim, fewest_classes)
    classes = mask.shape[dim]
    indices = checked_labels(labels, mask, dim, ignore_index)
    rows, counted = mask.movedim(dim, -1), indices != ignore_index
    counted = counted if real is None else counted & real.to(counted.device)
    is_class = counted & (indices != NEW_CLASS)
    hits = at_label(rows, indices.where(is_class, 0)).squeeze(-1) & is_class
    indices = indices.where(is_class, classes)
    return Outcomes(indices[counted], hits[counted], true_counts(rows)[counted], classes, counted, rows)


def weights_of(outcomes: Outcomes, sample_weight: Array) -> Tensor:
    """Those of the rows that count, scaled to a mean of 1."""
    weights = checked_weights(sample_weight, outcomes.mask, -1, outcomes.counted)[outcomes.counted.cpu()]
    effective_rows(weights.numpy())  # It refuses weights that are all 0.
    return weights / weights.mean()


def totals_by(groups: Tensor, count: int, hits: Tensor, sizes: Tensor, weights: Tensor | None = None) -> GroupTotals:
    """Add up the rows by their group's number, from 0 to `count` − 1, on the device of `groups`.

    `hits` and `sizes` may have a column for each of several rules. The totals then have the same columns.
    With `weights`, they are weighted sums on the host.
    """

    def total(values: Tensor) -> Tensor:
        if weights is not None:
            return torch.bincount(groups.cpu(), weights * values.cpu(), count)
        return groups.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values.to(groups))

    rows = total(torch.ones_like(groups))
    return GroupTotals(rows if hits.ndim == 1 else rows[:, None], total(hits), total(sizes))


def wilson_interval(error: float, rows: float, confidence: float = 0.95) -> tuple[float, float]:
    """Where the true error lies, given the one measured on so many rows. It takes the rows to be independent."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    centre = rows * error + z * z / 2
    reach = z * math.sqrt(rows * error * (1 - error) + z * z / 4)
    low, high = (centre - reach) / (rows + z * z), (centre + reach) / (rows + z * z)
    return max(0.0, min(low, error)), min(1.0, max(high, error))
