"""The steps that the jobs are made of, each on its own: where the time goes."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from benchmarks import jobs
from benchmarks.measure import Call, figure, median_seconds, table_head, table_row
from benchmarks.workloads import Rows
from setvalued_torch.kernels.arithmetic import to_units
from setvalued_torch.kernels.blocks import block_rows
from setvalued_torch.kernels.likelihood import gap_moments
from setvalued_torch.kernels.order import best_values, reaching


def run(main: Rows, rounds: int) -> Iterator[str]:
    rows = main.to(torch.device("cpu"))
    blocks = rows.logits.split(block_rows(rows.logits))
    labels = rows.labels.split(len(blocks[0]))
    # A step after the softmax finds its block in the cache, so it is timed on one block again and again.
    probabilities = blocks[0].softmax(-1)
    values, classes = probabilities.numpy(), probabilities.shape[1]
    cutoffs = best_values(values, 5)[:, :1]
    mask, units = reaching(values, cutoffs), to_units(probabilities)

    def each_block(step: Callable[[Tensor], object]) -> Call:
        return lambda: [step(block) is None for block in blocks]

    steps: dict[str, Call] = {
        "softmax: the limit": jobs.one_softmax_pass(rows),
        "look for NaN": rows.logits.sum,
        "write the result to new memory": lambda: np.ones(rows.logits.shape, bool),
        "compare with one threshold (NumPy)": each_block(lambda _: values >= 0.01),
        "compare with a cutoff for each row (NumPy)": each_block(lambda _: reaching(values, cutoffs)),
        "find five entries a row in a mask (NumPy)": each_block(lambda _: np.flatnonzero(mask)),
        "sort every row's values (NumPy)": each_block(lambda _: best_values(values, classes)),
        "one Newton step of the temperature": lambda: list(map(gap_moments, blocks, labels, [1.0] * len(blocks))),
        "portable: sort every row": each_block(lambda block: block.topk(classes)),
        "portable: sum the mass above a cutoff": each_block(lambda _: (units * (probabilities >= 0.01)).sum(-1)),
    }
    seconds = median_seconds(list(steps.values()), rows.logits.device, rounds)
    yield from table_head(f"step, on {rows.size} on the CPU", "ms", "× limit")
    for name, own in zip(steps, seconds, strict=True):
        yield table_row(name, figure(1000 * own), figure(own / seconds[0]))
