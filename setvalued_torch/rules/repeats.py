"""Notice calibration rows with equal scores, which processes that answer one row each cannot tell apart."""

from typing import Any

import numpy as np
from torch import Tensor

from setvalued_torch.errors import GuaranteeWarning, Message
from setvalued_torch.kernels.noise import row_digests

MOST_ROWS, ENTRIES_PER_BLOCK = 2048, 2**15
FEW_REPEATS = 10
NOTABLE_CHANCE = 0.003  # that two rows are equal. Its root, times about 0.3, is how far the error may stray


class RepeatWatch:
    category: type[UserWarning] = GuaranteeWarning

    def __init__(self) -> None:
        self._digests: list[int] = []

    def add(self, scores: Tensor, labels: Any) -> None:
        if len(self._digests) < MOST_ROWS:
            wanted = min(MOST_ROWS // 4, max(32, ENTRIES_PER_BLOCK // scores.shape[1]))
            self._digests += row_digests(scores[:: -(-len(scores) // wanted)]).tolist()

    def suspicion(self, class_names: Any = None) -> Message | None:
        rows, counts = len(self._digests), np.unique(self._digests, return_counts=True)[1]
        if rows - len(counts) < FEW_REPEATS or counts @ (counts - 1) < NOTABLE_CHANCE * rows * (rows - 1):
            return None
        return Message(
            f"About {counts[counts > 1].sum() / rows:.0%} of these rows have the very scores of another. One process "
            "draws different numbers for equal rows, but processes that each load the fit and answer one row would "
            "not, and could miss the bound. Answer many rows in each process[[, or give such processes $noise=, "
            "from random.SystemRandom().random() or from each request's identity]]."
        )
