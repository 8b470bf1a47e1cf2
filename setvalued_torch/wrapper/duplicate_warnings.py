"""Warn if several ranks or loader workers give the same samples, where no sampler's indices can show it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import GuaranteeWarning, warn
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.wrapper.unique_samples import UniqueSamples


class _Sums(NamedTuple):
    """Sums over rows of the first and the last class's logits. The same rows in any order have the same sums."""

    rows: float = 0
    first: float = 0
    last: float = 0
    first_squared: float = 0
    last_squared: float = 0

    @property
    def is_varied(self) -> bool:
        """Whether the rows differ. Constant logits would give equal sums for different samples too."""
        return not math.isclose(self.rows * self.first_squared, self.first**2)


class DuplicateWatch:
    """Keeps sums of each batch's logits, and compares them between batches and ranks at the end of the pass."""

    def __init__(self, batches: UniqueSamples, ranks: Ranks) -> None:
        self._batches, self._ranks = batches, ranks
        self._sums: list[_Sums] = []
        self._first_row: list[float] | None = None
        self._last_row: list[float] | None = None

    def add(self, rows: Tensor) -> None:
        if not rows.numel() or not (self._ranks.is_shared or self._batches.stream_readers > 1):
            return
        ends = torch.stack([rows[..., 0], rows[..., -1]], -1).reshape(-1, 2).cpu().double().nan_to_num(0, 0, 0)
        self._sums.append(_Sums(len(ends), *ends.sum(0).tolist(), *ends.square().sum(0).tolist()))
        if self._batches.hides_its_sampler and rows.ndim == 2:
            has_twins = len(ends.unique(dim=0)) < len(ends)
            self._first_row = self._first_row or ends[0].tolist()
            self._last_row = None if has_twins or (len(ends) == len(self._sums) == 1) else ends[-1].tolist()

    def warn(self) -> None:
        """This exchanges the sums, so every rank must call it."""
        varied, workers = [sums for sums in self._sums if sums.is_varied], self._batches.stream_readers
        if workers > 1 and 0 < 2 * len(set(varied)) <= len(varied):
            warn(
                f"Each of the loader's {workers} workers gave the same batches, so every sample counts that often. "
                "Split the IterableDataset with get_worker_info(), or set num_workers=0.",
                GuaranteeWarning,
            )
        own = _Sums(*map(sum, zip(*self._sums, strict=True)))
        totals, first_rows, last_rows = zip(*self._ranks.gather((own, self._first_row, self._last_row)), strict=True)
        if any(sums.is_varied and _are_close(sums, other) for at, sums in enumerate(totals) for other in totals[:at]):
            warn(
                "Several ranks gave the same samples, so each counts more than once and the bound is less sure than "
                "stated. Share the data out with a DistributedSampler, or calibrate with sync=False.",
                GuaranteeWarning,
            )
        elif any(row and last_rows[-1] and _are_close(row, last_rows[-1]) for row in first_rows[:-1]):
            warn(
                "The last rank ends with a sample that another began with, as when a DistributedSampler pads with "
                "repeats. Pass the DataLoader itself, with unpack= to change its batches, and they are left out.",
                GuaranteeWarning,
            )


def _are_close(first: "_Sums | list[float]", second: "_Sums | list[float]") -> bool:
    return np.allclose(first, second, rtol=1e-6, atol=0)
