"""`evaluate` and its result: the error and the size of given sets, overall and by class, stratum and set size."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, overload

import torch
from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.errors import printable, require_extra
from setvalued_torch.evaluation.chance import warn_of_chance
from setvalued_torch.evaluation.multilabel import MultilabelEvaluation, evaluate_labels
from setvalued_torch.evaluation.outcomes import (
    Group,
    GroupTotals,
    Outcomes,
    set_outcomes,
    totals_by,
    weights_of,
    wilson_interval,
)
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.evaluation.report import Report, Table
from setvalued_torch.evaluation.strata import numbered_strata
from setvalued_torch.inputs.arguments import flag, number
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.inputs.class_names import ClassNames, in_class_order
from setvalued_torch.inputs.sample_weights import effective_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICKLE_VERSION = 2  # version 1 has no strata, and does not state its number
_MOST_STRATA_LISTED = 20


@public
@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The error and the size of some sets, as `evaluate` returns them: overall, and by class, set size and stratum.

    It prints as a short report, and shows as a table in a notebook. Its tensors are on the CPU. A class, stratum or
    size that has no rows is NaN in a tensor of errors or sizes, and is left out of the summaries.

    Attributes:
        count: The number of rows that were measured.
        error, coverage: The share of sets that miss the true label, and the share that hold it.
        mean_size, empty_share: The mean number of labels in a set, and the share of sets that have none.
        answered_share, answered_error: The share of sets that hold exactly one label, and the share of those in which
            it is wrong, or NaN if there are none. Only `SelectiveError` bounds this error.
        class_count, class_error, class_size: The rows, error and mean size of each true class. Labels that name no
            class of the classifier share one more entry, at the end.
        worst_class_coverage, mean_class_coverage: The lowest and the mean of the classes' coverages.
        coverage_gap: The mean distance of a class's coverage from 1 − `target_error`, or without one from `coverage`.
        target_error: The value that `evaluate` was given.
        size_counts, coverage_by_size: The number of sets with 0, 1, 2, ... labels, and the coverage among them.
        stratum_names: The strata's numbers, or their sorted names. It is None if no strata were given.
        stratum_count, stratum_error, stratum_size: The rows, error and mean size of each stratum, or None.

    Methods:
        error_interval, f_beta, plot

    Example:
        >>> import setvalued_torch as sv
        >>> result = sv.evaluate([[True, False], [True, True], [False, True], [True, False]], [0, 1, 0, 0])
        >>> result.coverage, result.size_counts.tolist()
        (0.75, [0, 3, 1])
        >>> [round(end, 2) for end in result.error_interval()]
        [0.05, 0.7]
    """

    class_count: Tensor
    size_counts: Tensor
    target_error: float | None
    _class_hits: Tensor
    _class_labels: Tensor
    _size_hits: Tensor
    stratum_names: list[Any] | None = None
    stratum_count: Tensor | None = None
    _stratum_hits: Tensor | None = None
    _stratum_labels: Tensor | None = None
    _effective_rows: float | None = None

    @property
    def count(self) -> int:
        return round(float(self.class_count.sum()))

    @property
    def coverage(self) -> float:
        """The share of rows whose set holds the true label."""
        return float(self._by_class().overall().coverage)

    @property
    def error(self) -> float:
        return float(self._by_class().overall().error)

    @property
    def mean_size(self) -> float:
        return float(self._by_class().overall().mean_size)

    @property
    def empty_share(self) -> float:
        return float(self.size_counts[0]) / self.count

    @property
    def answered_share(self) -> float:
        return float(self.size_counts[1]) / self.count

    @property
    def answered_error(self) -> float:
        return float(self._by_size().error[1])

    @property
    def class_error(self) -> Tensor:
        return self._by_class().error

    @property
    def class_size(self) -> Tensor:
        return self._by_class().mean_size

    @property
    def worst_class_coverage(self) -> float:
        return float(self._by_class().without_empty().coverage.min())

    @property
    def mean_class_coverage(self) -> float:
        return float(self._by_class().without_empty().coverage.mean())

    @property
    def coverage_gap(self) -> float:
        """The mean over classes of |coverage − target|. Without `target_error`, the target is `coverage`."""
        target = self.coverage if self.target_error is None else 1 - self.target_error
        return float((self._by_class().without_empty().coverage - target).abs().mean())

    @property
    def stratum_error(self) -> Tensor | None:
        return totals.error if (totals := self._by_stratum()) else None

    @property
    def stratum_size(self) -> Tensor | None:
        return totals.mean_size if (totals := self._by_stratum()) else None

    @property
    def coverage_by_size(self) -> Tensor:
        """The coverage among the sets of 0, 1, ..., L labels."""
        return self._by_size().coverage

    def f_beta(self, beta: float = 1.0) -> float:
        """The F-beta score of the sets: (1 + β²) · coverage / (β² + mean size).

        Args:
            beta: How much a miss matters against size.
        """
        weight = number("beta", beta) ** 2
        return (1 + weight) * self.coverage / (weight + self.mean_size)

    def error_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Wilson's interval for the error that such sets have on new rows. It assumes that the rows are independent.

        Args:
            confidence: The chance that the interval holds the true error.
        """
        return wilson_interval(
            self.error, self._effective_rows or self.count, number("confidence", confidence, below=1)
        )

    def plot(self, class_names: ClassNames | None = None) -> "Figure":
        """Draw the set sizes, and the error by size, class and stratum, in a new matplotlib figure.

        Args:
            class_names: The names to show, as a list in class order or a mapping from class numbers.
        """
        require_extra("matplotlib", "A plot")
        from setvalued_torch.evaluation import canvas, drawing

        overall = Group("all", self.count, self.error, self.mean_size)
        names = [*in_class_order(class_names, len(self.size_counts) - 1), "new classes"]
        classes = self._by_class().named(names[: len(self.class_count)])
        sizes, strata = self._size_bands(single_sizes=8), self._strata()
        return canvas.in_pyplot(
            lambda figure: drawing.draw_evaluation(figure, overall, sizes, classes, strata, self.target_error)
        )

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("version", 1)) > PICKLE_VERSION:
            raise ValueError(f"This Evaluation was pickled in format version {version}; upgrade setvalued_torch.")
        # torch.load's map_location moves every tensor, and some accelerators have no float64.
        vars(self).update({name: value.cpu() if isinstance(value, Tensor) else value for name, value in state.items()})

    def _by_class(self) -> GroupTotals:
        return GroupTotals(self.class_count, self._class_hits, self._class_labels)

    def _by_size(self) -> GroupTotals:
        sizes = torch.arange(len(self.size_counts), device="cpu")
        return GroupTotals(self.size_counts, self._size_hits, sizes * self.size_counts)

    def _by_stratum(self) -> GroupTotals | None:
        if self.stratum_count is None or self._stratum_hits is None or self._stratum_labels is None:
            return None
        return GroupTotals(self.stratum_count, self._stratum_hits, self._stratum_labels)

    def _strata(self) -> list[Group]:
        return totals.named(self.stratum_names or ()) if (totals := self._by_stratum()) else []

    def _size_bands(self, single_sizes: int) -> list[Group]:
        bands = doubling_bands(len(self.size_counts) - 1, single_sizes)
        lengths = [len(band) for band in bands.values()]
        totals = GroupTotals(*(torch.stack([part.sum() for part in total.split(lengths)]) for total in self._by_size()))
        return totals.named(bands)

    def _on_single_labels(self) -> str:
        if not (answers := self.answered_share * (self._effective_rows or self.count)):
            return ""
        low, high = wilson_interval(self.answered_error, answers)
        return f"  (error among them {self.answered_error:.4f}, 95 % interval {low:.4f} to {high:.4f})"

    def _report(self) -> Report:
        headline = f"{self.count:,} rows, {int((self.class_count > 0).sum()):,} of {len(self.class_count):,} classes"
        headline += f", weighted to count as {self._effective_rows:,.0f} rows" if self._effective_rows else ""
        low, high = self.error_interval()
        worst = int(self.class_error.nan_to_num(-1).argmax())
        gap_from = "overall coverage" if self.target_error is None else f"{1 - self.target_error:g}"
        figures = [
            ("error", f"{self.error:.4f}  (95 % interval {low:.4f} to {high:.4f})"),
            ("coverage", f"{self.coverage:.4f}"),
            ("mean size", f"{self.mean_size:.4f}"),
            ("empty sets", f"{self.empty_share:.4f}"),
            ("single labels", f"{self.answered_share:.4f}{self._on_single_labels()}"),
            ("F1", f"{self.f_beta():.4f}"),
            (
                "class coverage",
                f"worst {self.worst_class_coverage:.4f} (class {worst}), mean {self.mean_class_coverage:.4f}, "
                f"mean gap {self.coverage_gap:.4f} from {gap_from}",
            ),
        ]
        tables = [_size_table(self._size_bands(single_sizes=2), self.count)]
        if strata := self._strata():
            tables.append(_stratum_table(strata))
        return Report(headline, figures, tables)


@overload
def evaluate(
    sets: Array | Prediction, labels: Array, *, multilabel: Literal[True], unit: str | None = ...,
    strata: Array | None = ..., target_error: float | None = ..., dim: int = ..., ignore_index: int = ...,
) -> MultilabelEvaluation: ...  # fmt: skip
@overload
def evaluate(
    sets: Array | Prediction, labels: Array, *, multilabel: Literal[False] = ..., sample_weight: Array | None = ...,
    strata: Array | None = ..., target_error: float | None = ..., dim: int = ..., ignore_index: int = ...,
) -> Evaluation: ...  # fmt: skip
def evaluate(
    sets: Array | Prediction,
    labels: Array,
    *,
    strata: Array | None = None,
    target_error: float | None = None,
    dim: int = -1,
    ignore_index: int = -100,
    multilabel: bool = False,
    unit: str | None = None,
    sample_weight: Array | None = None,
) -> Evaluation | MultilabelEvaluation:
    """Measure sets against the true labels, and return an `Evaluation`. It warns if they do no better than chance.

    For inputs with several true labels, it returns a `MultilabelEvaluation`.

    Args:
        sets: A bool mask, or a `Prediction`.
        labels: The true class of each row. Beside a `Prediction` they may be names. A name that is not one of the
            classifier's classes then counts as a miss, with a warning.
        strata: Groups to report on separately, such as sites, as numbers from 0 or names. Give one for each row, or
            one for each entry of the first dimension.
        target_error: The error that you aimed at, from which `coverage_gap` is measured.
        dim, ignore_index, multilabel: How to read the sets and labels, as for `Rule`. A `Prediction` knows its own
            `dim` and `multilabel`.
        unit: Only with `multilabel`: `"example"` takes each share over a whole image, as a rule with that `unit` does.
        sample_weight: A weight for each row, if they were drawn with unequal chances. Counts are then sums of weights
            that are scaled to a mean of 1, and the error's interval is that of the effective number of rows.

    Example:
        >>> import setvalued_torch as sv
        >>> sets, labels = [[True, False], [True, True], [False, True], [True, False]], [0, 1, 0, 0]
        >>> result = sv.evaluate(sets, labels, strata=["ward", "ward", "home", "home"])
        >>> result.error, result.mean_size
        (0.25, 1.25)
        >>> result.stratum_names, result.stratum_error.tolist()
        (['home', 'ward'], [0.5, 0.0])
    """
    if target_error is not None:
        target_error = number("target_error", target_error, zero=True, below=1)
    if flag("multilabel", multilabel) or (isinstance(sets, Prediction) and sets.is_multilabel):
        if sample_weight is not None:
            raise ValueError("Weights are for rows with one true label; leave out sample_weight.")
        dim = sets.dim if isinstance(sets, Prediction) else dim
        return evaluate_labels(sets, labels, strata, target_error, InputLayout(dim, True, ignore_index, unit, True))
    if unit is not None:
        raise ValueError(
            "evaluate() takes unit only with multilabel=True. For a mean over examples, call rule.judge()."
        )
    outcomes = set_outcomes(sets, labels, dim, ignore_index)
    if len(outcomes.labels) == 0:
        raise ValueError("There are no rows to evaluate; give at least one whose label is not ignore_index.")
    warn_of_chance(outcomes, sets.probabilities.movedim(sets.dim, -1) if isinstance(sets, Prediction) else None)
    if isinstance(sets, Prediction):
        sets.check_rows("sample_weight", sample_weight)
    weights = None if sample_weight is None else weights_of(outcomes, sample_weight)
    result = evaluation_of(outcomes, target_error, weights)
    if strata is None:
        return result
    indices, names = numbered_strata(strata, outcomes.counted)
    rows, hits, sizes = totals_by(indices, len(names), outcomes.hits, outcomes.sizes, weights)
    return replace(result, stratum_names=list(names), stratum_count=rows, _stratum_hits=hits, _stratum_labels=sizes)


def evaluation_of(outcomes: Outcomes, target_error: float | None, weights: Tensor | None = None) -> Evaluation:
    hits, sizes = outcomes.hits.cpu(), outcomes.sizes.cpu()
    labels = outcomes.labels.cpu()
    by_class = totals_by(labels, outcomes.classes + bool((labels == outcomes.classes).any()), hits, sizes, weights)
    by_size = totals_by(sizes, outcomes.classes + 1, hits, sizes, weights)
    effective = None if weights is None else effective_rows(weights.numpy())
    totals = by_class.rows, by_size.rows, target_error, by_class.hits, by_class.sizes, by_size.hits
    return Evaluation(*totals, _effective_rows=effective)


def doubling_bands(largest: int, single_sizes: int) -> dict[str, range]:
    """By name: each size up to `single_sizes` alone, then bands that double: 0, 1, 2, 3-4, 5-8 and so on."""
    bands, first = {}, 0
    while first <= largest:
        last = first if first <= single_sizes else min(2 * first - 2, largest)
        bands[str(first) if first == last else f"{first}-{last}"] = range(first, last + 1)
        first = last + 1
    return bands


def _size_table(bands: list[Group], all_rows: int) -> Table:
    rows = [(band.name, f"{band.rows / all_rows:.4f}", f"{1 - band.error:.4f}") for band in bands]
    return [("size", "share", "coverage"), *rows]


def _stratum_table(strata: list[Group]) -> Table:
    heading = "stratum"
    if len(strata) > _MOST_STRATA_LISTED:
        heading = f"worst {_MOST_STRATA_LISTED} of {len(strata):,} strata"
        strata = sorted(strata, key=lambda stratum: -stratum.error)[:_MOST_STRATA_LISTED]
    rows = [(printable(name), f"{count:,}", f"{error:.4f}", f"{size:.4f}") for name, count, error, size in strata]
    return [(heading, "rows", "error", "mean size"), *rows]
