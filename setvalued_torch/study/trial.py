"""What all the experiments share: the two halves, the temperature, the rankings and the bounds."""

import math
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from setvalued_torch.evaluation.ranking import Ranking
from setvalued_torch.kernels.likelihood import tempered_scores
from setvalued_torch.rules.average import AverageError
from setvalued_torch.rules.partitions import difficulty_levels
from setvalued_torch.scaling.temperature import TemperatureScaling
from setvalued_torch.study.halves import Half
from setvalued_torch.study.settings import StudySettings

LEVELS = 5


class Rankings(NamedTuple):
    fitting: Ranking
    measuring: Ranking


class Trial:
    """Rules are fitted on one half of the rows, and measured on the other.

    The temperature is fitted on the first half too. Only rules that take probabilities at face value use it,
    so that no guarantee rests on rows that the temperature has seen.
    """

    def __init__(self, fitting: Half, measuring: Half, settings: StudySettings) -> None:
        self.fitting, self.measuring = fitting, measuring
        self.n_classes, self.from_logits = fitting.n_classes, fitting.from_logits
        self.seed, self.error, self.zoom = settings.seed, settings.error, settings.zoom
        self.size = settings.size_for(self.n_classes)
        self.offset = math.sqrt(self.n_classes / settings.train_size) if settings.train_size else None

        scaling = TemperatureScaling(from_logits=self.from_logits).fit(fitting.scores, fitting.labels)
        self.temperature = scaling.temperature
        by_confidence = self.raw.measuring.confidence.argsort(kind="stable")
        self.hardest_tenth = by_confidence[: len(measuring) // 10]

        # The hybrids' second bounds are looser than their first, or they would be all that counts.
        self.max_size = min(2 * math.ceil(self.size), self.n_classes)
        self.max_pointwise_error = self._affordable(min(4 * self.error, (1 + self.error) / 2))

    @cached_property
    def raw(self) -> Rankings:
        return self._rankings(tempered=False)

    @cached_property
    def tempered(self) -> Rankings:
        return self._rankings(tempered=True)

    @cached_property
    def levels(self) -> np.ndarray:
        """Each measured row's level of difficulty, as the rule sees it.

        A level's misses crowd at its hard end, so other edges, however near, would count them in the next level.
        """
        rule = AverageError(self.error, per_difficulty=LEVELS, from_logits=self.from_logits)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The table reports them.
            rule.fit(self.fitting.scores, self.fitting.labels)
        return difficulty_levels(self.measuring.scores, rule.ready().recipe).numpy()

    def free_rankings(self) -> None:
        """They take twice the memory of the scores. Any later use makes them again."""
        del self.raw, self.tempered

    def scores(self, half: Half, tempered: bool) -> Tensor:
        return tempered_scores(half.scores, self.temperature if tempered else 1.0, self.from_logits, -1)

    def _affordable(self, least: float) -> float:
        """The first point-wise error, from `least` up in tenths, whose sets fit the size bound; else `least`."""
        errors = grid([least, *(tenths / 10 for tenths in range(1, 10) if tenths / 10 > least)])
        return errors[(self.tempered.fitting.pointwise_sizes(errors).mean(0) <= self.size).argmax()]

    def _rankings(self, tempered: bool) -> Rankings:
        halves = (self.fitting, self.measuring)
        return Rankings(*(Ranking(self.scores(half, tempered), half.labels, self.from_logits) for half in halves))


def grid(values: Iterable[float]) -> list[float]:
    """Distinct bounds in rising order, as a person would type them: 0.15, not 0.15000000000000002."""
    return sorted({float(f"{value:.12g}") for value in values})
