"""The metric that fits `AverageSize` on an epoch's logits. Users find it in `setvalued_torch.metrics`."""

import math
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from setvalued_torch import _version_1
from setvalued_torch._public import public_metric
from setvalued_torch.evaluation.metric_plots import PlottedMetric
from setvalued_torch.fitting.pipeline import PendingFit, Watch
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.state_buffer import STATE_VERSION
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import Batch, InputLayout, RawBatch, RowData
from setvalued_torch.inputs.named_values import Names
from setvalued_torch.inputs.plausibility import ScoreWatch
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_conformity
from setvalued_torch.rules.targets.size import MeanSize


@dataclass(frozen=True)
class _Accuracy:
    """A `Solver` that fits the threshold for a mean set size of `k`, and gives the share of true labels that pass."""

    layout: InputLayout
    k: float
    needs_labels = True
    summary = None
    calls_user = False
    strata = None

    def with_names(self, names: Names) -> Self:
        return self

    def check(self, batch: Batch) -> None:
        if self.k > (classes := batch.rows.shape[-1]):
            raise ValueError(f"k={self.k:g} exceeds the {classes} classes; lower it, or check dim.")

    def watches(self, first: Batch) -> list[Watch]:
        return [ScoreWatch(self.layout.from_logits, self.layout.ignore_index, is_training=True)]

    def solve(self, sample: Sample) -> float:
        recipe = Recipe(self.layout.from_logits)
        threshold = MeanSize(self.k).find_threshold(sample, recipe)
        own = (label_conformity(block.scores, block.beside.labels, recipe) for block in sample)
        return sample.ranks.sum(sum(int((values >= threshold).sum()) for values in own)) / sample.count


@public_metric
class AverageKAccuracy(PlottedMetric):
    """A torchmetrics metric: how often the true label is in the set, when sets hold `k` labels on average.

    It takes logits, and fits `AverageSize(k)` on the very rows that it measures. Pl@ntNet-300K ranks models in this
    way. The metric keeps the epoch's logits, in a temporary file once they outgrow memory. So `merge_state` works, but
    `persistent(True)` is refused, since they may not fit in a checkpoint.

    Args:
        k: The mean number of labels in a set.
        dim, from_logits, ignore_index: How to read the scores and labels, as for `Rule`.
        kwargs: The keywords of `torchmetrics.Metric`, such as `sync_on_compute`.

    Example:
        >>> from setvalued_torch.metrics import AverageKAccuracy
        >>> metric = AverageKAccuracy(2)
        >>> metric.update([[9.0, 0.0, 0.0], [1.0, 0.9, 0.8]], [0, 2])
        >>> metric.compute()
        tensor(1.)
    """

    is_differentiable = False
    higher_is_better = True
    plot_lower_bound, plot_upper_bound = 0.0, 1.0
    _forward_cache: Any

    def __init__(
        self, k: float, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.k = number("k", k)
        self._fit = PendingFit(_Accuracy(InputLayout(dim, from_logits, ignore_index), self.k))

    def update(self, logits: Array, labels: Array) -> None:
        self._fit.add(RawBatch(logits, RowData(labels)), defers_errors=Ranks(self.sync_on_compute).is_shared)

    def compute(self) -> Tensor:
        return self._accuracy(self._fit, Ranks(self.sync_on_compute, self.process_group))

    def forward(self, logits: Array, labels: Array) -> Tensor:
        """Add the batch to the epoch, and return the accuracy of the batch on its own."""
        self.update(logits, labels)
        ranks = Ranks(self.dist_sync_on_step, self.process_group)
        with closing(PendingFit(self._fit.solver)) as alone:
            alone.add(RawBatch(logits, RowData(labels)), defers_errors=ranks.is_shared)
            self._forward_cache = self._accuracy(alone, ranks)  # where Lightning looks for a step's value
        return self._forward_cache

    def reset(self) -> None:
        super().reset()
        self._fit.close()
        self._fit = PendingFit(self._fit.solver)

    def persistent(self, mode: bool = False) -> None:
        if mode:
            raise ValueError(
                "AverageKAccuracy holds an epoch's logits, which may outgrow memory, so they cannot go in a "
                "state_dict. Checkpoint between epochs, or pickle the metric."
            )

    def merge_state(self, incoming_state: Any) -> None:
        """Add the rows of another `AverageKAccuracy` with the same arguments."""
        theirs = incoming_state.__getstate__()["stored"] if isinstance(incoming_state, AverageKAccuracy) else None
        if theirs is None or theirs["arguments"] != self._arguments():
            raise ValueError("AverageKAccuracy holds whole rows, so it merges only with one of the same arguments.")
        self._fit.resume(theirs["fit"])
        self._computed, self._update_count = None, self._update_count + incoming_state.update_count

    def __getstate__(self) -> dict[str, Any]:
        plain = {name: value for name, value in super().__getstate__().items() if name != "_fit"}
        return plain | {"stored": {"version": STATE_VERSION, "arguments": self._arguments(), "fit": self._fit.saved()}}

    def __setstate__(self, plain: dict[str, Any]) -> None:
        plain = dict(plain)
        stored = plain.pop("stored", None) or _version_1.pickled_average_k(plain)
        super().__setstate__(plain)
        layout = InputLayout(**{name: value for name, value in stored["arguments"].items() if name != "k"})
        self._fit = PendingFit(_Accuracy(layout, self.k)).resume(stored["fit"])

    def _arguments(self) -> dict[str, Any]:
        return {"k": self.k, **self._fit.solver.layout.keywords()}

    def _accuracy(self, fit: PendingFit[float], ranks: Ranks) -> Tensor:
        accuracy = math.nan
        with ranks.failing_together():
            if ranks.sum(fit.count + (fit.failure is not None)):
                accuracy = fit.solve(ranks)
        return torch.tensor(accuracy, device=self.device)
