"""One pass of a network over a loader, in which every sample counts once and no padding does."""

from collections.abc import Callable, Generator, Iterable, Sized
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from setvalued_torch.errors import Message
from setvalued_torch.fitting.pipeline import PendingFit, Solver
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import as_tensor, class_count
from setvalued_torch.inputs.batch import RawBatch, RowData
from setvalued_torch.inputs.classes import are_text
from setvalued_torch.inputs.named_values import Names
from setvalued_torch.rules.rule import Rule
from setvalued_torch.wrapper.batches import Unpack, expecting_batches, parts_of, refuse_lone_batch, shape_of
from setvalued_torch.wrapper.distributed import (
    LockstepCaller,
    forward_communicates,
    gathering_shards,
    is_fully_sharded,
    same_on_all_ranks,
)
from setvalued_torch.wrapper.duplicate_warnings import DuplicateWatch
from setvalued_torch.wrapper.eval_mode import in_eval_mode
from setvalued_torch.wrapper.network import ScoreReader, call_network, on_device_of
from setvalued_torch.wrapper.tokens import Padding, Shape, real_tokens, warn_if_unshifted
from setvalued_torch.wrapper.unique_samples import UniqueSamples


@dataclass(frozen=True)
class LoaderPass:
    """What a pass needs besides the loader. Every rank must make it."""

    classifier: Any
    rule: Rule
    reader: ScoreReader
    ranks: Ranks
    unpack: Unpack | None
    progress: bool

    def solve[Result](
        self, loader: Iterable[Any], solver_for: Callable[[bool], Solver[Result]], told: Names, *, needs_labels: bool
    ) -> tuple[Result, frames.Names | None]:
        """The result, and the columns if the scores came as tables. `solver_for` learns whether there are labels."""

        def work() -> tuple[Result, frames.Names | None]:
            with closing(self._scored_batches(loader, needs_labels)) as batches:
                first = list(islice(batches, 1))
                solver = solver_for(any(batch.beside.labels is not None for batch in first))
                every_batch = chain(iter(first), batches)
                del first  # A language model's batch is large.
                with closing(PendingFit(solver, told)) as fit:
                    self._add(fit, every_batch, is_one_batch=isinstance(loader, list) and len(loader) == 1)
                    return fit.solve(self.ranks), fit.class_names

        return in_eval_mode(self.classifier.network, work)

    def _add(self, fit: PendingFit[Any], batches: Iterable[RawBatch], *, is_one_batch: bool) -> None:
        """An error says which batch a bad row is in."""
        seen = 0
        for position, batch in enumerate(batches):
            if isinstance(batch.scores, Tensor):
                batch = batch._replace(scores=self.reader.as_taken(batch.scores))
            elif self.reader.gives_logits != self.reader.takes_logits:
                raise ValueError("This rule takes another kind of scores than the table has; make a new one for them.")
            try:
                fit.add(batch)
            except ValueError as error:
                if is_one_batch:
                    raise
                where = f"Batch {position}, which starts at sample {seen}: "
                raise ValueError(Message.of(error).prefixed(where)) from None
            seen += batch.samples or len(batch.scores)

    def _scored_batches(self, loader: Iterable[Any], needs_labels: bool) -> Generator[RawBatch, None, None]:
        """The scores of each batch, with its labels and strata and a mask of the rows that are not padding."""
        classifier, network, reader, ranks = self.classifier, self.classifier.network, self.reader, self.ranks
        needs_strata = bool(self.rule.fit_spec.strata)
        refuse_lone_batch(loader)
        batches, padding, has_warned = UniqueSamples(loader, ranks), Padding(self.rule.ignore_index), False
        duplicates, is_quiet = DuplicateWatch(batches, ranks), not self.progress or ranks.rank > 0
        bar = tqdm(desc="Calibrating", total=_length(loader), leave=False, unit="batch", disable=is_quiet)
        with (
            same_on_all_ranks(network, classifier, ranks) as network,
            gathering_shards(classifier, network) as call,
            bar,
        ):
            needs_lockstep = ranks.is_shared and (forward_communicates(network) or is_fully_sharded(classifier))
            lockstep = LockstepCaller(call, network, classifier, ranks) if needs_lockstep else None
            # A call that one rank made alone would leave it waiting for the others.
            probe = None if lockstep else lambda fewer: reader.rows_in(call_network(call, fewer, (), {}))
            for position, batch in enumerate(batches):
                inputs, labels, strata, weights = parts_of(batch, network, self.unpack, needs_strata)
                _require(labels, needs_labels, "labels", "(inputs, labels)")
                _require(strata, needs_strata, "strata", "(inputs, labels, strata)")
                inputs = on_device_of(network, inputs)
                with nullcontext() if position else expecting_batches(loader, labels):
                    output = lockstep(inputs) if lockstep else call_network(call, inputs, (), {})
                logits = reader.scores_in(output, inputs).detach()
                class_count(logits, reader.dim, self.rule.fit_spec.layout.fewest_classes)
                rows = logits.movedim(reader.dim, -1)
                duplicates.add(rows)

                given, shape, real = shape_of(inputs), tuple(rows.shape[:-1]), real_tokens(inputs, batch, network)
                counted = padding.counted(real, inputs, shape, labels, probe)
                counted = None if counted is None else counted.to(logits.device)
                has_warned = has_warned or warn_if_unshifted(network, inputs, rows, labels, counted)
                samples = _sample_count(given, batches.sizes[position : position + 1], real)
                is_time_first = padding.is_time_first or (bool(given) and samples != given[0])
                strata = _by_row(strata, shape, real, is_time_first) if needs_strata else None
                weights = _by_row(weights, shape, real, is_time_first)
                scores = output if reader.is_table(output) else logits  # its columns may name the classes
                yield RawBatch(scores, RowData(labels, strata=strata, sample_weight=weights), counted, samples)
                bar.update()
            if lockstep:
                lockstep.finish()
        duplicates.warn()


