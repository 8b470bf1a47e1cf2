"""Go through a loader so that each sample comes once over all ranks, whatever its sampler repeats.

Repeats are taken out of the sampler's indices before anything is loaded. So it does not matter how a batch is
collated, where its batch dimension is, or what shape the network gives it.
"""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from setvalued_torch.errors import GuaranteeWarning, warn
from setvalued_torch.fitting.ranks import Ranks

_RANK_COUNTS = ("num_replicas", "num_processes")  # what distributed samplers call their count of ranks


class UniqueSamples:
    """A loader's batches without repeats. Ranks exchange indices as the iteration starts, so all must start it."""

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
            yield from _dispatched_without_repeats(self._loader, self._ranks)
            return
        sampler = _UniqueSampler(self._inner, self._ranks)
        with _replaced(self._inner, self._replacements(sampler)):
            batches = iter(self._loader)
            first = list(itertools.islice(batches, 1))  # loaders that wrap another start it only here
        self.sizes = sampler.finish()
        while first:
            yield first.pop()
        yield from batches

    def _replacements(self, sampler: "_UniqueSampler") -> dict[str, Any]:
        inner = self._inner
        if inner is None:
            return {}
        if self._is_streamed:
            is_shard = all(hasattr(inner.dataset, name) for name in ("dataset", "num_processes", "process_index"))
            replacements: dict[str, Any] = {"dataset": _UnpaddedShard(inner.dataset)} if is_shard else {}
        else:
            replacements = {sampler.attribute: sampler} if sampler.is_finite else {}
        if replacements and type(inner).__iter__ is DataLoader.__iter__:
            replacements["persistent_workers"] = False  # persistent workers would keep the old sampler and data set
        return replacements


def _data_loader_in(loader: Any, depth: int = 3) -> DataLoader[Any] | None:
    """Find the DataLoader, which the wrappers of Accelerate, Fabric, timm and tqdm each hold as an attribute."""
    if issubclass(type(loader), DataLoader):  # Accelerate's wrapper fakes __class__, so isinstance would accept it
        return loader
    held = [value for value in getattr(loader, "__dict__", {}).values() if isinstance(value, DataLoader)]
    return _data_loader_in(held[0], depth - 1) if len(held) == 1 and depth else None


@contextmanager
def _replaced(loader: DataLoader[Any] | None, replacements: dict[str, Any]) -> Iterator[None]:
    """Replace attributes for a while. A DataLoader refuses to have them assigned, so this writes to its `vars`."""
    attributes = {} if loader is None else vars(loader)
    originals = {name: attributes[name] for name in replacements}
    attributes.update(replacements)
    try:
        yield
    finally:
        attributes.update(originals)


class _UnpaddedShard(IterableDataset[Any]):
    """A rank's part of the stream behind an `IterableDatasetShard`, which would fill its last batch with repeats."""

    def __init__(self, shard: Any) -> None:
        self._rank, self._ranks = shard.process_index, shard.num_processes
        self._whole = copy.copy(shard)
        self._whole.process_index, self._whole.num_processes, self._whole.batch_size = 0, 1, 1

    def set_epoch(self, epoch: int) -> None:
        self._whole.set_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        return itertools.islice(self._whole, self._rank, None, self._ranks)


