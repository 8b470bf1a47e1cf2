"""Metrics for training loops, on torchmetrics. Each is exact over an epoch, whatever the batching.

Keyword arguments beyond those named, such as `sync_on_compute`, are those of `torchmetrics.Metric`.
"""

import zlib
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from setvalued_torch._version_1 import _AverageK as _AverageK  # the first release's pickles name it here
from setvalued_torch.evaluation.metric_plots import PlottedMetric, plot_by_group
from setvalued_torch.evaluation.multilabel import Shares, label_outcomes, sets_and_truth
from setvalued_torch.evaluation.outcomes import GroupTotals, set_outcomes, totals_by
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.evaluation.strata import numbered_strata
from setvalued_torch.inputs.arguments import whole
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.wrapper.average_k import AverageKAccuracy

__all__ = ["AnsweredError", "AnsweredShare", "AverageKAccuracy", "FalseShare", "SetCoverage", "SetError", "SetSize"]

AVERAGES = ("micro", "macro", "worst", "none")
_STEPS_IN_ONE = 2**24


class _MeanOverSets(PlottedMetric):
    """Counts rows, hits and set sizes: in all, by class or by stratum.

    Subclasses that keep the same counts are updated once for all of them in a `MetricCollection`.
    """

    is_differentiable = False
    full_state_update = False
    _counts_answers = _needs_multilabel = False
    rows: Tensor
    hits: Tensor
    labels_given: Tensor
    # Older pickles lack these.
    multilabel = False
    unit: str | None = None
    num_strata: int | None = None
    stratum_names: list[str] | None = None

    def __init__(
        self,
        num_classes: int | None = None,
        average: Literal["micro", "macro", "worst", "none"] = "micro",
        *,
        num_strata: int | None = None,
        stratum_names: Sequence[str] | None = None,
        dim: int = -1,
        ignore_index: int = -100,
        multilabel: bool = False,
        unit: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        layout = InputLayout(dim, True, ignore_index, unit, multilabel or self._needs_multilabel)
        self.dim, self.ignore_index, self.unit, self.multilabel = (
            layout.dim,
            layout.ignore_index,
            unit,
            layout.multilabel,
        )
        if (self.multilabel and self._counts_answers) or (unit and not self.multilabel):
            raise ValueError(
                "Only a metric of sets of several true labels takes multilabel=True, and unit only with that."
            )
        self.num_classes = None if num_classes is None else whole("num_classes", num_classes, layout.fewest_classes)
        self.num_strata, self.stratum_names = _checked_strata(num_strata, stratum_names)
        if self.num_classes and self.num_strata:
            raise ValueError("A metric counts by class or by stratum; leave out num_classes, or make two metrics.")
        if average not in AVERAGES:
            raise ValueError(f"average={average!r} is unknown; choose one of {', '.join(map(repr, AVERAGES))}.")
        if average != "micro" and not (self.num_classes or self.num_strata):
            raise ValueError(f"average={average!r} is over classes or strata; pass num_classes or num_strata too.")
        self.average = average
        # A MetricCollection merges metrics whose states are equal after one batch, and some releases compare only
        # the first state. So the first state holds the arguments, which keeps differently configured metrics apart.
        reading = [self.dim, self.ignore_index, self.num_classes or 0]
        if self._counts_answers:
            reading.append(1)
        if self.multilabel:  # Each of these metrics has counts of its own.
            reading += zlib.crc32(repr((type(self).__name__, unit, average == "micro")).encode()).to_bytes(4)
        if self.num_strata:
            reading += zlib.crc32(repr((self.num_strata, self.stratum_names)).encode()).to_bytes(4)
        self.add_state("reading", torch.tensor(reading), dist_reduce_fx="max")
        counters = self.num_classes or self.num_strata or 1
        for name in ("rows", "hits", "labels_given"):
            self.add_state(name, torch.zeros(counters, dtype=torch.int64), dist_reduce_fx="sum")

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Any = None) -> tuple[Any, Any]:
        """Draw the metric, and return the matplotlib figure and axes.

        Args:
            val: One result, or a list of results over time. By default it is that of `compute()`.
            ax: The axes to draw on. By default there is a new figure.
        """
        if self.average != "none":
            return super().plot(val, ax)
        names = self.stratum_names or index_strings(len(self.rows))
        return plot_by_group(
            self, self.compute() if val is None else val, ax, "stratum" if self.num_strata else "class", names
        )

    def update(self, sets: Array | Prediction, labels: Array, strata: Array | None = None) -> None:
        """Count a batch of sets.

        Args:
            sets, labels: A bool mask or a `Prediction`, and the true class of each row.
            strata: The group of each row. A metric that does not count by stratum ignores it, so that a
                `MetricCollection` can mix the two kinds.
        """
        if self.num_strata and strata is None:
            raise ValueError("This metric counts by stratum; pass strata= with each batch.")
        count = self._count_labels if self.multilabel else self._count_rows
        rows, hits, sizes = (each.to(self.device) for each in count(sets, labels, strata))
        self.rows, self.hits, self.labels_given = self.rows + rows, self.hits + hits, self.labels_given + sizes

    def _count_rows(self, sets: Array | Prediction, labels: Array, strata: Any) -> GroupTotals:
        outcomes = set_outcomes(sets, labels, self.dim, self.ignore_index)
        outcomes = outcomes.of_answers() if self._counts_answers else outcomes
        self._check_classes(outcomes.classes)
        if self.num_classes and isinstance(sets, Prediction) and (outcomes.labels == self.num_classes).any():
            raise ValueError("A label names a class that has no entry in this metric; leave out num_classes.")
        group_of_row = outcomes.labels if self.num_classes else torch.zeros_like(outcomes.labels)
        if self.num_strata:
            group_of_row, _ = numbered_strata(strata, outcomes.counted, self.stratum_names or range(self.num_strata))
        return totals_by(group_of_row.to(self.device), len(self.rows), outcomes.hits, outcomes.sizes)

    def _count_labels(self, sets: Array | Prediction, labels: Array, strata: Any) -> GroupTotals:
        mask, truth = sets_and_truth(sets, labels, InputLayout(self.dim, True, self.ignore_index, self.unit, True))
        self._check_classes(mask.shape[-1])
        outcomes, is_by_label = label_outcomes(mask, truth, self.unit), self.num_classes and self.average != "micro"
        shares = outcomes.by_label if is_by_label else outcomes.by_input.total()
        if self.num_strata:
            shares, _ = outcomes.by_stratum(strata, self.stratum_names or range(self.num_strata))
        # Shares are kept as integers, which add up alike in any order and on any device.
        return GroupTotals(
            *((each * _STEPS_IN_ONE).round().long() for each in self._of_shares(shares, bool(is_by_label)))
        )

    def _of_shares(self, shares: Shares, is_by_label: bool) -> tuple[Tensor, Tensor, Tensor]:
        """With several true labels: what stands for the rows, the hits and the sizes."""
        return shares.with_true, shares.with_true - shares.missed_share, shares.sizes

    def _check_classes(self, classes: int) -> None:
        if self.num_classes not in (None, classes):
            raise ValueError(f"The sets have {classes} classes, not num_classes={self.num_classes}; check it, and dim.")

    def compute(self) -> Tensor:
        totals = GroupTotals(self.rows.cpu(), self.hits.cpu(), self.labels_given.cpu())  # some devices lack float64
        by_group = self._mean(totals)
        seen = by_group[~by_group.isnan()]
        if self.average == "none":
            result = by_group
        elif self.average == "micro" or len(seen) == 0:
            result = self._mean(totals.overall())
        elif self.average == "macro":
            result = seen.mean()
        else:
            result = seen.min() if self.higher_is_better else seen.max()
        return result.float().to(self.device)

    def _mean(self, totals: GroupTotals) -> Tensor:
        raise NotImplementedError


