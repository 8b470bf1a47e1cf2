"""What all experiments share: the splits, each with its temperature and rankings, and the bounds to compare at."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.evaluation.ranking import Ranking
from setvalued_torch.kernels.likelihood import tempered_scores
from setvalued_torch.kernels.sets import row_difficulty
from setvalued_torch.rules.average import AverageError
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.partitions import difficulty_levels
from setvalued_torch.scaling.temperature import TemperatureScaling
from setvalued_torch.study.chance import Chance
from setvalued_torch.study.settings import StudySettings
from setvalued_torch.study.splits import Half

LEVELS = 5
RAW, TEMPERED = "raw", "temperature"


class Measurement(NamedTuple):
    """For each measured row of each split, whether a rule's set misses the true label, and its size."""

    misses: np.ndarray
    sizes: np.ndarray
    warning: str


class Split:
    """Rules are fitted on one half of the rows, and measured on the other.

    The temperature is fitted on the first half too. Only rules that take probabilities at face value use it,
    so that no guarantee rests on rows that the temperature has seen.
    """

    def __init__(self, fitting: Half, measuring: Half) -> None:
        self.fitting, self.measuring, self.from_logits = fitting, measuring, fitting.from_logits
        scaling = TemperatureScaling(from_logits=self.from_logits).fit(fitting.scores, fitting.labels)
        self.temperature = scaling.temperature

    @cached_property
    def raw(self) -> Ranking:
        """The measuring half's ranking."""
        return self.ranking(self.measuring, tempered=False)

    @cached_property
    def tempered(self) -> Ranking:
        """The same, after the temperature."""
        return self.ranking(self.measuring, tempered=True)

    def scores(self, half: Half, tempered: bool) -> Tensor:
        return tempered_scores(half.scores, self.temperature if tempered else 1.0, self.from_logits, -1)

    def ranking(self, half: Half, tempered: bool) -> Ranking:
        return Ranking(self.scores(half, tempered), half.labels, self.from_logits)


class StudyData:
    """The splits and the bounds.

    A result has an entry for each measured row of each split, one split after another: see `stacked`.
    `chance` knows which of these entries are the same row.
    """

    def __init__(self, halves: Sequence[tuple[Half, Half]], settings: StudySettings, top1_error: float) -> None:
        self.splits = [Split(*pair) for pair in halves]
        self.fitting, self.measuring = halves[0]
        """The first split's halves, which tell what the file has: strata, groups, votes or class counts."""
        self.n_classes, self.from_logits = self.fitting.n_classes, self.fitting.from_logits
        self.seed, self.size = settings.seed, settings.size_for(self.n_classes)
        self.error = settings.error_for(top1_error, len(self.fitting) + len(self.measuring))
        self.zoom = settings.zoom_for(top1_error, len(self.fitting) + len(self.measuring))
        self.zoomed_errors = distinct_bounds([self.zoom / 4, self.zoom / 2, self.zoom])
        """For the experiments that can afford only a few error bounds."""
        self.offset = math.sqrt(self.n_classes / settings.train_size) if settings.train_size else None
        self.rows_needed = Guarantee("marginal", self.error, delta=0.05).rows_needed()
        """The fewest rows on which a threshold can keep the error bound."""
        self.temperature = float(np.median([split.temperature for split in self.splits]))

        # A hybrid rule's second bound must be looser than its first, or it alone would decide the sets.
        self.max_size = min(2 * math.ceil(self.size), self.n_classes)
        self.max_pointwise_error = self._pointwise_error_within_size(min(4 * self.error, (1 + self.error) / 2))

        self.labels = self.stacked(lambda split: split.measuring.labels)
        rows = self.stacked(lambda split: split.measuring.rows)
        first_entries = np.unique(rows, return_index=True)[1]
        self.measured_rows = len(first_entries)
        self.rows_of_class = np.bincount(self.labels[first_entries], minlength=self.n_classes)
        self.median_rows_per_class = float(np.median(self.rows_of_class[self.rows_of_class > 0]))
        self.strata = None if self.measuring.strata is None else self.stacked(lambda split: split.measuring.strata)
        self.groups = None if self.measuring.groups is None else self.stacked(lambda split: split.measuring.groups)
        self.chance = Chance(rows if self.groups is None else self.groups, self.seed)
        self.measurements: dict[str, Measurement] = {}
        """What `measure` has found so far, so that no rule is fitted twice."""

    def stacked(self, of_split: Callable[[Split], Any]) -> np.ndarray:
        """Join what each split gives for its measured rows."""
        return np.concatenate([np.asarray(of_split(split)) for split in self.splits])

    def too_few_per_class(self, error: float) -> str | None:
        """Why the errors of single classes tell nothing, if so: a class of n rows cannot show an error below 1/n."""
        if self.median_rows_per_class >= (needed := math.ceil(1 / error)):
            return None
        return (
            f"Too few rows per class: the median class has {self.median_rows_per_class:g} to measure on, "
            f"and an error of {error:g} takes {needed:,} to show."
        )

    @cached_property
    def is_hard(self) -> np.ndarray:
        """Which rows are in the tenth of their half whose best label is least probable."""
        return self.stacked(
            lambda split: split.raw.confidence.argsort(kind="stable").argsort() < len(split.measuring) // 10
        )

    @cached_property
    def levels(self) -> np.ndarray:
        """Each measured row's level of difficulty, with the edges that `per_difficulty` fits.

        Most of a level's misses lie at its hard end, so slightly different edges would count them in the next level.
        """
        rule = AverageError(self.error, per_difficulty=LEVELS, from_logits=self.from_logits)

        def levels_of(split: Split) -> Tensor:
            rule.fit(split.fitting.scores, split.fitting.labels)
            return difficulty_levels(row_difficulty(split.measuring.scores, self.from_logits), rule.ready().recipe)

        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The comparison table has its warnings.
            return self.stacked(levels_of)

    def _pointwise_error_within_size(self, least: float) -> float:
        """The first point-wise error, from `least` up in tenths, whose sets fit the size bound; else `least`."""
        errors = distinct_bounds([least, *(tenths / 10 for tenths in range(1, 10) if tenths / 10 > least)])
        sizes = (split.ranking(split.fitting, tempered=True).pointwise_sizes(errors).mean(0) for split in self.splits)
        return errors[(np.max(list(sizes), axis=0) <= self.size).argmax()]


def means_by(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of the values of each key that occurs, in rising order of the keys. Columns are kept."""
    _, numbers, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.apply_along_axis(lambda column: np.bincount(numbers, column) / counts, 0, values)


def distinct_bounds(values: Iterable[float]) -> list[float]:
    """Distinct bounds in rising order, as a person would type them: 0.15, not 0.15000000000000002."""
    return sorted({float(f"{value:.12g}") for value in values})