def _sample_count(given: Shape, drawn: list[int], real: Tensor | None) -> int | None:
    """The input's first dimension, or its second if the sampler's count or the mask shows that time comes first."""
    told = drawn + ([] if real is None else [len(real)])
    return next((size for size in told if size in given[:2]), given[0] if given else None)


def _require(part: Any, is_needed: bool, name: str, form: str) -> None:
    if is_needed and part is None:
        raise ValueError(
            f"This calibration needs {name}, and a batch has none. Have the loader give {form} or a dict "
            f"with '{name}', or pass unpack=."
        )


def _length(loader: Iterable[Any]) -> int | None:
    with suppress(TypeError):  # a DataLoader over a stream
        return len(loader) if isinstance(loader, Sized) else None
    return None


def _by_row(values: Any, rows: Shape, real: Tensor | None, is_time_first: bool) -> Any:
    """Spread a sample's stratum or weight over its rows, if the network flattens tokens or puts time first."""
    if values is None or not rows or np.ndim(values) != 1 or len(values) == 0:
        return values
    if (samples := _sample_of_rows(len(values), rows, real, is_time_first)) is None:
        return values
    return np.asarray(values)[samples.numpy()] if are_text(values) else as_tensor("values", values)[samples]


def _sample_of_rows(count: int, rows: Shape, real: Tensor | None, is_time_first: bool) -> Tensor | None:
    samples = torch.arange(count, device="cpu")
    if len(rows) == 2 and rows[1] == count and (is_time_first or rows[0] != count):
        return samples.expand(rows)
    if len(rows) > 1 or rows[0] == count:
        return None
    if real is not None and real.ndim == 2 and len(real) == count and rows[0] == real.sum():
        return samples.repeat_interleave(real.sum(1).cpu())
    if rows[0] % count:
        return None
    return samples.repeat(rows[0] // count) if is_time_first else samples.repeat_interleave(rows[0] // count)
