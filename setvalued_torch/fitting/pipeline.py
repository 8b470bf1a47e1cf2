"""Every fit goes through these steps: check each batch, keep what is needed, pool the ranks, solve."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cache, partial
from itertools import zip_longest
from typing import Any, Protocol, Self, cast

import torch
from torch import Tensor

from setvalued_torch.errors import Doubt, InfeasibleError, InputWarning, warn
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.fitting.sample import GROUP, Columns, Sample, Summary
from setvalued_torch.fitting.spill import Spill, Tensors
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import BINARY_VECTOR, warn_of_pixels
from setvalued_torch.inputs.batch import Batch, Block, InputLayout, RawBatch, RowData
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.named_values import UNNAMED, Names, are_stratum_names, checked_strata, strata_so_far
from setvalued_torch.inputs.plausibility import MultilabelWatch, ScoreWatch
from setvalued_torch.kernels.cpu.threads import are_worthwhile, rows_of_a_task
from setvalued_torch.kernels.paths import is_for_cpu_loops

EXAMPLES_OF_A_RANK = 2**40  # so that no two ranks give an example the same number
_MIXED_STRATA = (
    "Some batches name their strata and others number them; "
    "give every row a name, or every row a number from 0 that is below per_stratum."
)


class Watch(Protocol):
    """Looks at the rows as they pass, for a mistake that no single row shows. `add` changes no shallow copy."""

    def add(self, scores: Tensor, labels: Any) -> None: ...
    def suspicion(self, class_names: Any = None) -> Doubt | None: ...


class Solver[Result](Protocol):
    """What a fit asks of a rule, a scaling, or both together."""

    @property
    def layout(self) -> InputLayout: ...
    @property
    def needs_labels(self) -> bool: ...
    @property
    def summary(self) -> Summary | None:
        """The few numbers that `solve` needs of each row, or None if it needs whole rows."""

    @property
    def calls_user(self) -> bool:
        """Whether it runs a user's function, which has to stay on the user's thread."""

    @property
    def strata(self) -> int | None:
        """How many there are, or None if it takes none."""

    def with_names(self, names: Names) -> "Solver[Result]":
        """The solver for classes and strata of these names."""

    def check(self, batch: Batch) -> None: ...
    def watches(self, first: Batch) -> list[Watch]: ...
    def solve(self, sample: Sample) -> Result: ...


def score_watch(layout: InputLayout) -> Watch:
    return MultilabelWatch() if layout.multilabel else ScoreWatch(layout.from_logits, layout.ignore_index)


class PendingFit[Result]:
    """The batches that have come since the last fit. The names that it is `told` serve where the batches have none."""

    def __init__(self, solver: Solver[Result], told: Names = UNNAMED) -> None:
        self.solver, self._told = solver, told
        self.count = self.examples = 0
        self.classes: int | None = None
        self.class_names: frames.Names | None = None
        self.stratum_names: list[str] = []
        """In the order in which they came, which is how the rows that are kept number them."""
        self.failure: Exception | None = None
        self._names = UNNAMED
        self._watches: list[Watch] = []
        self._spill = Spill()
        self._borrowed: Callable[[], Iterator[Block]] | None = None
        self._check_borrowed: Callable[[], None] = lambda: None
        self._batches, self._is_on_cpu = 0, True

    def add(self, given: RawBatch, *, defers_errors: bool = False) -> None:
        """Keep a copy of the rows.

        With `defers_errors`, a bad batch raises in `solve`, as a rank that raised alone would leave the others waiting.
        """
        before = dict(vars(self))
        try:
            self._watches = list(map(copy, self._watches))
            batch, strata = self._checked(given, is_whole=False)
            self._count(batch, strata)
            batch.check_all()
            summary = self.solver.summary
            self._spill.add(lambda index: _to_spill(self._watch(batch.block(index)), summary), batch.indices())
        except BaseException as error:
            vars(self).update(before)  # a batch that fails leaves no trace, so it can be sent again
            if not (defers_errors and isinstance(error, ValueError | OSError)):
                raise
            self.failure = self.failure or error.with_traceback(None)

    def borrow(self, given: RawBatch) -> None:
        """Take these rows as the whole sample, without a copy."""
        if self.solver.summary and self.solver.summary.is_read_often:
            self.add(given)
            return
        batch, strata = self._checked(given, is_whole=True)
        self._count(batch, strata)
        # The CPU's kernels for a softmax read logits where they lie, and a bad row shows in their result.
        is_direct = self._is_on_cpu and batch.from_logits and not batch.multilabel and not self.solver.calls_user
        is_large = is_direct and batch.counted is None and self._suits_threads()
        indices, watched = batch.indices(rows_of_a_task(batch.rows) if is_large else None), set()

        def read() -> Iterator[Block]:
            for position, index in enumerate(indices):
                block = batch.block(index, any_strides=is_direct)
                if position not in watched:
                    watched.add(position)
                    self._watch(block)
                if len(block.scores):
                    yield block

        self._borrowed, self._check_borrowed = read, cache(batch.check_all)
        if not is_direct:
            self._check_borrowed()

    def sample(self, ranks: Ranks) -> Sample:
        if self.failure is not None:
            raise self.failure
        named = [names for names in ranks.gather(self.class_names) if names]
        if any(names != named[0] for names in named):
            raise ValueError("The ranks' tables have other columns, or another order of them; give them all the same.")
        self.class_names = named[0] if named else None
        strata = self._pooled_strata(ranks)
        self._name(self.class_names, strata, self.classes)
        places = torch.tensor(list(map(strata.index, self.stratum_names))) if self.stratum_names else None
        summary = self.solver.summary
        if summary and not self._borrowed:
            return Sample.pooled(partial(self._spilled_columns, summary, places), self.count, self.classes, ranks)
        sample = Sample.pooled(self._borrowed or partial(self._spilled_blocks, places), self.count, self.classes, ranks)
        sample = replace(sample, is_threaded=self._suits_threads(), check=self._check_borrowed)
        return summary.of(sample) if summary else sample

    def solve(self, ranks: Ranks) -> Result:
        try:
            sample = self.sample(ranks)
            result = self.solver.solve(sample)
        except InfeasibleError:
            self._warn_of_suspicions()  # they may be the cause
            raise
        self._warn_of_suspicions()
        return result

    def close(self) -> None:
        self._spill.close()
        self._borrowed, self._check_borrowed = None, lambda: None

    def saved(self) -> dict[str, Any]:
        """Plain values, for a pickle."""
        facts = {name: getattr(self, name) for name in ("count", "examples", "classes", "class_names", "stratum_names")}
        return facts | {"failure": self.failure and str(self.failure), "blocks": list(self._spill)}

    def resume(self, saved: dict[str, Any]) -> Self:
        """Add the rows of a saved fit."""
        self._check_classes(saved["classes"] or self.classes)
        self.count, self.classes = self.count + saved["count"], saved["classes"] or self.classes
        self.examples += saved.get("examples", 0)
        self.class_names = self.class_names or saved.get("class_names")
        self.stratum_names = self.stratum_names or saved.get("stratum_names", [])
        self.failure = self.failure or (saved["failure"] and ValueError(saved["failure"]))
        for block in saved["blocks"]:
            self._spill.append(block)
        return self

    def _checked(self, given: RawBatch, is_whole: bool) -> tuple[Batch, list[str]]:
        """The batch, and the names of the strata so far."""
        solver, strata = self.solver, self._strata_with(given.beside.strata)
        if given.beside.labels is None and solver.needs_labels:
            raise ValueError("This fit needs labelled rows; pass the labels too.")
        known = self.class_names or (frames.numbering(self.classes or 0) if frames.is_table(given.scores) else None)
        named = Names(self._told.classes, strata)
        batch = solver.layout.batch(
            given, needs_labels=solver.needs_labels, known=known, named=named, is_whole=is_whole
        )
        self._check_classes(batch.rows.shape[-1])
        self._name(batch.class_names, None, batch.rows.shape[-1])
        if self.count == 0:
            if batch.rows.ndim == 1:
                remedy = "For one label's scores, pass scores[:, None]." if batch.multilabel else BINARY_VECTOR
                warn(
                    f"Scores of shape {tuple(batch.rows.shape)} are taken as one row of classes. {remedy}", InputWarning
                )
            if batch.beside.labels is None or batch.multilabel:  # Otherwise a wrong dim shows in the labels' shape.
                warn_of_pixels(batch.rows, solver.layout.dim, solver.layout.fewest_classes)
            batch.warn_of_probabilities()
            self._watches = self.solver.watches(batch)
        self.solver.check(batch)
        if solver.layout.unit == "example":
            batch = batch.with_examples(Ranks(sync=True).rank * EXAMPLES_OF_A_RANK + self.examples)
        return batch, strata

    def _strata_with(self, given: Any) -> list[str]:
        count = self.solver.strata
        if given is None or not count or not (self.stratum_names or are_stratum_names(given, count)):
            return []
        names = strata_so_far(given, self.stratum_names, count)
        if self.count and bool(names) != bool(self.stratum_names):
            raise ValueError(_MIXED_STRATA)
        return names

    def _pooled_strata(self, ranks: Ranks) -> list[str]:
        """The names of all ranks, sorted, so that their numbers do not depend on the order of the rows."""
        if not self.solver.strata:
            return []
        by_rank = [names for names, count in ranks.gather((self.stratum_names, self.count)) if count or names]
        if any(by_rank) and not all(by_rank):
            raise ValueError(_MIXED_STRATA)
        return checked_strata(Classes.occurring(name for names in by_rank for name in names).names, self.solver.strata)

    def _name(self, classes: frames.Names | None, strata: list[str] | None, n_classes: int | None) -> None:
        told = self._told.classes if n_classes in (None, len(self._told.classes or ())) else None
        if (names := Names(classes or told, strata or self._told.strata)) != self._names:
            self.solver, self._names = self.solver.with_names(names), names

    def _check_classes(self, classes: int | None) -> None:
        if self.classes not in (None, classes):
            raise ValueError(
                f"This batch has {classes} classes and the earlier ones had {self.classes}; "
                "call reset() before changing the network."
            )

    def _watch(self, block: Block) -> Block:
        if len(block.scores):
            for watch in self._watches:
                watch.add(block.scores, block.beside.labels)
        return block

    def _spilled(self) -> Iterator[Tensors]:
        return (tensors for tensors in self._spill if any(part is not None and len(part) for part in tensors))

    def _spilled_blocks(self, places: Tensor | None) -> Iterator[Block]:
        """`places` has the final number of each stratum, if they came by name."""
        for scores, *parts in self._spilled():
            beside = RowData(*parts)
            yield Block(cast(Tensor, scores), beside._replace(strata=_renumbered(beside.strata, places)))

    def _spilled_columns(self, summary: Summary, places: Tensor | None) -> Iterator[Columns]:
        for tensors in self._spilled():
            columns = dict(zip_longest(summary.columns, tensors))  # An older pickle lacks the last columns.
            yield columns if places is None else columns | {GROUP: _renumbered(columns[GROUP], places)}

    def _count(self, batch: Batch, stratum_names: list[str]) -> None:
        self.stratum_names = stratum_names
        self.count, self.examples = self.count + batch.size, self.examples + len(batch.rows)
        self.classes, self.class_names = batch.rows.shape[-1], batch.class_names
        self._batches, self._is_on_cpu = self._batches + 1, self._is_on_cpu and is_for_cpu_loops(batch.rows)

    def _suits_threads(self) -> bool:
        entries = self.count * (self.classes or 0)
        return (
            self._is_on_cpu
            and self._batches > 0
            and are_worthwhile(entries, self._batches)
            and not self.solver.calls_user
        )

    def _warn_of_suspicions(self) -> None:
        for watch in self._watches:
            if doubt := watch.suspicion(Classes(self._names.classes).names or None):
                warn(*doubt)


def _renumbered(strata: Any, places: Tensor | None) -> Any:
    return strata if places is None else places.to(strata)[strata]


def _to_spill(block: Block, summary: Summary | None) -> Tensors:
    if summary is None:
        return block.scores, *block.beside
    columns = summary.of_block(block)
    return tuple(columns[name] for name in summary.columns)
