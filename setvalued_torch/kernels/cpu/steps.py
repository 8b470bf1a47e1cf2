"""The CPU path: the functions of `portable.py`, for one cache-sized matrix of rows at a time.

It looks at the data to skip work, and it computes with NumPy's vector instructions.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, MassTest, conformity, to_units
from setvalued_torch.kernels.order import FEW_ENTRIES, best_values, first_ranks, largest, reaching, row_counts
from setvalued_torch.kernels.portable import ranking as portable

MOST_SORTED = 400_000  # entries at a time; a sort and its sums take six times their memory
SHORT_ROW = 32  # shorter rows fill vector registers badly, so the work is better done class by class


def write(destination: Tensor, block: Tensor) -> None:
    destination.numpy()[...] = block.numpy().reshape(destination.shape)


def at_least(values: Tensor, threshold: float | Tensor) -> Tensor:
    level = threshold.to(values.dtype).numpy() if isinstance(threshold, Tensor) else threshold
    return torch.from_numpy(values.numpy() >= level)


def softmax_at_least(logits: Tensor, threshold: float) -> Tensor:
    # Softmax turns the whole of an unusable row into NaN, which is not below anything.
    if logits.numel() < FEW_ENTRIES or (logits.shape[1] >= SHORT_ROW and logits.stride(1) == 1):
        return torch.from_numpy(~(logits.softmax(-1).numpy() < threshold))
    # Class by class is far faster but rounds otherwise, so rows that are too close to call are done again.
    by_class = logits.T.softmax(0).numpy()
    precision = np.finfo(by_class.dtype)
    doubt = threshold * (len(by_class) + 64) * precision.eps + precision.tiny
    below = by_class < threshold - doubt
    rows = np.flatnonzero((below != (by_class < threshold + doubt)).any(0))
    below[:, rows] = (logits[rows].softmax(-1).numpy() < threshold).T
    return torch.from_numpy(~below).T


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    flat = values.numpy().ravel()
    within, above = flat >= low, 0
    if high < math.inf:
        beyond = flat > high
        within, above = within ^ beyond, int(np.count_nonzero(beyond))
    return torch.from_numpy(flat[np.flatnonzero(within)]), above


def fill_unusable_rows(sets: Tensor, scores: Tensor, softmax: Tensor | None) -> Tensor:
    if softmax is not None:
        witness = np.add.reduce(softmax.numpy()[:, 0])
    else:
        witness = np.maximum.reduce(scores.numpy(), None) if scores.shape[0] == 1 else scores.sum()
    if not math.isfinite(witness):
        sets[~scores.amax(-1).isfinite()] = True
    return sets


def top(scores: Tensor, size: int) -> Tensor:
    return torch.from_numpy(largest(scores.numpy(), size))


@np.errstate(invalid="ignore", over="ignore")  # from unusable rows, which are filled afterwards
def mass_prefix(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    values, classes = probabilities.numpy(), probabilities.shape[1]
    noise = None if test.noise is None else test.noise.numpy()
    wanted = min(classes, test.reach(classes) + 1) if test.total_is_one else classes
    if len(values) == 1:
        ascending = best_values(values, wanted)
        (size,) = _count_passing(ascending, test, noise).tolist()
        if 0 < size < wanted and ascending[0, -size] > ascending[0, -size - 1]:
            return torch.from_numpy(values >= ascending[0, -size])
        return top(scores, size) if size else torch.zeros_like(scores, dtype=torch.bool)

    cutoff, rows = _settle_by_best_label(probabilities, test, is_softmax=probabilities is not scores)
    size, tied = np.zeros(len(values), np.int64), np.zeros(len(values), bool)
    for part in _pieces(rows, classes):
        ascending = best_values(values[part], wanted)
        size[part] = count = _count_passing(ascending, test, None if noise is None else noise[part])
        each = np.arange(part.size)
        cutoff[part, 0] = last_in = np.where(count > 0, ascending[each, -count], np.inf)
        tied[part] = last_in == ascending[each, ~count % wanted]
    sets = reaching(values, cutoff)

    # Unequal logits can round to one probability, so a tie at the cutoff goes back to the scores.
    for part in _pieces(np.flatnonzero(tied), classes):
        contested, count = scores.numpy()[part], size[part]
        last_in = best_values(contested, count.max())[np.arange(part.size), -count, None]
        sets[part] = first_ranks(contested, last_in, count)
    return torch.from_numpy(sets)


def _pieces(rows: np.ndarray, classes: int) -> Iterator[np.ndarray]:
    step = max(1, MOST_SORTED // classes)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def mass_conformity(scores: Tensor, probabilities: Tensor, test: MassTest) -> Tensor:
    # A fast unstable order, then an integer sort that puts each run of equals in index order.
    order = torch.from_numpy(np.argsort(-scores.numpy()))
    best = scores.gather(-1, order)
    runs = (best.diff(prepend=best[:, :1]) < 0).cumsum(-1) * scores.shape[-1]
    keys = runs + order
    keys.numpy().sort()
    return portable.conformity_in_order(probabilities, keys - runs, test)


def label_standing(scores: Tensor, probabilities: Tensor, labels: Tensor, total_is_one: bool) -> tuple[Tensor, Tensor]:
    values, chances, classes = scores.numpy(), probabilities.numpy(), scores.shape[1]
    places = np.arange(len(values)) * classes + labels.numpy()
    own = values.take(places)
    rivals = reaching(values, own[:, None])  # mostly few
    rivals.put(places, False)
    found = np.flatnonzero(rivals)
    rows = found // classes
    tied = np.flatnonzero(values.take(found) == own.take(rows))
    below = tied[found[tied] > places[rows[tied]]]
    above = to_units(chances.take(found))
    above[below] = 0
    tail = np.full(len(values), UNITS_IN_ONE) if total_is_one else to_units(chances).sum(1)
    np.subtract.at(tail, rows, above)
    rank = 1 + np.bincount(rows, minlength=len(values)) - np.bincount(rows[below], minlength=len(values))
    return torch.from_numpy(tail), torch.from_numpy(rank)


def _settle_by_best_label(probabilities: Tensor, test: MassTest, is_softmax: bool) -> tuple[np.ndarray, np.ndarray]:
    """A cutoff for the rows whose set is plainly the best label or empty, and the rows that are not plain."""
    best = probabilities.amax(-1, keepdim=True).numpy()
    total = 1.0 if is_softmax or test.total_is_one else probabilities.sum(-1, keepdim=True).numpy()
    doubt = (probabilities.shape[1] + 8) * np.finfo(best.dtype).eps  # the most that a row's sum can be off
    weight, free_ranks = map(float, test.penalty or (0, 0))
    level, noise = float(test.level), 0.0 if test.noise is None else test.noise.numpy()
    first = total - noise * best - weight * max(0, 1 - free_ranks)
    second_at_most = total - best - weight * max(0, 2 - free_ranks)
    is_alone = (best > 0.55) & (test.min_size <= 1)  # no equal fits in the same row
    plain = is_alone & (second_at_most < level - doubt) & (abs(first - level) > doubt)
    return np.where((first >= level) | (test.min_size == 1), best, np.inf), np.flatnonzero(~plain)


def _count_passing(ascending: np.ndarray, test: MassTest, noise: np.ndarray | None) -> np.ndarray:
    """How many labels of each sorted row pass. Those are the last ones, so a coarse look and a fine one tell."""
    classes, tails = ascending.shape[1], to_units(ascending)
    if tails.size < FEW_ENTRIES:
        np.add.accumulate(tails, 1, out=tails)
    else:
        torch.from_numpy(tails).cumsum_(-1)
    if test.total_is_one:
        tails += UNITS_IN_ONE - tails[:, -1:]

    stride = math.isqrt(classes) if ascending.size > FEW_ENTRIES and classes >= SHORT_ROW else 1
    marks = np.s_[:, classes % stride :: stride]
    ranks = np.arange(classes - classes % stride, 0, -stride)
    size = stride * row_counts(conformity(tails[marks], ascending[marks], ranks, noise, test.penalty) >= test.level)
    if stride > 1:
        ranks = size[:, None] + np.arange(1, stride)
        between = np.arange(len(size))[:, None], np.maximum(classes - ranks, 0)
        passed = conformity(tails[between], ascending[between], ranks, noise, test.penalty) >= test.level
        size += row_counts(passed & (ranks <= classes))
    return np.maximum(size, test.min_size)
