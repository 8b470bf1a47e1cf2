"""Split a score file into two halves, and derive what all experiments share: temperature, rankings and bounds."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.evaluation.ranking import Ranking
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.inputs.labels import IGNORE_INDEX
from setvalued_torch.kernels.likelihood import tempered_scores
from setvalued_torch.rules.average import AverageError
from setvalued_torch.rules.guarantee import Guarantee
from setvalued_torch.rules.partitions import difficulty_levels
from setvalued_torch.scaling.temperature import TemperatureScaling
from setvalued_torch.study.settings import LEAST_ROWS, StudySettings

LEVELS = 5


@dataclass(frozen=True)
class Half:
    scores: Tensor
    labels: Tensor
    votes: Tensor | None
    from_logits: bool
    strata: Tensor | None = None
    groups: np.ndarray | None = None
    n_strata: int | None = None
    """The number of strata in the whole file."""
    class_counts: Tensor | None = None
    """The rows of each class in the network's training set."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def n_classes(self) -> int:
        return self.scores.shape[1]

    @property
    def n_groups(self) -> int | None:
        return None if self.groups is None else len(np.unique(self.groups))


def split_rows(groups: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Deal whole groups, in a seeded order, to the first half until it has about half of the rows."""
    _, group_of_row, group_sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.random.default_rng(seed).permutation(len(group_sizes))
    midpoints = group_sizes[order].cumsum() - group_sizes[order] / 2
    in_first = np.isin(group_of_row, order[midpoints < len(groups) / 2])
    return np.flatnonzero(in_first), np.flatnonzero(~in_first)


def split_halves(file: ScoreFile, seed: int) -> tuple[Half, Half]:
    """The half to fit on and the half to measure on. Rows labelled −100 are in neither."""
    labels = file.require_labels("The study")
    labelled = np.flatnonzero(labels.numpy() != IGNORE_INDEX)
    first, second = split_rows(labelled if file.groups is None else file.groups[labelled], seed)
    if min(len(first), len(second)) < LEAST_ROWS:
        raise ValueError(
            f"{file.path} splits into {len(first)} and {len(second)} labelled rows; the study needs at "
            f"least {LEAST_ROWS} in each half, so give more rows{'' if file.groups is None else ' or groups'}."
        )

    n_strata = None if file.strata is None else len(file.stratum_names or range(int(file.strata.max()) + 1))

    def half(positions: np.ndarray) -> Half:
        rows = labelled[positions]
        votes, strata = (None if part is None else part[rows] for part in (file.votes, file.strata))
        groups = None if file.groups is None else file.groups[rows]
        whole_file = n_strata, file.class_counts
        return Half(file.scores[rows], labels[rows], votes, file.from_logits, strata, groups, *whole_file)

    return half(first), half(second)


class Rankings(NamedTuple):
    fitting: Ranking
    measuring: Ranking


class StudyData:
    """Rules are fitted on one half of the rows, and measured on the other.

    The temperature is fitted on the first half too. Only rules that take probabilities at face value use it,
    so that no guarantee rests on rows that the temperature has seen.
    """

    def __init__(self, fitting: Half, measuring: Half, settings: StudySettings) -> None:
        self.fitting, self.measuring = fitting, measuring
        self.n_classes, self.from_logits = fitting.n_classes, fitting.from_logits
        self.seed, self.error, self.zoom = settings.seed, settings.error, settings.zoom
        self.rows_needed = Guarantee("marginal", self.error, delta=0.05).rows_needed()
        """The fewest rows on which a threshold can keep the error bound."""
        self.size = settings.size_for(self.n_classes)
        self.offset = math.sqrt(self.n_classes / settings.train_size) if settings.train_size else None

        scaling = TemperatureScaling(from_logits=self.from_logits).fit(fitting.scores, fitting.labels)
        self.temperature = scaling.temperature
        by_confidence = self.raw.measuring.confidence.argsort(kind="stable")
        self.hardest_tenth = by_confidence[: len(measuring) // 10]

        # A hybrid rule's second bound must be looser than its first, or it alone would decide the sets.
        self.max_size = min(2 * math.ceil(self.size), self.n_classes)
        self.max_pointwise_error = self._pointwise_error_within_size(min(4 * self.error, (1 + self.error) / 2))

    @cached_property
    def raw(self) -> Rankings:
        return self._rankings(tempered=False)

    @cached_property
    def tempered(self) -> Rankings:
        return self._rankings(tempered=True)

    @cached_property
    def levels(self) -> np.ndarray:
        """Each measured row's level of difficulty, with the edges that `per_difficulty` fits.

        Most of a level's misses lie at its hard end, so slightly different edges would count them in the next level.
        """
        rule = AverageError(self.error, per_difficulty=LEVELS, from_logits=self.from_logits)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The comparison table has its warnings.
            rule.fit(self.fitting.scores, self.fitting.labels)
        return difficulty_levels(self.measuring.scores, rule.ready().recipe).numpy()

    def free_rankings(self) -> None:
        """The rankings take twice the memory of the scores. They are computed again if they are used later."""
        del self.raw, self.tempered

    def scores(self, half: Half, tempered: bool) -> Tensor:
        return tempered_scores(half.scores, self.temperature if tempered else 1.0, self.from_logits, -1)

    def _pointwise_error_within_size(self, least: float) -> float:
        """The first point-wise error, from `least` up in tenths, whose sets fit the size bound; else `least`."""
        errors = distinct_bounds([least, *(tenths / 10 for tenths in range(1, 10) if tenths / 10 > least)])
        return errors[(self.tempered.fitting.pointwise_sizes(errors).mean(0) <= self.size).argmax()]

    def _rankings(self, tempered: bool) -> Rankings:
        halves = (self.fitting, self.measuring)
        return Rankings(*(Ranking(self.scores(half, tempered), half.labels, self.from_logits) for half in halves))


def distinct_bounds(values: Iterable[float]) -> list[float]:
    """Distinct bounds in rising order, as a person would type them: 0.15, not 0.15000000000000002."""
    return sorted({float(f"{value:.12g}") for value in values})
