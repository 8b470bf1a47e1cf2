"""Where the time goes: the steps of a call on one row, and those of a fit on many."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch

import setvalued_torch as sv
from benchmarks import jobs
from benchmarks.measure import Call, figure, median_seconds, table_head, table_row
from benchmarks.workloads import Rows
from setvalued_torch.kernels import sets
from setvalued_torch.kernels.blocks import Index
from setvalued_torch.kernels.cpu.threads import each_block
from setvalued_torch.kernels.paths import path_for
from setvalued_torch.kernels.recipe import Recipe

CPU = torch.device("cpu")

Kernel = Callable[[torch.Tensor, torch.Tensor], object]


def run(main: Rows, rounds: int) -> Iterator[str]:
    rows = main.to(CPU)
    yield from _of_one_row(rows, rounds)
    yield ""
    yield from _of_a_fit(rows, rounds)


def _of_one_row(rows: Rows, rounds: int) -> Iterator[str]:
    known = {name: jobs.predictions(rows.first(1), rows)[name] for name in ("threshold", "top-k")}
    layers = [_layers(job, rows.logits[:1]) for job in known.values()]
    columns = [median_seconds(list(calls.values()), CPU, rounds) for calls in layers]
    yield from table_head(f"µs on {rows.first(1).size}", *known)
    for name, *seconds in zip(layers[0], *columns, strict=True):
        yield table_row(name, *(figure(1e6 * own) for own in seconds))


def _layers(job: jobs.Job, row: torch.Tensor) -> dict[str, Call]:
    recipe, path = job.rule.ready().recipe, path_for(row)
    return {
        "plain PyTorch": job.plain,
        "our kernel": lambda: path.label_sets(row, recipe, -1, None, None),
        "and the choice of kernels": lambda: sets.label_sets(row, recipe),
        "and the checks of the input and of the fit's buffer": lambda: job.rule.forward(row),
        "and `nn.Module`'s call": job.ours,
    }


def _of_a_fit(rows: Rows, rounds: int) -> Iterator[str]:
    logits, labels, _ = rows
    least = sv.AverageSize(1.5 * jobs.SIZE).fit(logits).threshold  # about where the fit starts its search
    kernels: dict[str, Kernel] = {
        "fit to error": partial(sets.label_conformity, recipe=Recipe(True)),
        "fit to size": lambda scores, _: sets.values_within(scores.softmax(-1), least, math.inf),
        "fit APS": partial(sets.label_standing, recipe=Recipe(True, adaptive=True, total_is_one=True)),
    }

    def on_our_threads(kernel: Kernel) -> Call:
        def work(index: Index, rows: slice) -> None:
            kernel(logits[index], labels[rows])

        return partial(each_block, work, logits)

    names = ("softmax on our threads", "and the kernel's rest", "whole fit")
    yield from table_head(f"× limit on {rows.size}", *names)
    for name, job in jobs.fits(rows).items():
        softmax = on_our_threads(lambda scores, _: scores.softmax(-1))
        calls = [softmax, on_our_threads(kernels[name]), job.ours]
        # Each step follows the limit, as a whole job does in the other sections.
        pairs = (median_seconds([jobs.one_softmax_pass(rows), call], CPU, rounds) for call in calls)
        yield table_row(name, *(f"{own / limit:.2f}" for limit, own in pairs))
