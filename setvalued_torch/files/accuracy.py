"""Count top-1 and top-5 hits as logits arrive, and notice labels that cannot be the network's."""

from collections.abc import Sequence

import numpy as np

_ENOUGH_ROWS = 100
_ENOUGH_CLASSES = 10
_NEAR_CHANCE = 0.03


class Accuracy:
    """A running count over the rows of one data set, whose labels are `all_labels`."""

    def __init__(self, all_labels: Sequence[int], n_classes: int) -> None:
        self._chance = 1 / n_classes
        # Sorted files may begin with one hard class, which proves nothing.
        self._classes_needed = min(_ENOUGH_CLASSES, len(set(all_labels)))
        self._classes_seen: set[int] = set()
        self._rows = self._top1 = self._top5 = 0

    @property
    def top1(self) -> float:
        return self._top1 / self._rows

    @property
    def top5(self) -> float:
        return self._top5 / self._rows

    def add(self, logits: np.ndarray, labels: Sequence[int]) -> None:
        column = np.array(labels)[:, None]
        own = np.take_along_axis(logits, column, axis=1)
        # Equal logits, common in reduced precision, rank by class index as in the rules.
        ahead = (logits > own) | ((logits == own) & (np.arange(logits.shape[1]) < column))
        ranks = ahead.sum(axis=1)
        self._rows += len(labels)
        self._top1 += int((ranks < 1).sum())
        self._top5 += int((ranks < 5).sum())
        self._classes_seen.update(labels)

    def refuse_chance(self) -> None:
        enough = self._rows >= _ENOUGH_ROWS and len(self._classes_seen) >= self._classes_needed
        if enough and self.top1 < self._chance + _NEAR_CHANCE:
            raise ValueError(
                f"top-1 is {self.top1:.1%} after {self._rows:,} images, and chance is {self._chance:.1%}. "
                "The labels are probably in another order than the network's outputs: ImageNet's devkit "
                "numbers, even minus 1, are not class indices, and --classes gives your own network's "
                "order. If the accuracy is real, pass --allow-low-accuracy."
            )
