"""Move a threshold as answers come back, by steps on its logarithm (after Angelopoulos, Barber and Bates, 2024).

A step is in proportion to how far the answers are from the bound. So the steps add up to the running error less
the bound, and a threshold that stays finite holds the two together on any sequence.
"""

import math

import numpy as np

from setvalued_torch.rules.method import Method
from setvalued_torch.rules.targets.error import Error
from setvalued_torch.rules.targets.size import Size

MOST_ROWS = 64  # a larger call counts as this many of its mean row, or it would overshoot
SIZE_RATE = 0.1  # sizes answer a step more strongly than errors do
SWING = 4.0  # in log θ, over ten times as far as chance takes it
MOST_SWINGS = 3
LEAST = float(np.finfo(np.float32).tiny)

_SWINGING = (
    "The tracked threshold swings far up and down, so the sets are by turns too small and too large. That happens "
    "when labels come late: if n rows are answered before their labels are tracked, pass a rate under 10 / n."
)
_OUT_OF_REACH = (
    "The tracked threshold can go no further, and the bound is still missed: the rule's cap or floor on each set "
    "does not allow it on these inputs. Loosen that or the bound, or retrain the network."
)


def refuse_untrackable(method: Method) -> None:
    if not isinstance(method.target, Error | Size) or method.conformity.most is None or method.partition.plural:
        raise ValueError(
            "track() moves the one threshold of an AverageError or an AverageSize, without groups or a conformity "
            "function. Fit any other rule again on recent rows."
        )


def moved(threshold: float, method: Method, total: float, rows: int, rate: float) -> float:
    """`total` is the misses or the labels of `rows` answers."""
    target, above_all = method.target, _above_all(method)
    assert isinstance(target, Error | Size)
    step = target.error - total / rows if isinstance(target, Error) else SIZE_RATE * (total / rows / target.size - 1)
    position = math.log(min(max(threshold, LEAST), above_all)) + rate * min(rows, MOST_ROWS) * step
    return above_all if position >= math.log(above_all) else max(LEAST, math.exp(position))


def followed(course: list[float] | None, before: float, after: float, method: Method) -> tuple[list[float], str | None]:
    """The threshold's course so far, and what to warn of.

    A course is the furthest log θ of the present swing, and the count of swings, negative while θ falls.
    """
    start, position = (math.log(min(max(each, LEAST), _above_all(method))) for each in (before, after))
    furthest, swings = course or (start, 0)
    complaint = None
    if (position - furthest) * swings > 0:
        furthest = position
    elif abs(position - furthest) > SWING:
        furthest, swings = position, int(math.copysign(abs(swings) + 1, position - furthest))
        complaint = _SWINGING if abs(swings) == MOST_SWINGS else None
    bounds = method.bounds
    if isinstance(method.target, Error):
        is_blocked = after == LEAST and bounds.max_size is not None
    else:
        is_blocked = after == _above_all(method) and bool(bounds.min_size or bounds.max_pointwise_error is not None)
    return [furthest, swings], _OUT_OF_REACH if is_blocked and after != before else complaint


def _above_all(method: Method) -> float:
    assert method.conformity.most is not None
    return method.conformity.most * (1 + 4 * float(np.finfo(np.float32).eps))  # however a quotient is rounded