def _checked_strata(count: int | None, names: Sequence[str] | None) -> tuple[int | None, list[str] | None]:
    if names is None:
        return None if count is None else whole("num_strata", count, 1), None
    listed = [] if isinstance(names, str) else [str(name) for name in names]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"stratum_names={names!r} is not allowed; give a list with each stratum's name once.")
    if count not in (None, len(listed)):
        raise ValueError(f"There are {len(listed)} stratum_names for num_strata={count}; leave out num_strata.")
    return len(listed), listed


class SetCoverage(_MeanOverSets):
    """A torchmetrics metric: the share of sets that hold the true label.

    It is exact over an epoch, whatever the batches, and `compute` pools all processes. Without rows it is NaN.

    Args:
        num_classes: The number of classes, to count each true class separately.
        average: `"micro"` for the mean over rows, `"macro"` for the mean over the classes or strata that occur,
            `"worst"` for the worst of those, or `"none"` for a tensor of all. The last three need `num_classes`,
            `num_strata` or `stratum_names`.
        num_strata, stratum_names: The number or the names of your own groups, such as sites, to count by these in
            place of classes. Each `update` then needs `strata`.
        dim, ignore_index, multilabel: How to read the sets and labels, as for `Rule`. With `multilabel`, the
            figures are those of `MultilabelEvaluation`, and a class's size is the share of sets that hold it.
        unit: As for `evaluate`.
        kwargs: The keywords of `torchmetrics.Metric`, such as `sync_on_compute`.

    Methods:
        update, plot

    Example:
        >>> from setvalued_torch.metrics import SetCoverage
        >>> metric = SetCoverage()
        >>> metric.update([[True, False], [True, False]], [0, 1])
        >>> metric.compute()
        tensor(0.5000)
    """

    higher_is_better = True

    def _mean(self, totals: GroupTotals) -> Tensor:
        return totals.coverage


