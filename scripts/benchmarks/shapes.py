"""Every job against plain PyTorch: on other shapes, on more rows, and on the portable path."""

from collections.abc import Iterator
from functools import partial
from unittest import mock

import torch

import setvalued_torch as sv
from benchmarks import jobs
from benchmarks.measure import Call, check_agreement, figure, median_seconds, table_head, table_row, working_megabytes
from benchmarks.workloads import Rows, other_shapes
from setvalued_torch.kernels import portable, sets


def run(main: Rows, rounds: int) -> Iterator[str]:
    device = main.logits.device
    yield "Times faster than plain PyTorch, and in brackets our time as a multiple of the limit:\n"
    for position, (name, rows) in enumerate(other_shapes(main)):
        is_serving = len(rows.labels) == 1
        known = jobs.predictions(rows, main if is_serving else rows) | ({} if is_serving else jobs.fits(rows))
        if position == 0:
            columns = [*known, *jobs.fits(main)]
            yield from table_head("logits", *columns, "most MB")
        cells = dict.fromkeys(columns, "")
        for column, job in known.items():
            job.check(f"{column} on {name}")
            limit, ours, plain = median_seconds([jobs.one_softmax_pass(rows), job.ours, job.plain], device, rounds)
            cells[column] = f"{figure(plain / ours)}× ({figure(ours / limit)})"
        memory = max(working_megabytes(job.ours, device) for job in known.values())
        yield table_row(f"{name}, {rows.size}", *cells.values(), f"{memory:.0f}")


def run_scaling(main: Rows, rounds: int) -> Iterator[str]:
    device = main.logits.device
    tenfold = Rows(main.logits.repeat(10, 1), main.labels.repeat(10))
    tenfold.logits.mul_(torch.linspace(0.99, 1.01, len(tenfold.labels), device=device)[:, None])  # no repeats
    few, many = (_our_calls(rows, main) for rows in (main, tenfold))
    yield from table_head(f"from {main.size} to {tenfold.size}", "times as long", "MB before", "MB after")
    for name in few:
        short, long = median_seconds([few[name], many[name]], device, rounds)
        memory = (f"{working_megabytes(calls[name], device):.0f}" for calls in (few, many))
        yield table_row(name, f"{long / short:.1f}", *memory)


def _our_calls(rows: Rows, calibration: Rows) -> dict[str, Call]:
    calls = {name: job.ours for name, job in (jobs.predictions(rows, calibration) | jobs.fits(rows)).items()}
    return calls | {"temperature": lambda: sv.TemperatureScaling().fit(rows.logits, rows.labels)}


def run_portable(main: Rows, rounds: int) -> Iterator[str]:
    """The kernels of GPUs and exported graphs, on this device's tensors."""
    device = main.logits.device
    yield f"{main.size} logits. Times faster than plain PyTorch, and in brackets the multiple of the limit:\n"
    yield from table_head("job", "eager", "MB", "compiled", "MB")
    with mock.patch.object(sets, "cpu", portable):
        for name, job in (jobs.predictions(main, main) | jobs.fits(main)).items():
            job.check(name)
            calls = [job.ours]
            if job.rule is not None:
                calls.append(partial(torch.compile(job.rule, fullgraph=True), main.logits, *job.noise))
                check_agreement(f"{name}, compiled", job.ours(), calls[1](), 1e-6)
            limit, plain, *ours = median_seconds([jobs.one_softmax_pass(main), job.plain, *calls], device, rounds)
            cells = ["", "", "", ""]
            cells[: 2 * len(ours) : 2] = [f"{figure(plain / own)}× ({figure(own / limit)})" for own in ours]
            cells[1 : 2 * len(ours) : 2] = [f"{working_megabytes(call, device):,.0f}" for call in calls]
            yield table_row(name, *cells)