def _dispatched_without_repeats(dispatcher: Any, ranks: Ranks) -> Iterator[Any]:
    """Accelerate pads the last batch with repeats so that it divides among the ranks. Cut it to its true size."""
    rank, processes = dispatcher.state.process_index, dispatcher.state.num_processes
    for batch in dispatcher:
        if not dispatcher.end_of_dataloader:
            yield batch
            ranks.gather(None)  # so that all learn of a failed rank before they wait for the next batch
            continue
        share = -(-dispatcher.remainder // processes)
        if (own := min(share, dispatcher.remainder - rank * share)) > 0:
            yield dispatcher.slice_fn(batch, slice(0, own), process_index=rank, num_processes=processes)


class _RankIndices(NamedTuple):
    """What a rank tells the others."""

    indices: np.ndarray
    dataset_size: int | None
    is_share: bool


class _UniqueSampler:
    """Replaces a DataLoader's sampler for one pass, and drops indices that this rank or a lower one has drawn.

    Each rank exchanges its indices with the others exactly once.
    """

    def __init__(self, loader: DataLoader[Any] | None, ranks: Ranks) -> None:
        self.attribute = "sampler" if loader is None or loader.batch_sampler is None else "batch_sampler"
        self._sampler: Any = getattr(loader, self.attribute, None)
        self._dataset_size = _length(getattr(loader, "dataset", None))
        self.is_finite = _length(self._sampler) is not None
        self._ranks, self._has_exchanged = ranks, False
        self._sizes: list[int] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_sampler"), name)

    def __len__(self) -> int:
        return len(self._sampler)

    def __iter__(self) -> Iterator[Any]:
        yield from self._sampler if self._has_exchanged else self._without_repeats()

    def finish(self) -> list[int]:
        """Return the size of each batch, if known. A rank that could not read its indices joins the exchange here."""
        if not self._has_exchanged:
            self._has_exchanged = True
            self._ranks.gather(None)
        return self._sizes

    def _without_repeats(self) -> list[Any]:
        entries = [_copied_entry(entry) for entry in self._sampler]
        batches = [entry if isinstance(entry, list) else [entry] for entry in entries]
        flat = [index for batch in batches for index in batch]
        if not all(isinstance(index, int | np.integer | str | Tensor) for index in flat):
            return entries  # slices, or indices with options: no telling which samples they stand for
        indices = np.array([index.item() if isinstance(index, Tensor) else index for index in flat])

        self._has_exchanged = True
        own = _RankIndices(indices, self._dataset_size, self._is_share())
        everyone = self._ranks.gather(own)
        peers = _ranks_with_same_data(everyone, self._ranks.rank)
        pooled = np.concatenate([drawn.indices for drawn in peers.values() if len(drawn.indices)] or [indices])
        is_first = np.zeros(len(pooled), bool)
        is_first[np.unique(pooled, return_index=True)[1]] = True
        self._warn_if_unrepresentative(int(is_first.sum()), is_whole=len(peers) > 1 or not own.is_share)

        start = sum(len(drawn.indices) for rank, drawn in peers.items() if rank < self._ranks.rank)
        kept = iter(is_first[start:].tolist())
        batches = [[index for index in batch if next(kept)] for batch in batches]
        if all(isinstance(entry, list) for entry in entries):
            self._sizes = [len(batch) for batch in batches if batch]
        return [
            batch if isinstance(entry, list) else entry for entry, batch in zip(entries, batches, strict=True) if batch
        ]

    def _sampler_chain(self) -> list[Any]:
        """The sampler and those that it wraps, outermost first."""
        chain = [self._sampler]
        while (inner := getattr(chain[-1], "batch_sampler", getattr(chain[-1], "sampler", None))) is not None:
            chain.append(inner)
        return chain

    def _is_share(self) -> bool:
        return any((getattr(link, name, None) or 1) > 1 for link in self._sampler_chain() for name in _RANK_COUNTS)

    def _warn_if_unrepresentative(self, reached: int, is_whole: bool) -> None:
        chain = self._sampler_chain()
        source = chain[-1]
        if hasattr(source, "weights"):
            warn(
                f"The loader's {type(source).__name__} favours some samples, so the bound holds for the mix that it "
                "drew, each sample counted once, and not for the data set's. Calibrate without that sampler.",
                GuaranteeWarning,
            )
        elif getattr(source, "replacement", False):
            warn(
                f"The loader draws with replacement, and reached {reached} different samples, each counted once. "
                "To use them all, calibrate with a loader that has no sampler.",
                GuaranteeWarning,
            )
        elif is_whole and any(getattr(link, "drop_last", False) for link in chain):
            is_split = any(hasattr(source, name) for name in _RANK_COUNTS)
            offered = (_length(getattr(source, "dataset", None)) or self._dataset_size) if is_split else _length(source)
            if offered is not None and reached < offered:
                warn(
                    f"drop_last=True leaves {offered - reached} of the {offered} samples out of the calibration; "
                    "set it to False on the loader and its sampler.",
                    GuaranteeWarning,
                )


def _copied_entry(entry: Any) -> Any:
    """A batch of indices as a list of its own, since a sampler may fill the same one again."""
    if isinstance(entry, Tensor | np.ndarray):
        return entry.tolist()
    return list(entry) if isinstance(entry, list | range) else entry


def _ranks_with_same_data(everyone: Sequence[_RankIndices | None], rank: int) -> dict[int, _RankIndices]:
    """The ranks whose indices name the same samples as this rank's. Others have data sets of their own."""
    own = everyone[rank]
    assert own is not None
    alike = {at: drawn for at, drawn in enumerate(everyone) if drawn and drawn.dataset_size == own.dataset_size}
    if all(drawn.is_share for drawn in alike.values()):
        return alike
    # Shares made by hand cover the data set together, with no more repeats than make the ranks even.
    size, pooled = own.dataset_size or 0, np.concatenate([drawn.indices for drawn in alike.values()])
    is_split = len(alike) < size <= len(pooled) < size + len(alike) and len(np.unique(pooled)) == size
    return alike if is_split else {rank: own}


def _length(sized: Any) -> int | None:
    try:
        return len(sized)
    except (TypeError, NotImplementedError, OverflowError):
        return None
