"""Find a level of confidence, above which the best label is wrong in at most a stated share of the rows.

The rows are tested from the surest down, as in Learn then Test (Angelopoulos et al., 2021). A run of tests that stops
at its first failure needs no correction for their number. docs/mathematics.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

from setvalued_torch.evaluation.outcomes import wilson_interval
from setvalued_torch.fitting.random_draws import generator_for
from setvalued_torch.fitting.selection import TIE_MARGIN
from setvalued_torch.rules.guarantee import ROUNDING, Guarantee

EARLY_START, MAIN_START = 16, 4  # A run starts after one row in so many, since fewer rows seldom pass a test.
MOST_GROWTH = 1000  # A sample says little of one that is larger by more than this factor.


class SurestFirst(NamedTuple):
    """Rows from the surest down. Each array has an entry for 0, 1, ..., n rows."""

    mistakes: np.ndarray
    """Among so many first rows."""
    levels: np.ndarray
    """The lowest level of confidence that keeps the next row out."""
    answered: np.ndarray
    """How many rows are above that level. They are fewer where it would otherwise part a tie."""

    @classmethod
    def of(cls, confidence: np.ndarray, is_wrong: np.ndarray, classes: int, seed: int) -> "SurestFirst":
        order = np.argsort(-confidence)
        falling = confidence[order].astype(np.float64)
        mistakes = np.append(0, _shuffled_within_ties(falling, is_wrong[order], seed).cumsum())
        # Another type or device rounds otherwise, and must not lift a tied row that was refused above the level.
        levels = np.append(falling + confidence_margin(classes) + ROUNDING * abs(falling), -math.inf)
        return cls(mistakes, levels, np.searchsorted(-falling, -levels))

    @property
    def rows(self) -> int:
        return len(self.mistakes) - 1

    def first_whole(self, least: float) -> int:
        """The fewest first rows that are at least so many, and part no tie. 0 if the rows are too few."""
        place = self.answered.searchsorted(least)
        return int(self.answered[place]) if place <= self.rows else 0


def confidence_margin(classes: int) -> float:
    """A confidence is the logarithm of a sum over the classes, whose rounding grows with their number."""
    return TIE_MARGIN * max(1, classes / 1024)


def _shuffled_within_ties(falling: np.ndarray, is_wrong: np.ndarray, seed: int) -> np.ndarray:
    """The mistakes, in an order that is random among equally sure rows, whatever order those came in."""
    is_repeat = falling[1:] == falling[:-1]
    if len(tied := np.flatnonzero(np.append(is_repeat, False) | np.append(False, is_repeat))):
        in_order = is_wrong[tied][np.lexsort((is_wrong[tied], -falling[tied]))]
        draws = generator_for(seed, falling, is_wrong).random(len(tied))
        is_wrong[tied] = in_order[np.lexsort((draws, -falling[tied]))]
    return is_wrong


class Run(NamedTuple):
    """Tests of the first `start` rows, then of one more each time, until one fails."""

    start: int
    test: Guarantee

    def first_failure(self, mistakes: np.ndarray) -> int:
        """The count of rows at which it stops, which is past the last row if every test passes."""
        rows = self.start
        while rows < len(mistakes) and mistakes[rows] <= (allowed := self.test.misses_allowed(rows)):
            rows = int(mistakes.searchsorted(allowed, "right"))  # More rows never allow fewer mistakes.
        return rows


def _runs(rows: int, error: float, delta: float) -> list[Run]:
    """The early run, for a classifier that can answer only its surest rows, and the main run."""
    tests = {EARLY_START: Guarantee("pac", error, delta / 2), MAIN_START: Guarantee("pac", error, delta)}
    return [Run(max(test.rows_needed(), math.ceil(rows / one_in)), test) for one_in, test in tests.items()]


def lowest_level(ranking: SurestFirst, error: float, delta: float) -> float:
    """The level that answers the most rows while the bound is proved. inf if it is proved for none."""
    early, main = _runs(ranking.rows, error, delta)
    has_passed = np.zeros(ranking.rows + 1, bool)
    if early.start < main.start:
        stop = early.first_failure(ranking.mistakes[: main.start])
        has_passed[early.start : stop] = True
        if stop < main.start:  # The early run has spent its half of delta.
            main = main._replace(test=early.test)
    has_passed[main.start : main.first_failure(ranking.mistakes)] = True
    proved = np.flatnonzero(has_passed[ranking.answered])
    return float(ranking.levels[proved[-1]]) if len(proved) else math.inf


def on_more_rows(ranking: SurestFirst, error: float, delta: float) -> str:
    """For rows that prove nothing: a sentence on whether more of them would."""
    fewest = _runs(0, error, delta)[-1].start
    if ranking.rows and (rows := _rows_that_would_do(ranking, error, delta)):
        return f"It would take about {max(rows, fewest):,} rows, if their surest do as well as these."
    firsts = [first for one_in in (EARLY_START, MAIN_START) if (first := ranking.first_whole(ranking.rows / one_in))]
    least_errors = [wilson_interval(ranking.mistakes[first] / first, first)[0] for first in firsts]
    if ranking.rows >= fewest and min(least_errors, default=0) > error:
        return "More rows would not help, since even the surest are wrong too often."
    return f"It takes at least {fewest:,} rows, and these do not show that any number would do."


def _rows_that_would_do(ranking: SurestFirst, error: float, delta: float) -> int | None:
    """How many rows let a run pass its first test, if the counts of these grow in proportion."""
    rows = ranking.rows
    while (rows := math.ceil(_two_digits_above(1.2 * rows))) <= MOST_GROWTH * ranking.rows:
        growth, (early, main) = rows / ranking.rows, _runs(rows, error, delta)
        test = early.test if early.start < main.start else main.test  # The main run matters if the early one fails.
        for start in (early.start, main.start):
            first = ranking.first_whole(start / growth)
            mistakes = ranking.mistakes[first]
            if mistakes < error * first and mistakes * growth <= test.misses_allowed(int(first * growth)):
                return math.ceil(_two_digits_above(1.2 * rows))  # One step more, since this is the very edge.
    return None


def error_within_reach(ranking: SurestFirst, error: float, delta: float) -> float | None:
    """About the least error above this one at which some of these rows are answered."""
    while (error := _two_digits_above(1.05 * error)) < 1:
        if lowest_level(ranking, error, delta) < math.inf:
            return error
    return None


def _two_digits_above(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.2g}")
