"""What a tracked threshold remembers of its way: enough to tell how far it wanders, and when tracking fails."""

import math
from typing import NamedTuple

SWING = 4.0  # in log θ, over ten times as far as chance takes it
MOST_SWINGS = 3
NOTABLE_EXCESS = 0.1  # a share of the bound

_SWINGING = (
    "The tracked threshold swings far up and down, so the sets are by turns too small and too large. That happens "
    "when labels come late: if n rows are answered before their labels are tracked, pass a rate under 10 / n."
)
_UNEVEN = (
    "The bound is missed over all tracked rows, because the larger calls miss it by more, and a call counts as 64 "
    "rows at most. Give track() batches of one size."
)


class TrackerState(NamedTuple):
    furthest: float
    """The furthest log θ of the present swing."""
    swings: int
    """How many there have been, negative while θ falls."""
    variance: float = 0.01
    """The threshold is as uncertain as one that was fitted on 1 / variance rows."""
    rows: int = 0
    excess: float = 0.0
    """Over the bound and as a share of it, summed over the rows."""
    counted_rows: int = 0
    counted_excess: float = 0.0
    """The same, as the steps counted them."""

    def after(
        self, position: float, rows: int, counted: int, excess: float, gain: float, bound: float
    ) -> tuple["TrackerState", str | None]:
        """With what to warn of. A step takes away about `gain` of the excess, if that is in proportion to θ."""
        furthest, swings = self.furthest, self.swings
        if (position - furthest) * swings > 0:
            furthest = position
        elif abs(position - furthest) > SWING:
            furthest, swings = position, int(math.copysign(abs(swings) + 1, position - furthest))
        # As in a running mean, but cautious: old luck fades at half the pace at which new luck comes in.
        variance = (1 - gain / 2) ** 2 * self.variance + gain**2 / rows
        sums = self.rows + rows, self.excess + rows * excess
        course = TrackerState(
            furthest, swings, variance, *sums, self.counted_rows + counted, self.counted_excess + counted * excess
        )
        if abs(self.swings) < abs(swings) == MOST_SWINGS:
            return course, _SWINGING
        return course, _UNEVEN if course.is_uneven(bound) and not self.is_uneven(bound) else None

    def is_uneven(self, bound: float) -> bool:
        """Whether the rows exceed the bound by notably more than the steps saw, and by more than chance."""
        if self.rows == self.counted_rows:
            return False
        unseen = self.excess / self.rows - max(0.0, self.counted_excess / self.counted_rows)
        return unseen > NOTABLE_EXCESS + 4 / math.sqrt(min(bound, 0.25) * self.counted_rows)
