"""Count top-1 and top-5 hits as logits arrive."""

from collections.abc import Sequence

import numpy as np


class Accuracy:
    """A running count over the rows of one data set."""

    def __init__(self) -> None:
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
