"""The rows of one fit, over all its processes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.fitting.random_draws import generator_for, random_share
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.inputs.batch import Block
from setvalued_torch.kernels.arithmetic import at_label, widened
from setvalued_torch.kernels.cpu.threads import in_order

Columns = dict[str, Any]
"""A few numbers for each row, by name: tensors for a block, NumPy arrays for all rows, None for what rows lack."""
GROUP = "group"
"""The column that tells which rows share a threshold. For a rule with strata, it holds those."""


class Summary(NamedTuple):
    """How to shrink a block of whole rows to the few numbers that a fit needs of each."""

    columns: tuple[str, ...]
    """The names in the result. Pickles of a fit in mid-stream hold the columns in this order."""
    of_block: Callable[[Block], Columns]
    is_read_often: bool = False
    """Whether the solver makes several passes, so that the columns are worth keeping."""
    witness: str | None = None
    """A column that is never finite for a row of logits that has no softmax."""

    def of(self, sample: "Sample") -> "Sample":
        if (witness := self.witness) is None:
            return sample.map(self.of_block)
        # In NumPy, since torch would wake threads of its own, which then compete with those that make the columns.
        return sample.map(self.of_block, is_sound=lambda columns: np.isfinite(columns[witness].cpu().numpy()).all())


@dataclass(frozen=True)
class Sample:
    """This process's rows, which may be read many times, and the count over all processes.

    It yields `Block`s, or `Columns` once it has been summarised. None of them is empty.
    """

    read: Callable[[], Iterable[Any]]
    count: int
    classes: int
    ranks: Ranks
    is_threaded: bool = False
    """Whether the blocks are on the CPU, large, and free to go to other threads."""
    check: Callable[[], None] = lambda: None
    """Raises if a row cannot be used. `read` alone may yield such rows; every other way to read them calls this."""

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

    @property
    def entries(self) -> int:
        return self.count * self.classes

    def __iter__(self) -> Iterator[Any]:
        self.check()
        return iter(self.read())

    def each(self, function: Callable[[Any], Any], is_sound: Callable[[Any], bool] | None = None) -> Iterator[Any]:
        """The function of each block, in order. It may run on other threads.

        If `is_sound` can tell from a result that all its rows had a softmax, that saves a pass to check them.
        """
        blocks = self.read() if is_sound else iter(self)
        for result in in_order(function, blocks) if self.is_threaded else map(function, blocks):
            if is_sound and not is_sound(result):
                self.check()
            yield result

    def map(self, function: Callable[[Any], Any], is_sound: Callable[[Any], bool] | None = None) -> "Sample":
        return replace(self, read=lambda: self.each(function, is_sound), check=lambda: None)

    def columns(self) -> Columns:
        """Each column of a summarised sample, over all ranks, as one array on the host."""
        return self._pooled_columns(_own_columns(self))

    def split(self, share: float, seed: int) -> tuple["Sample", "Sample"]:
        """A random share of whole rows, and the other rows. The rows of an example stay together."""
        own = _own_columns(self.map(_sort_keys))
        keys = self._pooled_columns(own)
        generator = generator_for(seed, keys["label_score"], keys["labels"])
        # The label's score leads the order, since rounding in the network hardly changes that.
        drawn = random_share(
            share, generator, (keys["checksum"], keys["labels"], keys["label_score"]), keys["examples"]
        )
        count = int(drawn.sum())
        counts = self.ranks.gather(_length(own))
        mine = torch.from_numpy(drawn[sum(counts[: self.ranks.rank]) :])
        return self._where(mine, count), self._where(~mine, self.count - count)

    def _pooled_columns(self, own: Columns) -> Columns:
        filled = [columns for columns in self.ranks.gather(own) if columns]
        return filled[0] if len(filled) == 1 else {name: _joined(filled, name) for name in filled[0]}

    def _where(self, chosen: Tensor, count: int) -> "Sample":
        def read() -> Iterator[Block]:
            start = 0
            for block in self:
                rows = chosen[start : start + len(block.scores)]
                start += len(rows)
                if rows.any():
                    yield block.where(rows.to(block.scores.device))

        return replace(self, read=read, count=count)


def _length(columns: Columns) -> int:
    return next((len(column) for column in columns.values() if column is not None), 0)


def _own_columns(sample: Sample) -> Columns:
    """Each column is one array from the start, as small ones kept between large blocks would fragment the heap."""
    columns: Columns = {}
    filled = 0
    for block in sample:
        columns = columns or dict.fromkeys(block)
        for name, part in block.items():
            if part is not None:
                columns[name] = _written(columns[name], part.cpu().numpy(), filled, sample.count)
        filled += _length(block)
    return {name: None if column is None else column[:filled] for name, column in columns.items()}


def _written(column: np.ndarray | None, values: np.ndarray, start: int, length: int) -> np.ndarray:
    """The column with `values` in it, widened if they need that. Floats that no block gives stay NaN."""
    if column is None:
        column = np.full(length, np.nan if values.dtype.kind == "f" else 0, values.dtype)
    column = column.astype(np.result_type(column, values), copy=False)
    column[start : start + len(values)] = values
    return column


def _joined(by_rank: list[Columns], name: str) -> np.ndarray | None:
    """One column of all ranks, with NaN for the rows of a rank that lacks it."""
    if all(own[name] is None for own in by_rank):
        return None
    parts = [np.full(_length(own), np.nan, np.float32) if own[name] is None else own[name] for own in by_rank]
    return np.concatenate(parts)


def _sort_keys(block: Block) -> Columns:
    """What sorts the rows in the same way, whatever order they came in."""
    scores, labels = widened(block.scores), block.beside.labels
    bits = scores.view(torch.int32)
    weights = torch.from_numpy(np.random.default_rng(0).integers(2**31, size=bits.shape[1], dtype=np.int32) | 1)
    return {
        "checksum": (bits >> 16).bitwise_xor_(bits).mul_(weights.to(bits.device)).sum(-1, dtype=torch.int32),
        "labels": labels,
        "label_score": at_label(scores, labels).squeeze(-1),
        "examples": block.beside.examples,
    }
