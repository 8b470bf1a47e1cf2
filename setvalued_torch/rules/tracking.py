"""Move a threshold as answers come back, by steps on its logarithm (after Angelopoulos, Barber and Bates, 2024).

A step is in proportion to how far the answers are from the bound. So the steps add up to the running error less
the bound, and a threshold that stays finite holds the two together on any sequence.
"""

import math

import numpy as np

from setvalued_torch.fitting.state import State
from setvalued_torch.rules.course import TrackerState
from setvalued_torch.rules.judging import ASSUMED_ROWS
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.error import Error
from setvalued_torch.rules.targets.size import Size

MOST_ROWS = 64  # a larger call counts as this many of its mean row, or it would overshoot
SIZE_RATE = 0.1  # sizes answer a step more strongly than errors do
LEAST = float(np.finfo(np.float32).tiny)

_OUT_OF_REACH = (
    "The tracked threshold can go no further, and the bound is still missed: the rule's cap or floor on each set "
    "does not allow it on these inputs. Loosen that or the bound, or retrain the network."
)
_ZEROS = (
    "The tracked threshold can go no lower, and the bound is still missed. If many true labels have probability "
    "0, use scores that were not rounded. If labels come n rows late, pass a rate under 10 / n."
)


def refuse_untrackable(spec: RuleSpec) -> None:
    if not isinstance(spec.target, Error | Size) or spec.conformity.most is None or spec.partition.plural:
        raise ValueError(
            "track() moves the one threshold of an AverageError or an AverageSize, without groups or a conformity "
            "function. Fit any other rule again on recent rows."
        )


def stepped(state: State, spec: RuleSpec, total: float, rows: int, rate: float) -> tuple[State, str | None]:
    """The changes to the state after `rows` answers with a `total` of misses or labels, and what to warn of."""
    target, above_all, counted = spec.target, _above_all(spec), min(rows, MOST_ROWS)
    assert isinstance(target, Error | Size)
    bound, pace = (target.error, -target.error) if isinstance(target, Error) else (target.size, SIZE_RATE)
    excess, before = total / rows / bound - 1, min(max(state["threshold"], LEAST), above_all)
    position = math.log(before) + rate * counted * pace * excess
    after = above_all if position >= math.log(above_all) else max(LEAST, math.exp(position))

    course = TrackerState(*state.get("course", (math.log(before), 0, 1 / state.get("rows", ASSUMED_ROWS))))
    course, complaint = course.after(math.log(after), rows, counted, excess, min(1, rate * counted * abs(pace)), bound)
    changes = {"threshold": after, "course": list(course), "network": None}
    return changes, _why_blocked(spec, before, after, excess) or complaint


def _why_blocked(spec: RuleSpec, before: float, after: float, excess: float) -> str | None:
    bounds = spec.bounds
    if isinstance(spec.target, Size):
        has_floor = bounds.min_size or bounds.max_pointwise_error is not None
        return _OUT_OF_REACH if has_floor and before != after == _above_all(spec) else None
    if bounds.max_size is not None:
        return _OUT_OF_REACH if before != after == LEAST else None
    return _ZEROS if before == after == LEAST and excess > 0 else None


def _above_all(spec: RuleSpec) -> float:
    assert spec.conformity.most is not None
    return spec.conformity.most * (1 + 4 * float(np.finfo(np.float32).eps))  # however a quotient is rounded
