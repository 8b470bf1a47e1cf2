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
LEAST = float(np.finfo(np.float32).tiny)


def refuse_untrackable(method: Method) -> None:
    if not isinstance(method.target, Error | Size) or method.conformity.most is None or method.partition.plural:
        raise ValueError(
            "track() moves the one threshold of an AverageError or an AverageSize, without groups or a conformity "
            "function. Fit any other rule again on recent rows."
        )


def moved(threshold: float, method: Method, total: float, rows: int, rate: float) -> float:
    """`total` is the misses or the labels of `rows` answers."""
    target, most = method.target, method.conformity.most
    assert isinstance(target, Error | Size)
    assert most is not None
    step = target.error - total / rows if isinstance(target, Error) else SIZE_RATE * (total / rows / target.size - 1)
    above_all = most * (1 + 4 * float(np.finfo(np.float32).eps))  # however a quotient is rounded
    position = math.log(min(max(threshold, LEAST), above_all)) + rate * min(rows, MOST_ROWS) * step
    return above_all if position >= math.log(above_all) else max(LEAST, math.exp(position))
