"""The CPU path: the functions of `portable.py`, for one cache-sized matrix of rows at a time.

It looks at the data to skip work, and it sorts values, never indices, with NumPy's vector instructions.
"""

import math

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels import portable
from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, MassTest, conformity, to_units

FEW_ENTRIES = 2**13  # below this, the number of calls costs more than their work


def at_least(values: Tensor, threshold: float | Tensor) -> Tensor:
    level = threshold.to(values.dtype).numpy() if isinstance(threshold, Tensor) else threshold
    return torch.from_numpy(values.numpy() >= level)


def values_at_least(values: Tensor, bound: float) -> Tensor:
    flat = values.numpy().ravel()
    return torch.from_numpy(flat[np.flatnonzero(flat >= bound)])


def fill_unusable_rows(sets: Tensor, scores: Tensor, probabilities: Tensor | None) -> Tensor:
    # Softmax has turned the whole of such a row into NaN, so one column tells.
    from_softmax = probabilities is not None and probabilities is not scores
    witness = probabilities.numpy()[:, 0] if probabilities is not None and from_softmax else scores.amax(-1).numpy()
    usable = np.isfinite(witness)
    if not usable.all():
        sets.numpy()[~usable] = True
    return sets


def top(scores: Tensor, size: int) -> Tensor:
    values = scores.numpy()
    position = values.shape[1] - size
    cutoff = np.partition(values, position)[:, position, None]
    return torch.from_numpy(_first_ranks(values, cutoff, size))


def mass_prefix(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    values = probabilities.numpy()
    cutoff, rows = _settle_by_best_label(probabilities, test, is_softmax=probabilities is not scores)
    if rows.size == 0:
        return torch.from_numpy(values >= cutoff)

    ascending = values[rows]
    ascending.sort()
    noise = None if test.noise is None else test.noise[rows]
    size = _count_passing(torch.from_numpy(ascending), test._replace(noise=noise)).numpy()
    each = np.arange(rows.size)
    last_in, first_out = ascending[each, -size], ascending[each, (-size - 1) % values.shape[1]]
    cutoff[rows, 0] = np.where(size > 0, last_in, np.inf)
    sets = values >= cutoff

    # Unequal logits can round to one probability, so a tie at the cutoff goes back to the scores.
    tied = (last_in == first_out) & (size > 0)
    if tied.any():
        contested, size = scores.numpy()[rows[tied]], size[tied]
        cutoff = np.sort(contested)[np.arange(size.size), -size]
        sets[rows[tied]] = _first_ranks(contested, cutoff[:, None], size)
    return torch.from_numpy(sets)


def mass_conformity(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    # A fast unstable order, then an integer sort that puts each run of equals in index order.
    order = torch.from_numpy(np.argsort(-scores.numpy()))
    best = scores.gather(-1, order)
    runs = (best.diff(prepend=best[:, :1]) < 0).cumsum(-1) * scores.shape[-1]
    keys = runs + order
    keys.numpy().sort()
    return portable.conformity_in_order(probabilities, keys - runs, test)


def label_standing(scores: Tensor, probabilities: Tensor, labels: Tensor, total_is_one: bool) -> tuple[Tensor, Tensor]:
    tail = torch.full_like(labels, UNITS_IN_ONE) if total_is_one else to_units(probabilities).sum(-1)
    rank = torch.ones_like(labels)
    # Nothing ranks above a label that is its row's best, which is most of them.
    rows = np.flatnonzero(scores.numpy().argmax(1) != labels.numpy())
    values, columns = scores.numpy()[rows], labels.numpy()[rows, None]
    own = np.take_along_axis(values, columns, 1)
    above = (values > own) | ((values == own) & (np.arange(values.shape[1], dtype=np.int32) < columns.astype(np.int32)))
    tail.numpy()[rows] -= to_units(torch.from_numpy(probabilities.numpy()[rows] * above)).sum(-1).numpy()
    rank.numpy()[rows] += _row_counts(above)
    return tail, rank


def _row_counts(mask: np.ndarray) -> np.ndarray:
    narrowest = np.uint16 if mask.shape[1] < 2**16 else np.uint32
    return mask.view(np.uint8).sum(1, dtype=narrowest).astype(np.int64)


def _first_ranks(values: np.ndarray, cutoff: np.ndarray, size: int | np.ndarray) -> np.ndarray:
    """Everything that reaches the cutoff, less its last equals where they make a set too large."""
    sets = values >= cutoff
    excess = _row_counts(sets) - size
    rows = np.flatnonzero(excess > 0)
    if rows.size:
        row, column = np.divmod(np.flatnonzero(values[rows] == cutoff[rows]), values.shape[1])
        place_from_end = np.bincount(row).cumsum()[row] - np.arange(row.size)
        dropped = place_from_end <= excess[rows][row]
        sets[rows[row[dropped]], column[dropped]] = False
    return sets


def _settle_by_best_label(probabilities: Tensor, test: MassTest, is_softmax: bool) -> tuple[np.ndarray, np.ndarray]:
    """A cutoff for the rows whose set is plainly the best label or empty, and the rows that are not plain."""
    best = probabilities.amax(-1, keepdim=True).numpy()
    if test.min_size > 1:
        return best, np.arange(len(best))
    total = 1.0 if is_softmax or test.total_is_one else probabilities.sum(-1, keepdim=True).numpy()
    doubt = (probabilities.shape[1] + 8) * np.finfo(best.dtype).eps  # the most that a row's sum can be off
    weight, free_ranks = map(float, test.penalty or (0, 0))
    level = float(test.level)
    with np.errstate(invalid="ignore"):  # from rows that are filled afterwards
        noise = 0.0 if test.noise is None else test.noise.numpy()
        first = total - noise * best - weight * max(0, 1 - free_ranks)
        second_at_most = total - best - weight * max(0, 2 - free_ranks)
        is_alone = best > 0.55  # no equal fits in the same row
        plain = is_alone & (second_at_most < level - doubt) & (abs(first - level) > doubt)
    return np.where((first >= level) | (test.min_size == 1), best, np.inf), np.flatnonzero(~plain)


def _count_passing(ascending: Tensor, test: MassTest) -> Tensor:
    """How many labels of each sorted row pass. Those are the last ones, so a coarse look and a fine one tell."""
    classes = ascending.shape[1]
    tails = to_units(ascending).cumsum_(-1)
    if test.total_is_one:
        tails += UNITS_IN_ONE - tails[:, -1:]

    def passing(ranks: Tensor) -> Tensor:
        columns = (classes - ranks).clamp(min=0).expand(len(tails), -1)
        tail, probability = tails.gather(-1, columns), ascending.gather(-1, columns)
        passed = conformity(tail, probability, ranks, test.noise, test.penalty) >= test.level
        return (passed & (ranks <= classes)).sum(-1, keepdim=True)

    stride = math.isqrt(classes) if ascending.numel() > FEW_ENTRIES else 1
    size = stride * passing(torch.arange(stride, classes + 1, stride))
    if stride > 1:
        size += passing(size + torch.arange(1, stride))
    return size.squeeze(-1).clamp(min=test.min_size)
