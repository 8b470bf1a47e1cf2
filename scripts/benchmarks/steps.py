"""Where the time goes: the steps of a call on one row, and those of a fit on many."""

from collections.abc import Iterator

import numpy as np
import torch

import setvalued_torch as sv
from benchmarks import jobs
from benchmarks.measure import Call, figure, median_seconds, table_head, table_row
from benchmarks.workloads import Rows
from setvalued_torch.kernels import sets
from setvalued_torch.kernels.blocks import block_rows
from setvalued_torch.kernels.cpu.threads import in_order
from setvalued_torch.kernels.paths import path_for
from setvalued_torch.kernels.recipe import Recipe

CPU = torch.device("cpu")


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
    blocks = list(zip(logits.split(block_rows(logits)), labels.split(block_rows(logits)), strict=True))
    least = sv.AverageSize(1.5 * jobs.SIZE).fit(logits).threshold
    kernels = {
        "fit to error": lambda block: sets.label_conformity(*block, Recipe(True)),
        "fit to size": lambda block: sets.values_within(block[0].softmax(-1), least, np.inf),
        "fit APS": lambda block: sets.label_standing(*block, Recipe(True, adaptive=True, total_is_one=True)),
    }
    names = ("softmax on our threads", "and the loop", "and the look for NaN", "whole fit")
    yield from table_head(f"× limit on {rows.size}", *names)
    for name, job in jobs.fits(rows).items():
        kernel = kernels[name]
        works = (
            lambda block: block[0].softmax(-1) is None,
            kernel,
            lambda block, then=kernel: (block[0].sum(), then(block)),
        )
        calls: list[Call] = [lambda work=work: list(in_order(work, blocks)) for work in works]  # type: ignore[misc]
        limit, *seconds = median_seconds([jobs.one_softmax_pass(rows), *calls, job.ours], CPU, rounds)
        yield table_row(name, *(f"{own / limit:.2f}" for own in seconds))
