"""Stop a run whose labels cannot be numbered as the network's outputs are."""

from collections.abc import Sequence

import numpy as np
import torch

from setvalued_torch.checks.class_orders import usual_orders
from setvalued_torch.checks.label_order import LabelWatch
from setvalued_torch.files.accuracy import Accuracy
from setvalued_torch.files.logits_file import Rows

_REMEDY = "List the network's outputs in order with --classes, or pass --allow-low-accuracy if the labels are right."


class LabelCheck:
    """Checks the logits of `rows` as they arrive. `guess` names the outputs, if their order is only a guess."""

    def __init__(self, rows: Rows, guess: Sequence[str] | None) -> None:
        self._names = guess or rows.class_names
        self._accuracy = Accuracy(rows.labels, len(rows.class_names))
        self._watch = LabelWatch()

    def add(self, logits: np.ndarray, labels: Sequence[int]) -> None:
        self._watch.add(torch.from_numpy(logits), torch.tensor(labels))
        if suspicion := self._watch.suspicion(self._names):
            raise ValueError(f"{suspicion} {_REMEDY}")
        self._accuracy.add(logits, labels)
        self._accuracy.refuse_chance()


def note_on_guess(guess: Sequence[str]) -> str | None:
    """A note for the user, if training code could well have numbered these classes otherwise."""
    for way, order in usual_orders(guess).items():
        if moved := [output for output, name in enumerate(order) if name != output]:
            ours, theirs = guess[moved[0]], guess[order[moved[0]]]
            return f"took output {moved[0]} for {ours!r}; it is {theirs!r} if sorted {way}. --classes settles it."
    return None


def refuse_worse_guess(guess: Sequence[str], labels: Sequence[int], best: np.ndarray) -> None:
    """Nothing vouches for a guess, so a few images that favour another usual order are enough to doubt it."""
    truth = np.array(labels)
    for way, order in usual_orders(guess).items():
        answers = np.array(order)[best]
        gained, lost = (answers == truth) & (best != truth), (best == truth) & (answers != truth)
        if gained.sum() > 2 * lost.sum() and len(set(truth[gained])) > 1:
            raise ValueError(
                f"top-1 is {np.mean(best == truth):.0%}, but {np.mean(answers == truth):.0%} if the network's outputs "
                f"follow the classes sorted {way}. {_REMEDY}"
            )
