"""Notice labels that number the classes in another way than the scores do.

Each usual mistake is a renumbering of the labels. It is suspected if it explains far more of the rows' best classes
than the labels do as they are, and more than a classifier's bias towards some classes would.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from setvalued_torch.inputs.class_names import index_strings, usual_orders

_LEAST_RATIO = 5
_LEAST_SURPRISE = math.log(10_000)
_DEVIATIONS = 4
_LEAST_EXCESS = 6


class _Mistake(NamedTuple):
    """`columns[label]` is the label's true column, if this mistake was made. `shift` is 0 for an order of names."""

    columns: np.ndarray
    condition: str
    remedy: str
    shift: int = 0


def suspected_order(
    labels: np.ndarray, best: np.ndarray, n_classes: int, class_names: Sequence[str] | None
) -> str | None:
    """What seems to be wrong with the labels, given each row's best class. `class_names[label]` names a label."""
    missed = labels != best
    if np.count_nonzero(missed) < _LEAST_EXCESS:
        return None
    names = () if class_names is None or len(class_names) != n_classes else tuple(class_names)
    mistakes, table = _mistakes(n_classes, names)
    hits = (table[labels[missed]] == best[missed, None]).sum(axis=0).tolist()
    suspects = [
        mistake
        for mistake, count in zip(mistakes, hits, strict=True)
        if count >= _LEAST_EXCESS and _explains(mistake, count, labels, best)
    ]
    if not suspects:
        return None
    found = max(suspects, key=lambda mistake: np.count_nonzero(mistake.columns[labels] == best))
    fault = "off by one" if found.shift else "in another order than the scores"
    return (
        f"The labels seem to be {fault}: in a sample, top-1 is {np.mean(labels == best):.0%} as they are, and "
        f"{np.mean(found.columns[labels] == best):.0%} if {found.condition}. {found.remedy}"
    )


@lru_cache(maxsize=4)
def _mistakes(n_classes: int, names: tuple[str, ...]) -> tuple[tuple[_Mistake, ...], np.ndarray]:
    """The usual mistakes, and their `columns` side by side."""
    mistakes = (*_reorderings(list(map(str, names)), "the class names"), *_mistakes_of_numbers(n_classes))
    return mistakes, np.column_stack([mistake.columns for mistake in mistakes])


def _mistakes_of_numbers(n_classes: int) -> tuple[_Mistake, ...]:
    classes = np.arange(n_classes)
    if n_classes == 2:
        return (_Mistake(1 - classes, "the two classes are swapped", "Swap the labels, or the columns."),)
    background = "Add 1 to the labels, or drop the first output if it stands for the background."
    return (
        _Mistake((classes - 1) % n_classes, "1 is subtracted from each", "Subtract 1: classes count from 0.", -1),
        _Mistake((classes + 1) % n_classes, "1 is added to each", background, 1),
        *_reorderings(index_strings(n_classes), f"the numbers 0 to {n_classes - 1}"),
        *_reorderings([str(number + 1) for number in range(n_classes)], f"the numbers 1 to {n_classes}"),
    )


def _reorderings(names: Sequence[str], what: str) -> Iterator[_Mistake]:
    remedy = "Number the labels in the order that the classifier was trained with."
    for way, order in usual_orders(names).items():
        if order != list(range(len(names))):
            yield _Mistake(np.argsort(order), f"the scores follow {what} sorted {way}", remedy)
            yield _Mistake(np.array(order), f"the labels follow {what} sorted {way}", remedy)


def _explains(mistake: _Mistake, hits: int, labels: np.ndarray, best: np.ndarray) -> bool:
    """Whether the `hits`, the rows that only this mistake gets right, are enough to suspect it."""
    renumbered = mistake.columns[labels]
    moved = renumbered != labels  # Rows whose label the mistake leaves alone are no evidence.
    labels, renumbered, best = labels[moved], renumbered[moved], best[moved]
    # A classifier of grades or ages may lean one way. Its answers then fall beside the renumbered class as well.
    rival_hits = max(int(np.count_nonzero(best == rival)) for rival in (labels, renumbered - 1, renumbered + 1))
    honest_share = 2 / 3 if mistake.shift else 1 / 2
    return (
        hits >= _LEAST_RATIO * rival_hits
        and _surprise(hits, rival_hits, honest_share) >= _LEAST_SURPRISE
        and _beats_chance(hits, renumbered, best, len(mistake.columns))
    )


def _surprise(heads: int, tails: int, chance: float) -> float:
    """Chernoff's bound on minus the log of the probability of so many heads, from a coin with this `chance`."""
    sides = ((heads, chance), (tails, 1 - chance))
    return sum(count * math.log(count / (heads + tails) / share) for count, share in sides if count)


def _beats_chance(hits: int, labels: np.ndarray, best: np.ndarray, n_classes: int) -> bool:
    """Whether the two agree far more often than if they were paired at random, with the variance of Cohen's kappa."""
    n_rows = len(labels)
    label_shares, best_shares = (np.bincount(classes, minlength=n_classes) / n_rows for classes in (labels, best))
    chance = float(label_shares @ best_shares)
    variance = n_rows * (chance + chance**2 - float((label_shares * best_shares) @ (label_shares + best_shares)))
    worthwhile = n_rows * min(chance, 0.4 * (1 - chance))  # twice chance, or 40 % of the way from chance to all rows
    return hits - n_rows * chance >= max(_LEAST_EXCESS, worthwhile, _DEVIATIONS * math.sqrt(max(variance, 0)))
