"""Go through a loader so that each sample comes once over all ranks, whatever its sampler repeats.

Repeats are taken out of the sampler's indices before anything is loaded. So it does not matter how a batch is
collated, where its batch dimension is, or what shape the network gives it.
"""

import copy
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.wrapper.unique_indices import UniqueIndices


class UniqueSamples:
    """A loader's batches. Every rank must start to iterate."""

    def __init__(self, loader: Iterable[Any], ranks: Ranks) -> None:
        self._loader, self._ranks = loader, ranks
        self._inner = _data_loader_in(loader)
        self.sizes: list[int] = []
        """The number of samples in each batch, where the sampler tells."""
        self.hides_its_sampler = self._inner is None
        self._is_streamed = self._inner is not None and isinstance(self._inner.dataset, IterableDataset)
        self.stream_readers = self._inner.num_workers if self._inner is not None and self._is_streamed else 0
        """How many workers each iterate over the data set."""

    def __iter__(self) -> Iterator[Any]:
        if hasattr(self._loader, "slice_fn"):  # Accelerate reads every batch on rank 0, and sends it out
            yield from _without_filling(self._loader, self._ranks)
            return
        draws = UniqueIndices(self._inner, self._ranks)
        with _replaced(self._inner, self._replacements(draws)):
            batches = iter(self._loader)
            first = list(itertools.islice(batches, 1))  # loaders that wrap another start it only here
        self.sizes = draws.finish()
        while first:
            yield first.pop()
        yield from batches

    def _replacements(self, draws: UniqueIndices) -> dict[str, Any]:
        inner = self._inner
        if inner is None:
            return {}
        if self._is_streamed:
            is_shard = all(hasattr(inner.dataset, name) for name in ("dataset", "num_processes", "process_index"))
            replacements: dict[str, Any] = {"dataset": _Share(inner.dataset)} if is_shard else {}
        else:
            replacements = {draws.attribute: draws} if draws.is_finite else {}
        if replacements and type(inner).__iter__ is DataLoader.__iter__:
            replacements["persistent_workers"] = False  # those keep the sampler and the data set that they began with
        return replacements


def _data_loader_in(loader: Any, depth: int = 3) -> DataLoader[Any] | None:
    """The DataLoader itself, which Accelerate, Fabric, timm and tqdm each hold as an attribute."""
    if issubclass(type(loader), DataLoader):  # Accelerate's pass isinstance without being one
        return loader
    held = [value for value in getattr(loader, "__dict__", {}).values() if isinstance(value, DataLoader)]
    return _data_loader_in(held[0], depth - 1) if len(held) == 1 and depth else None


@contextmanager
def _replaced(loader: DataLoader[Any] | None, replacements: dict[str, Any]) -> Iterator[None]:
    """A DataLoader refuses assignment to these attributes, and reads them when an iteration starts."""
    attributes = {} if loader is None else vars(loader)
    originals = {name: attributes[name] for name in replacements}
    attributes.update(replacements)
    try:
        yield
    finally:
        attributes.update(originals)


class _Share(IterableDataset[Any]):
    """A rank's part of the stream behind an `IterableDatasetShard`, which would fill its last batch with repeats."""

    def __init__(self, shard: Any) -> None:
        self._rank, self._ranks = shard.process_index, shard.num_processes
        self._whole = copy.copy(shard)
        self._whole.process_index, self._whole.num_processes, self._whole.batch_size = 0, 1, 1

    def set_epoch(self, epoch: int) -> None:
        self._whole.set_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        return itertools.islice(self._whole, self._rank, None, self._ranks)


def _without_filling(dispatcher: Any, ranks: Ranks) -> Iterator[Any]:
    """Accelerate fills the last batch until it divides among the ranks, and notes its true size."""
    rank, processes = dispatcher.state.process_index, dispatcher.state.num_processes
    for batch in dispatcher:
        if not dispatcher.end_of_dataloader:
            yield batch
            ranks.gather(None)  # a rank that has failed answers here, before the others wait for the next batch
            continue
        share = -(-dispatcher.remainder // processes)
        if (own := min(share, dispatcher.remainder - rank * share)) > 0:
            yield dispatcher.slice_fn(batch, slice(0, own), process_index=rank, num_processes=processes)
