"""How good given sets are, overall and for whom."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from setvalued_torch.checks.arguments import number
from setvalued_torch.checks.inputs import Array, as_tensor, checked_labels, class_count
from setvalued_torch.kernels.arithmetic import at_label
from setvalued_torch.kernels.blocks import block_at, block_indices


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Counts of rows, and the figures that follow from them. Tensors are on the CPU.

    A class with no rows, or a size that no set has, is NaN in a tensor and left out of a summary.
    """

    class_count: Tensor
    """The rows of each true class."""
    size_counts: Tensor
    """How many sets have 0, 1, ..., L labels."""
    target_error: float | None
    _class_hits: Tensor
    _class_labels: Tensor
    _size_hits: Tensor

    @property
    def count(self) -> int:
        return int(self.class_count.sum())

    @property
    def coverage(self) -> float:
        """The share of rows whose set holds the true label."""
        return int(self._class_hits.sum()) / self.count

    @property
    def error(self) -> float:
        return (self.count - int(self._class_hits.sum())) / self.count

    @property
    def mean_size(self) -> float:
        return int(self._class_labels.sum()) / self.count

    @property
    def empty_share(self) -> float:
        return int(self.size_counts[0]) / self.count

    @property
    def class_error(self) -> Tensor:
        return (self.class_count - self._class_hits).double() / self.class_count

    @property
    def class_size(self) -> Tensor:
        return self._class_labels.double() / self.class_count

    @property
    def worst_class_coverage(self) -> float:
        return float(self._class_coverage().min())

    @property
    def mean_class_coverage(self) -> float:
        return float(self._class_coverage().mean())

    @property
    def coverage_gap(self) -> float:
        """The mean over classes of |coverage − target|. Without `target_error`, the target is `coverage`."""
        target = self.coverage if self.target_error is None else 1 - self.target_error
        return float((self._class_coverage() - target).abs().mean())

    @property
    def coverage_by_size(self) -> Tensor:
        """The coverage among the sets of 0, 1, ..., L labels."""
        return self._size_hits.double() / self.size_counts

    def f_beta(self, beta: float = 1.0) -> float:
        """(1 + β²) · coverage / (β² + mean size)."""
        weight = number("beta", beta) ** 2
        return (1 + weight) * self.coverage / (weight + self.mean_size)

    def error_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Wilson's interval for the error of these sets on new rows. It takes the rows to be independent."""
        z = NormalDist().inv_cdf((1 + number("confidence", confidence, below=1)) / 2)
        rows, error = self.count, self.error
        centre = rows * error + z * z / 2
        reach = z * math.sqrt(rows * error * (1 - error) + z * z / 4)
        low, high = (centre - reach) / (rows + z * z), (centre + reach) / (rows + z * z)
        return max(0.0, min(low, error)), min(1.0, max(high, error))

    def __repr__(self) -> str:
        low, high = self.error_interval()
        worst = int(self.class_error.nan_to_num(-1).argmax())
        gap_from = "overall coverage" if self.target_error is None else f"{1 - self.target_error:g}"
        lines = [
            f"{self.count:,} rows, {int((self.class_count > 0).sum()):,} of {len(self.class_count):,} classes",
            f"error           {self.error:.4f}  (95 % interval {low:.4f} to {high:.4f})",
            f"coverage        {self.coverage:.4f}",
            f"mean size       {self.mean_size:.4f}",
            f"empty sets      {self.empty_share:.4f}",
            f"F1              {self.f_beta():.4f}",
            f"class coverage  worst {self.worst_class_coverage:.4f} (class {worst}), mean "
            f"{self.mean_class_coverage:.4f}, mean gap from {gap_from} {self.coverage_gap:.4f}",
            "size             share  coverage",
        ]
        return "\n".join(lines + self._size_lines())

    def _class_coverage(self) -> Tensor:
        return (self._class_hits.double() / self.class_count)[self.class_count > 0]

    def _size_lines(self) -> list[str]:
        """One line for each band of sizes: 0, 1, 2, 3-4, 5-8 and so on."""
        lines, first = [], 0
        while first < len(self.size_counts):
            last = min(max(first, 2 * first - 2), len(self.size_counts) - 1)
            rows, hits = (int(counts[first : last + 1].sum()) for counts in (self.size_counts, self._size_hits))
            band = str(first) if first == last else f"{first}-{last}"
            if rows:
                lines.append(f"{band:<16}{rows / self.count:.4f}    {hits / rows:.4f}")
            first = last + 1
        return lines


def evaluate(
    sets: Array, labels: Array, *, target_error: float | None = None, dim: int = -1, ignore_index: int = -100
) -> Evaluation:
    """Measure a mask of sets against the true labels. `target_error` is what `coverage_gap` is taken from.

    >>> result = evaluate([[True, False], [True, True], [False, True], [True, False]], [0, 1, 0, 0])
    >>> result.error, result.mean_size
    (0.25, 1.25)
    """
    if target_error is not None:
        target_error = number("target_error", target_error, zero=True, below=1)
    indices, hits, sizes, classes = set_outcomes(sets, labels, dim, ignore_index)
    if len(indices) == 0:
        raise ValueError("There are no rows to evaluate; give at least one whose label is not ignore_index.")
    indices, hits, sizes = indices.cpu(), hits.cpu(), sizes.cpu()
    return Evaluation(
        class_count=indices.bincount(minlength=classes),
        size_counts=sizes.bincount(minlength=classes + 1),
        target_error=target_error,
        _class_hits=indices[hits].bincount(minlength=classes),
        _class_labels=sizes.new_zeros(classes).index_add_(0, indices, sizes),
        _size_hits=sizes[hits].bincount(minlength=classes + 1),
    )


def set_outcomes(sets: Array, labels: Array, dim: int, ignore_index: int) -> tuple[Tensor, Tensor, Tensor, int]:
    """For each row that counts: its label, whether its set holds it, and that set's size. Then the classes."""
    mask = as_tensor("sets", sets)
    if mask.dtype != torch.bool:
        raise ValueError(f"The sets are {mask.dtype}; pass the bool mask that a rule returns, not scores.")
    classes = class_count(mask.view(torch.uint8), dim)
    indices = checked_labels(labels, mask, dim, ignore_index)
    rows, counted = mask.movedim(dim, -1), indices != ignore_index
    hits = at_label(rows, indices.where(counted, 0)).squeeze(-1)
    # By blocks, since summing a mask first widens all of it to int64.
    sizes = [block_at(rows, index).sum(-1) for index in block_indices(rows)]
    return (
        indices[counted],
        hits[counted],
        torch.cat([indices.new_empty(0), *sizes])[counted.reshape(-1)],
        classes,
    )