class SetError(_MeanOverSets):
    """A torchmetrics metric: the share of sets that miss the true label. It is used as `SetCoverage` is.

    Args:
        num_classes, average, num_strata, stratum_names, dim, ignore_index, multilabel, unit, kwargs: As for
            `SetCoverage`.

    Example:
        >>> from setvalued_torch.metrics import SetError
        >>> SetError(2, "none")([[True, False], [True, False]], [0, 1])
        tensor([0., 1.])
        >>> by_language = SetError(average="none", stratum_names=["fr", "en"])
        >>> by_language([[True, False]] * 3, [0, 1, 1], strata=["en", "en", "fr"])
        tensor([1.0000, 0.5000])
    """

    higher_is_better = False

    def _mean(self, totals: GroupTotals) -> Tensor:
        return totals.error


class SetSize(_MeanOverSets):
    """A torchmetrics metric: the mean number of labels in a set. It is used as `SetCoverage` is.

    Args:
        num_classes, average, num_strata, stratum_names, dim, ignore_index, multilabel, unit, kwargs: As for
            `SetCoverage`.

    Example:
        >>> from setvalued_torch.metrics import SetSize
        >>> SetSize()([[True, True], [True, False]], [0, 1])
        tensor(1.5000)
    """

    higher_is_better = False
    plot_lower_bound = plot_upper_bound = None  # torchmetrics would call a size of 0 optimal

    def _of_shares(self, shares: Shares, is_by_label: bool) -> tuple[Tensor, Tensor, Tensor]:
        return shares.rows, shares.rows, shares.sizes

    def _mean(self, totals: GroupTotals) -> Tensor:
        return totals.mean_size


class AnsweredShare(_MeanOverSets):
    """A torchmetrics metric: the share of sets that hold exactly one label. It is used as `SetCoverage` is.

    Args:
        num_classes, average, num_strata, stratum_names, dim, ignore_index, multilabel, unit, kwargs: As for
            `SetCoverage`.

    Example:
        >>> from setvalued_torch.metrics import AnsweredShare
        >>> AnsweredShare()([[True, True], [True, False], [False, False], [False, True]], [0, 0, 0, 0])
        tensor(0.5000)
    """

    higher_is_better = _counts_answers = True

    def _mean(self, totals: GroupTotals) -> Tensor:
        return totals.mean_size


class AnsweredError(_MeanOverSets):
    """A torchmetrics metric: among the sets of exactly one label, the share in which it is wrong.

    It is NaN where there are no such sets, and is used as `SetCoverage` is.

    Args:
        num_classes, average, num_strata, stratum_names, dim, ignore_index, multilabel, unit, kwargs: As for
            `SetCoverage`.

    Example:
        >>> from setvalued_torch.metrics import AnsweredError
        >>> AnsweredError()([[True, True], [True, False], [False, False], [False, True]], [0, 0, 0, 0])
        tensor(0.5000)
    """

    higher_is_better, _counts_answers = False, True

    def _mean(self, totals: GroupTotals) -> Tensor:
        return totals.false_share


class FalseShare(_MeanOverSets):
    """A torchmetrics metric for inputs with several true labels: the mean share of a set's labels that is false.

    An empty set counts as 0. For one class, it is the share of the times that it was given in which it was false.
    It is used as `SetCoverage` is, and needs no `multilabel=True`.

    Args:
        num_classes, average, num_strata, stratum_names, dim, ignore_index, multilabel, unit, kwargs: As for
            `SetCoverage`.

    Example:
        >>> from setvalued_torch.metrics import FalseShare
        >>> FalseShare()([[True, True, False], [False, False, False]], [[1, 0, 0], [0, 1, 1]])
        tensor(0.2500)
    """

    higher_is_better, _needs_multilabel = False, True

    def _of_shares(self, shares: Shares, is_by_label: bool) -> tuple[Tensor, Tensor, Tensor]:
        count, false = (shares.given, shares.false) if is_by_label else (shares.inputs, shares.false_share)
        return count, count - false, shares.sizes

    def _mean(self, totals: GroupTotals) -> Tensor:
        return totals.error
