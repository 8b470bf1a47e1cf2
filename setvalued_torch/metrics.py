"""Metrics for training loops, on torchmetrics. Each is exact over an epoch, whatever the batching.

Keyword arguments beyond those named, such as `sync_on_compute`, are those of `torchmetrics.Metric`.
"""

import functools
import math
from contextlib import closing
from typing import Any, Literal

import torch
from torch import Tensor
from torchmetrics import Metric

from setvalued_torch.checks.arguments import number, whole
from setvalued_torch.checks.inputs import Array
from setvalued_torch.evaluation.evaluation import set_outcomes
from setvalued_torch.fitting.pool import Pool
from setvalued_torch.fitting.stream import Stream
from setvalued_torch.kernels.sets import label_probabilities
from setvalued_torch.rules.average_size import AverageSize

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


class _AverageK(AverageSize):
    """The same rule, whose errors call its size k."""

    _size_arguments = ("k",)

    @property
    def k(self) -> float:
        return self.size


class AverageKAccuracy(Metric):
    """The coverage of `AverageSize(k)`, fitted on the very logits that it is measured on.

    The rows wait in a temporary file once they outgrow memory, and ranks exchange counts, not logits.

    >>> AverageKAccuracy(2)([[9.0, 0.0, 0.0], [1.0, 0.9, 0.8]], [0, 2])
    tensor(1.)
    """

    is_differentiable = False
    higher_is_better = True
    _forward_cache: Any

    def __init__(
        self, k: float, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        # Not a submodule, which would add keys to the state_dict of the user's model.
        self._new_rule = functools.partial(_AverageK, k, dim=dim, from_logits=from_logits, ignore_index=ignore_index)
        self.k = number("k", k)
        self._new_rule()  # checks the other arguments
        self._stream = Stream()

    def update(self, logits: Array, labels: Array) -> None:
        self._add(self._stream, logits, labels, Pool(self.sync_on_compute).is_shared)

    def compute(self) -> Tensor:
        return self._accuracy(self._stream, Pool(self.sync_on_compute, self.process_group))

    def forward(self, logits: Array, labels: Array) -> Tensor:
        """Add the batch to the epoch, and return the accuracy of the batch on its own."""
        self.update(logits, labels)
        pool = Pool(self.dist_sync_on_step, self.process_group)
        with closing(Stream()) as alone:
            self._add(alone, logits, labels, pool.is_shared)
            self._forward_cache = self._accuracy(alone, pool)  # where Lightning looks for a step's value
        return self._forward_cache

    def reset(self) -> None:
        super().reset()
        self._stream.close()
        self._stream = Stream()

    def _add(self, stream: Stream, logits: Array, labels: Array | None, is_shared: bool) -> None:
        with stream.deferring_errors(is_shared):
            if labels is None:
                raise ValueError("An accuracy is measured against labels; pass them too.")
            stream.add(self._new_rule()._checked(logits, labels, None, stream.count == 0), None)

    def _accuracy(self, stream: Stream, pool: Pool) -> Tensor:
        accuracy = math.nan
        with pool.failing_together():
            if pool.sum(stream.count + (stream.failure is not None)):
                rule, sample = self._new_rule(), stream.sample(pool)
                threshold = rule._threshold_from(sample)["threshold"]
                own = (label_probabilities(scores, labels, rule._bounds()) for scores, labels, _ in sample)
                accuracy = pool.sum(sum(int((values >= threshold).sum()) for values in own)) / sample.count
        return torch.tensor(accuracy, device=self.device)
