"""How good given sets are, overall and for whom."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.evaluation.interval import wilson_interval
from setvalued_torch.evaluation.outcomes import set_outcomes, totals_by
from setvalued_torch.evaluation.plots import plot_evaluation
from setvalued_torch.evaluation.report import as_html, as_text
from setvalued_torch.evaluation.strata import numbered_strata
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.class_names import ClassNames

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICKLE_VERSION = 2  # version 1 has no strata, and does not state its number


@public
@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Counts of rows, and the figures that follow from them. Tensors are on the CPU.

    A class or a stratum with no rows, or a size that no set has, is NaN in a tensor and left out of a summary.
    Where no strata were given, the members about them are None.
    """

    class_count: Tensor
    """The rows of each true class."""
    size_counts: Tensor
    """How many sets have 0, 1, ..., L labels."""
    target_error: float | None
    _class_hits: Tensor
    _class_labels: Tensor
    _size_hits: Tensor
    stratum_names: list[Any] | None = None
    """What each place in the tensors by stratum stands for: 0, 1, 2 and so on, or the names in sorted order."""
    stratum_count: Tensor | None = None
    _stratum_hits: Tensor | None = None
    _stratum_labels: Tensor | None = None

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
    def stratum_error(self) -> Tensor | None:
        if self.stratum_count is None or self._stratum_hits is None:
            return None
        return (self.stratum_count - self._stratum_hits).double() / self.stratum_count

    @property
    def stratum_size(self) -> Tensor | None:
        if self.stratum_count is None or self._stratum_labels is None:
            return None
        return self._stratum_labels.double() / self.stratum_count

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
        return wilson_interval(self.error, self.count, number("confidence", confidence, below=1))

    def plot(self, class_names: ClassNames | None = None) -> "Figure":
        """Draw the set sizes, and the error by size, by class and by stratum, in a new pyplot figure."""
        return plot_evaluation(self, class_names)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("version", 1)) > PICKLE_VERSION:
            raise ValueError(f"This Evaluation was pickled in format version {version}; upgrade setvalued_torch.")
        # torch.load's map_location moves every tensor, and some accelerators have no float64.
        vars(self).update({name: value.cpu() if isinstance(value, Tensor) else value for name, value in state.items()})

    def _class_coverage(self) -> Tensor:
        return (self._class_hits.double() / self.class_count)[self.class_count > 0]


def evaluate(
    sets: Array,
    labels: Array,
    *,
    strata: Array | None = None,
    target_error: float | None = None,
    dim: int = -1,
    ignore_index: int = -100,
) -> Evaluation:
    """Measure a mask of sets against the true labels. `target_error` is what `coverage_gap` is taken from.

    `strata` are numbers from 0, or names: one for each row, or one for each example of the first dimension.

    >>> sets, labels = [[True, False], [True, True], [False, True], [True, False]], [0, 1, 0, 0]
    >>> result = evaluate(sets, labels, strata=["ward", "ward", "home", "home"])
    >>> result.error, result.mean_size
    (0.25, 1.25)
    >>> result.stratum_names, result.stratum_error.tolist()
    (['home', 'ward'], [0.5, 0.0])
    """
    if target_error is not None:
        target_error = number("target_error", target_error, zero=True, below=1)
    outcomes = set_outcomes(sets, labels, dim, ignore_index)
    if len(outcomes.labels) == 0:
        raise ValueError("There are no rows to evaluate; give at least one whose label is not ignore_index.")
    class_count, class_hits, class_labels = totals_by(outcomes.labels.cpu(), outcomes.classes, outcomes)
    size_counts, size_hits, _ = totals_by(outcomes.sizes.cpu(), outcomes.classes + 1, outcomes)
    result = Evaluation(class_count, size_counts, target_error, class_hits, class_labels, size_hits)
    if strata is None:
        return result
    indices, names = numbered_strata(strata, outcomes.counted)
    count, hits, given = totals_by(indices, len(names), outcomes)
    return replace(result, stratum_names=list(names), stratum_count=count, _stratum_hits=hits, _stratum_labels=given)
