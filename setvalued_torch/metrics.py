"""Metrics for training loops, on torchmetrics. Each is exact over an epoch, whatever the batching.

Keyword arguments beyond those named, such as `sync_on_compute`, are those of `torchmetrics.Metric`.
"""

from typing import Any, Literal

import torch
from torch import Tensor
from torchmetrics import Metric

from setvalued_torch.checks.arguments import whole
from setvalued_torch.checks.inputs import Array
from setvalued_torch.evaluation.evaluation import set_outcomes
from setvalued_torch.wrapper.average_k import AverageKAccuracy
from setvalued_torch.wrapper.average_k import _AverageK as _AverageK  # the first release's pickles name it here

__all__ = ["AverageKAccuracy", "SetCoverage", "SetError", "SetSize"]

AVERAGES = ("micro", "macro", "worst", "none")


class _MeanOverSets(Metric):
    """Three integer counters, or three for each class. Its subclasses share them in a `MetricCollection`."""

    is_differentiable = False
    full_state_update = False
    rows: Tensor
    hits: Tensor
    labels_given: Tensor

    def __init__(
        self,
        num_classes: int | None = None,
        average: Literal["micro", "macro", "worst", "none"] = "micro",
        *,
        dim: int = -1,
        ignore_index: int = -100,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if average not in AVERAGES:
            raise ValueError(f"average={average!r} is unknown; choose one of {', '.join(map(repr, AVERAGES))}.")
        if average != "micro" and num_classes is None:
            raise ValueError(f"average={average!r} keeps a count for each class; pass num_classes too.")
        self.num_classes = None if num_classes is None else whole("num_classes", num_classes, 2)
        self.average, self.dim, self.ignore_index = average, whole("dim", dim), whole("ignore_index", ignore_index)
        # A MetricCollection merges metrics whose states are equal after one batch, and some releases look at the
        # first state alone. This one keeps unlike metrics apart.
        self.add_state("reading", torch.tensor([dim, ignore_index, num_classes or 0]), dist_reduce_fx="max")
        for name in ("rows", "hits", "labels_given"):
            self.add_state(name, torch.zeros(self.num_classes or 1, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, sets: Array, labels: Array) -> None:
        indices, hits, sizes, classes = set_outcomes(sets, labels, self.dim, self.ignore_index)
        if self.num_classes not in (None, classes):
            raise ValueError(f"The sets have {classes} classes, not num_classes={self.num_classes}; check it, and dim.")
        counter = (indices if self.num_classes else torch.zeros_like(indices)).to(self.device)
        self.rows = self.rows.index_add(0, counter, torch.ones_like(counter))
        self.hits = self.hits.index_add(0, counter, hits.to(self.rows))
        self.labels_given = self.labels_given.index_add(0, counter, sizes.to(self.rows))

    def compute(self) -> Tensor:
        totals, rows = self._totals().cpu().double(), self.rows.cpu()
        by_class = totals / rows
        seen = by_class[rows > 0]
        if self.average == "none":
            result = by_class
        elif self.average == "micro" or len(seen) == 0:
            result = totals.sum() / rows.sum()
        elif self.average == "macro":
            result = seen.mean()
        else:
            result = seen.min() if self.higher_is_better else seen.max()
        return result.float().to(self.device)

    def _totals(self) -> Tensor:
        raise NotImplementedError


class SetCoverage(_MeanOverSets):
    """The share of rows whose set holds the true label.

    `average` is over rows (`"micro"`), over the classes that occur (`"macro"`), the worst of those classes
    (`"worst"`), or `"none"` for a tensor by class. All but the first need `num_classes`.

    >>> SetCoverage()([[True, False], [True, False]], [0, 1])
    tensor(0.5000)
    """

    higher_is_better = True

    def _totals(self) -> Tensor:
        return self.hits


class SetError(_MeanOverSets):
    """The share of rows whose set lacks the true label. The arguments are those of `SetCoverage`.

    >>> SetError(2, "none")([[True, False], [True, False]], [0, 1])
    tensor([0., 1.])
    """

    higher_is_better = False

    def _totals(self) -> Tensor:
        return self.rows - self.hits


class SetSize(_MeanOverSets):
    """The mean number of labels in a set. The arguments are those of `SetCoverage`.

    >>> SetSize()([[True, True], [True, False]], [0, 1])
    tensor(1.5000)
    """

    higher_is_better = False

    def _totals(self) -> Tensor:
        return self.labels_given
