"""The metric that fits `AverageSize` on an epoch's logits. Users find it in `setvalued_torch.metrics`."""

import functools
import math
from contextlib import closing
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from setvalued_torch.checks.arguments import number
from setvalued_torch.checks.inputs import Array
from setvalued_torch.fitting.pool import Pool
from setvalued_torch.fitting.stream import Stream
from setvalued_torch.kernels.sets import label_probabilities
from setvalued_torch.rules.average_size import AverageSize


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
