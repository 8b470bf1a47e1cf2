"""Keep the rows of a loader as they are, after the same checks that a fit makes."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from setvalued_torch.fitting.pipeline import Watch
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.inputs.batch import Batch, InputLayout
from setvalued_torch.inputs.label_matrix import UNKNOWN
from setvalued_torch.inputs.named_values import UNNAMED, Names


@dataclass(frozen=True)
class Collector:
    """A `Solver` whose result is the rows of all ranks, on the CPU: scores, labels, and strata if there are any."""

    layout: InputLayout
    needs_labels: bool
    strata: int | None
    names: Names = UNNAMED
    summary: ClassVar[None] = None
    calls_user: ClassVar[bool] = False

    def with_names(self, names: Names) -> Self:
        return replace(self, names=names)

    def check(self, batch: Batch) -> None:
        """The fit that takes the rows checks that they suit its rule."""
        if batch.beside.sample_weight is not None:
            raise ValueError("collect() would lose the loader's sample_weight; call calibrate(), or leave that out.")

    def watches(self, first: Batch) -> list[Watch]:
        return []

    def solve(self, sample: Sample) -> tuple[Any, ...]:
        own = [(scores.cpu(), *beside.map(Tensor.cpu)) for scores, beside in sample]
        blocks = [block for blocks in sample.ranks.gather(own) for block in blocks]
        scores, labels, _, strata, examples, _ = (
            None if parts[0] is None else torch.cat(parts) for parts in zip(*blocks, strict=True)
        )
        assert scores is not None
        if labels is not None and self.layout.multilabel:
            labels = labels.long().masked_fill(labels == UNKNOWN, self.layout.ignore_index)
        if examples is not None:
            assert labels is not None  # They mark the padding.
            sizes = examples.unique_consecutive(return_counts=True)[1].tolist()
            dim = self.layout.dim
            scores = _by_example(scores, sizes, 0, dim).movedim(-1, dim)
            labels = _by_example(labels, sizes, self.layout.ignore_index, dim)
            labels = labels.movedim(-1, dim) if self.layout.multilabel else labels
            strata = None if strata is None else _by_example(strata, sizes, 0, dim)
        if strata is None:
            return scores, labels
        names = self.names.strata or ()
        return scores, labels, np.array(names)[strata.numpy()].tolist() if strata.max() < len(names) else strata


def _by_example(rows: Tensor, sizes: list[int], padding: int, dim: int) -> Tensor:
    """With as many more dimensions of size 1 as it takes for the classes to be on `dim`, after the examples."""
    padded = pad_sequence(list(rows.split(sizes)), batch_first=True, padding_value=padding)
    return padded.unflatten(1, (-1, *[1] * (abs(dim) - 2)))
