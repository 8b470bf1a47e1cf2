"""Rules under `torch.compile`, and the portable path, whose operations are also those of an exported graph."""

import os
from collections.abc import Iterator
from functools import partial
from unittest import mock

import torch

from benchmarks import jobs
from benchmarks.measure import check_agreement, figure, median_seconds, table_head, table_row, working_megabytes
from benchmarks.traffic import Traffic
from benchmarks.workloads import Rows


def run_compiled(main: Rows, rounds: int) -> Iterator[str]:
    device, batch = main.logits.device, main.first(256)
    yield from table_head(
        "compiled", f"time over eager, {main.size}", "eager MB", "compiled MB", f"µs more, {batch.size}"
    )
    for name, job in jobs.predictions(main, main).items():
        torch.compiler.reset()
        compiled = torch.compile(job.rule, fullgraph=True, dynamic=False)
        seconds, memory = [], []
        for rows in (main, batch):
            given = rows.logits, *(noise[: len(rows.labels)] for noise in job.noise)
            calls = [partial(rule, *given) for rule in (job.rule, compiled)]
            check_agreement(f"{name}, compiled", calls[0](), calls[1](), 0)
            seconds.append(median_seconds(calls, device, rounds))
            memory += [f"{working_megabytes(call, device):.0f}" for call in calls if rows is main]
        (eager, in_graph), (small_eager, small_in_graph) = seconds
        yield table_row(name, f"{in_graph / eager:.2f}", *memory, f"{1e6 * (small_in_graph - small_eager):.0f}")


def run_portable(main: Rows, rounds: int) -> Iterator[str]:
    rows = main.first(256)
    yield from table_head(f"portable, {rows.size}", "bytes a logit", "plain bytes", "faster by")
    with mock.patch.dict(os.environ, SETVALUED_KERNELS="portable"):
        for name, job in jobs.predictions(rows, rows).items():
            job.check(name)
            moved = []
            for call in (job.ours, job.plain):
                with Traffic() as traffic:
                    call()
                moved.append(f"{traffic.operand_bytes / rows.logits.numel():.0f}")
            ours, plain = median_seconds([job.ours, job.plain], rows.logits.device, rounds)
            yield table_row(name, *moved, f"{figure(plain / ours)}×")
