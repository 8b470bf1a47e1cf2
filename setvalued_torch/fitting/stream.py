"""The batches that have come since the last fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from setvalued_torch.checks.inputs import Batch, Block
from setvalued_torch.fitting.pool import Pool
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns, Spill


class Stream:
    def __init__(self) -> None:
        self.count = 0
        self.classes: int | None = None
        self.failure: Exception | None = None
        self._spill = Spill()

    def add(self, batch: Batch, summarise: Callable[[Block], Columns] | None) -> None:
        """Keep the batch's rows, or only their summaries."""
        classes = batch.rows.shape[-1]
        if self.classes not in (None, classes):
            raise ValueError(
                f"This batch has {classes} classes and the earlier ones had {self.classes}; "
                "call reset() before changing the network."
            )
        self._spill.add(batch.block if summarise is None else lambda index: summarise(batch.block(index)), batch.rows)
        self.count += batch.size
        self.classes = classes

    def sample(self, pool: Pool) -> Sample:
        if self.failure is not None:
            raise self.failure
        return Sample.pooled(self._spill.__iter__, self.count, self.classes, pool)

    @contextmanager
    def deferring_errors(self, defer: bool) -> Iterator[None]:
        """A rank that raised alone would leave the others waiting, so its error can wait for `sample`."""
        try:
            yield
        except (ValueError, OSError) as error:
            if not defer:
                raise
            self.failure = self.failure or error.with_traceback(None)

    def close(self) -> None:
        self._spill.close()
