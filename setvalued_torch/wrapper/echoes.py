"""Notice the same data coming twice where no index shows it: from each rank, or from each of a loader's workers."""

import math

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.errors import warn
from setvalued_torch.fitting.pool import Pool
from setvalued_torch.wrapper.samplers import EachOnce


class Echoes:
    """Keeps each batch's number of rows, and the sums of two columns and of their squares, which no order changes."""

    def __init__(self) -> None:
        self._batches: list[tuple[float, ...]] = []

    def add(self, rows: Tensor) -> None:
        ends = torch.stack([rows[..., 0], rows[..., -1]]).reshape(2, -1).cpu().double().nan_to_num(0, 0, 0)
        if ends.shape[1]:
            self._batches.append((ends.shape[1], *ends.sum(1).tolist(), *ends.square().sum(1).tolist()))

    def warn(self, pool: Pool, batches: EachOnce) -> None:
        varied = [sums for sums in self._batches if _is_varied(sums)]
        if batches.is_streamed and batches.workers > 1 and 0 < 2 * len(set(varied)) <= len(varied):
            warn(
                f"Each of the loader's {batches.workers} workers gave the same batches, so every sample counts "
                "that often. Split the IterableDataset with get_worker_info(), or set num_workers=0."
            )
        totals = [sums for sums in pool.gather(tuple(map(sum, zip(*self._batches, strict=True)))) if _is_varied(sums)]
        if any(np.allclose(sums, totals[0], rtol=1e-6, atol=0) for sums in totals[1:]):
            warn(
                "Several ranks gave the same samples, so each counts more than once and the bound is less sure than "
                "stated. Share the data out with a DistributedSampler, or calibrate with sync=False."
            )


def _is_varied(sums: tuple[float, ...]) -> bool:
    """Rows that are all alike would match by chance."""
    return bool(sums) and not math.isclose(sums[0] * sums[3], sums[1] ** 2)
