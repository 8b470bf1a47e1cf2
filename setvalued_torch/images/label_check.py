"""Stop a run whose labels seem to be numbered in another order than the network's outputs."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch

from setvalued_torch.files.logits_file import DatasetRows
from setvalued_torch.inputs.class_names import usual_orders
from setvalued_torch.inputs.plausibility import ScoreWatch

_ENOUGH_ROWS = 100
_ENOUGH_CLASSES = 10
_NEAR_CHANCE = 0.03
_DEVIATIONS = 2.5
_REMEDY = "List the network's outputs in order with --classes, or pass --allow-low-accuracy if the labels are right."


class LabelCheck:
    """Compares the logits of `rows` with their labels, batch by batch.

    `guess` has the names of the network's outputs, if their order was assumed rather than given.
    """

    def __init__(self, rows: DatasetRows, guess: Sequence[str] | None) -> None:
        self._rows, self._guess = rows, guess
        self._watch = ScoreWatch(from_logits=True, is_training=True)
        self._chance = 1 / len(rows.class_names)
        self._totals = Counter(rows.labels)
        self._seen: Counter[int] = Counter()
        self._n_seen = self._n_right = 0

    def add(self, logits: np.ndarray, labels: Sequence[int]) -> None:
        """Check one more batch. It raises only on evidence that the remaining images are unlikely to overturn."""
        self._watch.add(torch.from_numpy(logits), torch.tensor(labels))
        if suspicion := self._watch.order(self._guess or self._rows.class_names):
            raise ValueError(f"{suspicion} {_REMEDY}")
        self._seen.update(labels)
        self._n_seen += len(labels)
        self._n_right += int(np.count_nonzero(logits.argmax(axis=1) == labels))
        if self._has_seen_a_fair_sample():
            bar = min(self._chance + _NEAR_CHANCE, 1)
            margin = _DEVIATIONS * math.sqrt(bar * (1 - bar) / self._n_seen)
            self._refuse_chance(self._n_right / self._n_seen, self._n_seen, margin)

    def finish(self, best: np.ndarray) -> None:
        """Check all the rows, given the best output for each, those of other processes included."""
        labels = np.array(self._rows.labels)
        if self._guess:
            _refuse_worse_guess(self._guess, labels, best)
        self._refuse_chance(float(np.mean(best == labels)), len(labels), margin=0)

    def _has_seen_a_fair_sample(self) -> bool:
        """Whether enough classes have been seen. Sorted files may begin with one hard class, which proves nothing."""
        progress = self._n_seen / len(self._rows.labels)
        return len(self._seen) >= _ENOUGH_CLASSES or all(
            self._seen[label] >= total * progress / 2 for label, total in self._totals.items()
        )

    def _refuse_chance(self, top1: float, n_rows: int, margin: float) -> None:
        if n_rows >= _ENOUGH_ROWS and top1 + margin < self._chance + _NEAR_CHANCE:
            raise ValueError(
                f"top-1 is {top1:.1%} after {n_rows:,} images, and chance is {self._chance:.1%}. "
                "The labels are probably in another order than the network's outputs: ImageNet's devkit "
                "numbers, even minus 1, are not class indices, and --classes gives your own network's "
                "order. If the accuracy is real, pass --allow-low-accuracy."
            )


def note_on_guess(guess: Sequence[str]) -> str | None:
    """A note for the user, if training code could well have numbered these classes otherwise."""
    for way, order in usual_orders(guess).items():
        if moved := [output for output, name in enumerate(order) if name != output]:
            ours, theirs = guess[moved[0]], guess[order[moved[0]]]
            return f"took output {moved[0]} for {ours!r}; it is {theirs!r} if sorted {way}. --classes settles it."
    return None


def _refuse_worse_guess(guess: Sequence[str], labels: np.ndarray, best: np.ndarray) -> None:
    """Raise if another usual order of the classes fits the labels better than the assumed one.

    The assumed order rests on a convention alone, so a few images are enough evidence against it.
    """
    for way, order in usual_orders(guess).items():
        answers = np.array(order)[best]
        gained, lost = (answers == labels) & (best != labels), (best == labels) & (answers != labels)
        if gained.sum() > 2 * lost.sum() and len(set(labels[gained])) > 1:
            raise ValueError(
                f"top-1 is {np.mean(best == labels):.0%}, but {np.mean(answers == labels):.0%} if the network's "
                f"outputs follow the classes sorted {way}. {_REMEDY}"
            )
