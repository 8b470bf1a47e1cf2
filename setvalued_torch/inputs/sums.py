"""Whether rows are probabilities, and which of their columns are."""

import numpy as np
from torch import Tensor

SUM_TOLERANCE = 0.02  # probabilities saved in half precision, or with few digits, miss 1 by less
_DECIMALS = (2, 3, 4, 5)
_FLOAT32_NOISE = 2e-7
_FAR_MORE_EXACT = 3
_MOST_TO_SOLVE = 2000


@np.errstate(all="ignore")
def sums_to_one(rows: np.ndarray) -> np.ndarray:
    """Whether each row sums to 1, nearly, or as nearly as its rounding to a few decimals explains."""
    totals = rows.sum(axis=1)
    fits = abs(totals - 1) <= SUM_TOLERANCE
    for decimals in () if fits.all() else _DECIMALS:
        units = rows * np.float64(10**decimals)
        is_rounded = (abs(units - units.round()) < 0.01).all(axis=1)
        excess = units.round().sum(axis=1) - 10**decimals
        # Each number is off by half a unit at most, and a zero can only be too low.
        fits |= is_rounded & (totals > 0) & (-rows.shape[1] <= 2 * excess) & (2 * excess <= (rows > 0).sum(axis=1))
    return fits


def share_summing_to_one(rows: np.ndarray) -> float:
    """Of the rows with no missing number, the share that are the probabilities of two or more classes."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    return float(np.mean(sums_to_one(rows) & (rows >= 0).all(axis=1))) if rows.size > len(rows) else 0


def summing_to_one(rows: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Which columns come nearest to summing to 1 in every row, given those that are known to be among them.

    Among the columns that vary, those are the ones whose weight is near 1 in the least-squares solution of X·w = 1.
    A column is then left out only if the sum is far more exact without it, so a class with next to nothing stays.
    Where two sets of columns would do, each gets half the weight, and the result does not sum to 1.

    >>> rows = np.array([[0.2, 0.8, 0.3, 0], [0.6, 0.4, 0.9, 0], [0.5, 0.5, 0.1, 0]])
    >>> summing_to_one(rows, is_known=np.zeros(4, bool)).tolist()
    [True, True, False, True]
    """
    rows = np.nan_to_num(rows.astype(np.float64))
    rows, is_class = rows[rows.any(axis=1)], is_known.copy()
    if not rows.size or abs(rows.sum(axis=1) - 1).mean() <= _FLOAT32_NOISE or rows.shape[1] > _MOST_TO_SOLVE:
        return np.ones_like(is_class)
    excess = rows.sum(axis=1, keepdims=True) - 1
    misses = abs(excess - rows).mean(axis=0)
    is_extra = misses < min(SUM_TOLERANCE, abs(excess).mean() / _FAR_MORE_EXACT)
    if len(rows) <= rows.shape[1] and is_extra.sum() == 1 and not is_known.any():
        return ~is_extra  # The rows are too few to solve for the weights, but one column is plainly too many.
    varies = (rows != rows[0]).any(axis=0)
    # Solved for the distance from w = 1, so that every column stays where the rows are too few to tell.
    is_class[varies] |= np.linalg.lstsq(rows[:, varies], rows[:, varies].sum(axis=1) - 1, rcond=1e-6)[0] < 0.25
    excess = rows[:, is_class].sum(axis=1, keepdims=True) - 1
    return is_class | (abs(excess + rows).mean(axis=0) <= _FAR_MORE_EXACT * max(abs(excess).mean(), _FLOAT32_NOISE))


SHARES = "all lie between 0 and 1"


def likeness_to_probabilities(logits: Tensor, multilabel: bool = False) -> str | None:
    """In what way these rows look like probabilities, if they do. A binary head's logit stands beside a 0."""
    if len(logits) == 0 or logits.min() < 0:
        return None
    if ((logits.sum(-1) - 1).abs() <= SUM_TOLERANCE).all():
        return "are non-negative and sum to 1"
    is_one_column = logits.shape[1] == 2 and logits.amax(0).min() == 0
    # Of several sigmoids, most are close to 0. That tells them from other small scores, such as cosine similarities.
    are_sigmoids = multilabel or (logits.median() < 0.4 and logits.max() > 0.9)
    has_enough = len(logits) >= 30 or (multilabel and logits.numel() >= 16)
    return SHARES if (is_one_column or are_sigmoids) and has_enough and 0 < logits.max() <= 1 else None
