"""A test that may be read after every row: bets that an event is more common than it should be.

No bet gains on average while the event keeps its chance. So by Ville's inequality, their sum reaches 1 / α with a
chance of at most α, however long the test runs.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

ODDS = np.array([1.25, 1.5, 2.0, 4.0])[:, None]
HORIZON = 10_000  # Half of the money that is kept for later bets is spent within so many rows.
MOST_POINTS = 128
_ROWS_AT_ONCE = 2**14
_NOTHING = -1e300  # the logarithm of no money, which JSON can hold


class Chance(NamedTuple):
    """The chance that an event may have: (events + its count so far) / (rows + rows so far), within two limits."""

    least: float
    most: float
    events: int = 0
    rows: int = 1

    def after(self, events: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return ((self.events + events) / (self.rows + rows)).clip(self.least, max(self.least, self.most))


class Point(NamedTuple):
    rows: int
    events: int
    log_evidence: float


@dataclass(frozen=True)
class Bets:
    """On one or more events that each row may show, which share the money equally. Its size never grows."""

    chances: list[Chance]
    alarm: float
    """The evidence at which the test ends."""
    rows: int
    events: list[int]
    log_wealth: list[list[float]]
    """For each event and each of the odds: that of all the bets that have started."""
    log_richest: list[list[float]]
    richest_start: list[list[int]]
    """The same for the single richest bet, and the row at which it started."""
    alarm_row: int | None
    alarm_since: int | None
    history: list[Point]
    stride: int
    """The rows between two points of the history."""

    @classmethod
    def on(cls, chances: list[Chance], alarm: float) -> Self:
        nothing, starts = ([[value] * len(ODDS)] * len(chances) for value in (_NOTHING, 0))
        return cls(chances, alarm, 0, [0] * len(chances), nothing, nothing, starts, None, None, [], 1)  # type: ignore[arg-type]

    @classmethod
    def from_json(cls, saved: dict[str, object]) -> Self:
        bets = cls(**saved)  # type: ignore[arg-type]
        return replace(
            bets, chances=[Chance(*each) for each in bets.chances], history=[Point(*each) for each in bets.history]
        )

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_wealth, axis=None))

    @property
    def since(self) -> int:
        """The row, counted from 0, from which the evidence has grown most. It stays as it was at the alarm."""
        if self.alarm_since is not None:
            return self.alarm_since
        return int(np.ravel(self.richest_start)[np.argmax(self.log_richest)])

    def after(self, events: np.ndarray) -> Self:
        """`events` has a line for each event and a column for each row, in an order that has no regard to them."""
        bets = self
        for start in range(0, events.shape[1], _ROWS_AT_ONCE):
            bets = bets._after_some(events[:, start : start + _ROWS_AT_ONCE])
        return bets

    def _after_some(self, events: np.ndarray) -> Self:
        rows, counts = self.rows + np.arange(events.shape[1]), np.array(self.events)[:, None] + events.cumsum(1)
        chances = np.stack([each.after(own, rows) for each, own in zip(self.chances, counts - events, strict=True)])
        steps = events[:, None] * np.log(ODDS) - np.log1p(chances[:, None] * (ODDS - 1))
        growth = steps.cumsum(-1)
        stakes = ((rows == 0) + HORIZON / (HORIZON + rows) / (HORIZON + rows + 1.0)) / (2 * len(ODDS) * len(events))
        # What each new bet would have had to hold before this call, to be worth its stake when it starts.
        entries = np.log(stakes) - (growth - steps)
        wealth = np.logaddexp(np.array(self.log_wealth)[..., None], np.logaddexp.accumulate(entries, -1)) + growth
        evidence = np.logaddexp.reduce(wealth, axis=(0, 1))

        def richest_after(count: int) -> tuple[np.ndarray, np.ndarray]:
            best, is_new = entries[..., :count].max(-1), entries[..., :count].max(-1) > self.log_richest
            starts = np.where(is_new, self.rows + entries[..., :count].argmax(-1), self.richest_start)
            return np.maximum(best, self.log_richest) + growth[..., count - 1], starts

        alarm_row, alarm_since = self.alarm_row, self.alarm_since
        if alarm_row is None and len(reached := np.flatnonzero(evidence >= math.log(self.alarm))):
            richest, starts = richest_after(reached[0] + 1)
            alarm_row, alarm_since = int(rows[reached[0]]), int(starts.ravel()[richest.argmax()])
        richest, starts = richest_after(len(rows))
        total, stride = self.rows + len(rows), self.stride
        while total // stride > MOST_POINTS:
            stride *= 2
        new = (
            Point(int(rows[at]) + 1, int(counts[0, at]), float(evidence[at]))
            for at in np.flatnonzero((rows + 1) % stride == 0)
        )
        return replace(
            self,
            rows=total,
            events=counts[:, -1].tolist(),
            log_wealth=wealth[..., -1].tolist(),
            log_richest=richest.tolist(),
            richest_start=starts.tolist(),
            alarm_row=alarm_row,
            alarm_since=alarm_since,
            history=[*(point for point in self.history if point.rows % stride == 0), *new],
            stride=stride,
        )
