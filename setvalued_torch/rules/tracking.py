"""Move a threshold as answers come back, by steps on its logarithm (after Angelopoulos, Barber and Bates, 2024).

A step is in proportion to how far the answers are from the bound. So the steps add up to the running error less
the bound, and a threshold that stays finite holds the two together on any sequence.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from setvalued_torch.rules.loss import Loss
from setvalued_torch.rules.spec import RuleSpec, Target

MOST_ROWS = 64  # one call moves the threshold no further than this many rows would, so that it cannot overshoot
LEAST = float(np.finfo(np.float32).tiny)
ASSUMED_ROWS = 1000  # for a calibration that does not say how many it had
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
_OUT_OF_REACH = (
    "The tracked threshold can go no further, and the bound is still missed: the rule's cap or floor on each set "
    "does not allow it on these inputs. Loosen that or the bound, or retrain the network."
)
_ZEROS = (
    "The tracked threshold can go no lower, and the bound is still missed. If many true labels have probability "
    "0, use scores that were not rounded. If labels come n rows late, pass a rate under 10 / n."
)


class TrackerState(NamedTuple):
    """What tracking remembers: enough to tell how far the threshold wanders, and when tracking fails."""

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
        """The state after a step, and what to warn of. A step takes away about `gain` of the excess."""
        furthest, swings = self.furthest, self.swings
        if (position - furthest) * swings > 0:
            furthest = position
        elif abs(position - furthest) > SWING:
            furthest, swings = position, int(math.copysign(abs(swings) + 1, position - furthest))
        # As in a running mean, but cautious: old luck fades at half the pace at which new luck comes in.
        variance = (1 - gain / 2) ** 2 * self.variance + gain**2 / rows
        sums = self.rows + rows, self.excess + rows * excess
        moved = TrackerState(
            furthest, swings, variance, *sums, self.counted_rows + counted, self.counted_excess + counted * excess
        )
        if abs(self.swings) < abs(swings) == MOST_SWINGS:
            return moved, _SWINGING
        return moved, _UNEVEN if moved.is_uneven(bound) and not self.is_uneven(bound) else None

    def is_uneven(self, bound: float) -> bool:
        """Whether the rows exceed the bound by notably more than the steps saw, and by more than chance."""
        if self.rows == self.counted_rows:
            return False
        unseen = self.excess / self.rows - max(0.0, self.counted_excess / self.counted_rows)
        return unseen > NOTABLE_EXCESS + 4 / math.sqrt(min(bound, 0.25) * self.counted_rows)


def stepped(
    target: Target, spec: RuleSpec, loss: Loss, total: float, rows: int, rate: float
) -> tuple[Target, str | None]:
    """The fitted target after `rows` answers whose losses sum to `total`, and what to warn of."""
    assert isinstance(target.threshold, int | float)
    if loss.bound == 0:
        raise ValueError(f"track() steps by the share by which the {loss.name} misses its bound; give one above 0.")
    above_all, counted = _above_all(spec), min(rows, MOST_ROWS)
    excess, before = total / rows / loss.bound - 1, min(max(target.threshold, LEAST), above_all)
    position = math.log(before) + rate * counted * loss.pace * excess
    after = above_all if position >= math.log(above_all) else max(LEAST, math.exp(position))

    gain = min(1, rate * counted * abs(loss.pace))
    tracker, complaint = _tracker_of(target, before).after(math.log(after), rows, counted, excess, gain, loss.bound)
    moved = replace(target, threshold=after, tracker=list(tracker))
    return moved, _why_blocked(spec, loss, before, after, excess) or complaint


def _tracker_of(target: Target, threshold: float) -> TrackerState:
    if target.tracker is not None:
        return TrackerState(*target.tracker)
    rows: Any = ASSUMED_ROWS if target.rows is None else target.rows
    return TrackerState(furthest=math.log(threshold), swings=0, variance=1 / rows)


def _why_blocked(spec: RuleSpec, loss: Loss, before: float, after: float, excess: float) -> str | None:
    bounds = spec.bounds
    if loss.pace > 0:  # the threshold rises to lower the loss, until only the floor is left
        has_floor = bounds.min_size or bounds.max_pointwise_error is not None
        return _OUT_OF_REACH if has_floor and before != after == _above_all(spec) else None
    if bounds.max_size is not None:
        return _OUT_OF_REACH if before != after == LEAST else None
    return _ZEROS if before == after == LEAST and excess > 0 else None


def _above_all(spec: RuleSpec) -> float:
    """A threshold that no conformity reaches, however its quotient is rounded."""
    return spec.conformity.most * (1 + 4 * float(np.finfo(np.float32).eps))
