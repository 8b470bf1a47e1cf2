"""Every job against plain PyTorch: on other shapes, on a few rows, and on ten times the rows."""

from collections.abc import Iterable, Iterator

import torch

from benchmarks import jobs
from benchmarks.measure import Call, figure, median_seconds, table_head, table_row, working_megabytes
from benchmarks.workloads import Rows, other_shapes


def run(main: Rows, rounds: int) -> Iterator[str]:
    device = main.logits.device
    yield "Our time as a multiple of the limit, and in brackets how many times faster than plain PyTorch:\n"
    for position, (name, rows) in enumerate(other_shapes(main)):
        known, temperature = jobs.predictions(rows, rows) | jobs.fits(rows), jobs.temperature_fit(rows)
        if position == 0:
            yield from table_head("logits", *known, "temperature", "most MB")
        cells, limit = [], jobs.one_softmax_pass(rows)
        for column, job in known.items():
            job.check(f"{column} on {name}")
            least, ours, plain = median_seconds([limit, job.ours, job.plain], device, rounds)
            cells.append(f"{ours / least:.1f} ({figure(plain / ours)}×)")
        least, ours = median_seconds([limit, temperature], device, rounds)
        memory = max(working_megabytes(call, device) for call in [*(job.ours for job in known.values()), temperature])
        yield table_row(f"{name}, {rows.size}", *cells, f"{ours / least:.1f}", f"{memory:.0f}")


def run_predictions(cases: Iterable[tuple[Rows, Rows]], rounds: int) -> Iterator[str]:
    yield "Our time in µs, and in brackets how many times faster than plain PyTorch:\n"
    for position, (rows, calibration) in enumerate(cases):
        known, cells = jobs.predictions(rows, calibration), []
        if position == 0:
            yield from table_head("logits", *known)
        for column, job in known.items():
            job.check(f"{column} on {rows.size}")
            ours, plain = median_seconds([job.ours, job.plain], rows.logits.device, rounds)
            cells.append(f"{figure(1e6 * ours)} ({figure(plain / ours)}×)")
        yield table_row(rows.size, *cells)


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
    return calls | {"temperature": jobs.temperature_fit(rows)}
