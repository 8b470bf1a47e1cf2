"""`fit`, and its streaming form, for everything that is fitted to scores."""

from collections.abc import Callable
from contextlib import closing
from typing import Self

from setvalued_torch.checks.arguments import flag, whole
from setvalued_torch.checks.inputs import Array, Batch, Block, UnusableRowError, checked_batch, refuse_unusable_rows
from setvalued_torch.fitting.pool import Pool, has_peers
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State, Stateful
from setvalued_torch.fitting.stream import Stream
from setvalued_torch.kernels.blocks import block_indices


class Fittable(Stateful):
    """A subclass says what to keep of each row, and how to solve for its state from what was kept."""

    needs_labels = False

    def __init__(self, dim: int, from_logits: bool, ignore_index: int) -> None:
        super().__init__()
        self.dim = whole("dim", dim)
        self.from_logits = flag("from_logits", from_logits)
        self.ignore_index = whole("ignore_index", ignore_index)
        self._stream: Stream | None = None

    def fit(self, logits: Array, labels: Array | None = None) -> Self:
        """Fit to these rows alone. If that fails, the previous fit stays."""
        return self._fit(logits, labels, None)

    def update(self, logits: Array, labels: Array | None = None) -> Self:
        """Add a batch to the next `finalize`. With several processes, a bad batch raises there, on all."""
        return self._update(logits, labels, None)

    def finalize(self, sync: bool = False) -> Self:
        """Fit to the batches given to `update`, and let go of them. `sync` pools the batches of all ranks."""
        stream, self._stream = self._stream or Stream(), None
        pool = Pool(sync)
        with closing(stream), pool.failing_together():
            state = self._solve(stream.sample(pool))
        self._restore(state)
        return self

    def reset(self) -> Self:
        """Forget the batches given to `update`. The last fit stays in force."""
        if self._stream is not None:
            self._stream.close()
        self._stream = None
        return self

    def _summariser(self) -> Callable[[Block], Columns] | None:
        """A function to the few numbers that the fit needs of each row, or None if it needs whole rows."""
        return None

    def _notices_unusable_rows(self) -> bool:
        """Whether `_solve` passes every row through `usable`, which spares `fit` a pass to look for NaN."""
        return False

    def _solve(self, sample: Sample) -> State:
        raise NotImplementedError

    def _check_classes(self, classes: int) -> None:
        """Raise if the arguments do not suit so many classes."""

    def _checked(
        self, scores: Array, labels: Array | None, noise: Array | None, is_first: bool, finite: bool = True
    ) -> Batch:
        if labels is None and self.needs_labels:
            raise ValueError(f"{type(self).__name__} is fitted to labelled rows; pass the labels too.")
        batch = checked_batch(
            scores,
            labels,
            noise,
            dim=self.dim,
            from_logits=self.from_logits,
            ignore_index=self.ignore_index,
            finite=finite,
            warns=is_first,
        )
        self._check_classes(batch.rows.shape[-1])
        return batch

    def _fit(self, scores: Array, labels: Array | None, noise: Array | None) -> Self:
        """The rows are in memory already, so they are read in place and nothing is spilled."""
        batch = self._checked(scores, labels, noise, is_first=True, finite=not self._notices_unusable_rows())
        indices, summarise = block_indices(batch.rows), self._summariser()
        sample = Sample.pooled(lambda: map(batch.block, indices), batch.size, batch.rows.shape[-1], Pool(sync=False))
        try:
            self._restore(self._solve(sample if summarise is None else sample.map(summarise)))
        except UnusableRowError:
            refuse_unusable_rows(batch)
            raise
        return self.reset()

    def _update(self, scores: Array, labels: Array | None, noise: Array | None) -> Self:
        stream = self._stream = self._stream or Stream()
        with stream.deferring_errors(has_peers()):
            stream.add(self._checked(scores, labels, noise, stream.count == 0), self._summariser())
        return self
