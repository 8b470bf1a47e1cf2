"""The rows of one fit, over all its processes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.fitting.random_draws import generator_for, random_share
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.kernels.arithmetic import at_label, widened
from setvalued_torch.kernels.cpu.threads import in_order


@dataclass(frozen=True)
class Sample:
    """This process's blocks, which may be read many times, and what is known of everyone's."""

    read: Callable[[], Iterable[Any]]
    count: int
    classes: int
    ranks: Ranks
    is_threaded: bool = False
    """Whether the blocks are on the CPU, large, and free to go to other threads."""

    @classmethod
    def pooled(cls, read: Callable[[], Iterable[Any]], count: int, classes: int | None, ranks: Ranks) -> "Sample":
        """Agree with the other ranks on the number of rows and of classes."""
        counts, widths = zip(*ranks.gather((count, classes)), strict=True)
        known = sorted({width for width in widths if width is not None})
        if len(known) > 1:
            raise ValueError(f"The ranks have scores for {known} classes; give them all the same network.")
        if sum(counts) == 0:
            raise ValueError("There are no rows to fit; give at least one whose label is not ignore_index.")
        return cls(read, sum(counts), known[0], ranks)

    def __iter__(self) -> Iterator[Any]:
        return (block for block in self.read() if len(block[0]))

    def each(self, function: Callable[[Any], Any]) -> Iterator[Any]:
        """The function of each block, in order. It may run on other threads."""
        return in_order(function, self) if self.is_threaded else map(function, self)

    def map(self, function: Callable[[Any], Any]) -> "Sample":
        return replace(self, read=lambda: self.each(function))

    def columns(self) -> list[Any]:
        """Each column over all ranks, as one array on the host, or None. For blocks of a few numbers a row."""
        return self._pooled_columns(_own_columns(self))

    def split(self, share: float, seed: int) -> tuple["Sample", "Sample"]:
        """A random share of whole rows, and the other rows. The rows of an example stay together."""
        own = _own_columns(self.map(lambda block: (*_sort_keys(block.scores, block.labels), block.examples)))
        checksums, labels, label_scores, examples = self._pooled_columns(own)
        generator = generator_for(seed, label_scores, labels)
        drawn = random_share(share, generator, (checksums, labels, label_scores), examples)
        count = int(drawn.sum())
        counts = self.ranks.gather(len(own[0]) if own else 0)
        mine = torch.from_numpy(drawn[sum(counts[: self.ranks.rank]) :])
        return self._where(mine, count), self._where(~mine, self.count - count)

    def _pooled_columns(self, own: list[Any]) -> list[Any]:
        filled = [columns for columns in self.ranks.gather(own) if columns]
        if len(filled) == 1:
            return filled[0]
        return [_joined(parts, [len(columns[0]) for columns in filled]) for parts in zip(*filled, strict=True)]

    def _where(self, chosen: Tensor, count: int) -> "Sample":
        def read() -> Iterator[tuple[Tensor | None, ...]]:
            start = 0
            for block in self:
                rows = chosen[start : start + len(block[0])].to(block[0].device)
                start += len(rows)
                yield block._make(None if part is None else part[rows] for part in block)

        return replace(self, read=read, count=count)


def _own_columns(sample: Sample) -> list[Any]:
    """One array for each column from the start: small ones kept between large blocks would fragment the heap."""
    columns: list[Any] = []
    filled = 0
    for block in sample:
        columns = columns or [None] * len(block)
        for position, part in enumerate(block):
            if part is not None:
                columns[position] = _written(columns[position], part.cpu().numpy(), filled, sample.count)
        filled += len(block[0])
    return [None if column is None else column[:filled] for column in columns]


def _written(column: np.ndarray | None, values: np.ndarray, start: int, length: int) -> np.ndarray:
    """The column with `values` in it, widened if they need that. Floats that no block gives stay NaN."""
    if column is None:
        column = np.full(length, np.nan if values.dtype.kind == "f" else 0, values.dtype)
    column = column.astype(np.result_type(column, values), copy=False)
    column[start : start + len(values)] = values
    return column


def _joined(parts: tuple[np.ndarray | None, ...], lengths: list[int]) -> np.ndarray | None:
    if all(part is None for part in parts):
        return None
    pairs = zip(parts, lengths, strict=True)
    return np.concatenate([np.full(length, np.nan, np.float32) if part is None else part for part, length in pairs])


def _sort_keys(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Least significant first. The label's score leads, since rounding in the network hardly reorders it."""
    bits = widened(scores).view(torch.int32)
    weights = torch.from_numpy(np.random.default_rng(0).integers(2**31, size=bits.shape[1], dtype=np.int32) | 1)
    checksum = (bits >> 16).bitwise_xor_(bits).mul_(weights.to(bits.device)).sum(-1, dtype=torch.int32)
    return checksum, labels, at_label(widened(scores), labels).squeeze(-1)
