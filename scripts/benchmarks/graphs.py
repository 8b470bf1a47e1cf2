"""Rules under `torch.compile`, and the portable path, whose operations are also those of an exported graph."""

import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from benchmarks import jobs
from benchmarks.measure import Call, check_agreement, figure, median_seconds, table_head, table_row, working_megabytes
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


def run_onnx(main: Rows, rounds: int) -> Iterator[str]:
    """Both sides are exported, and run by ONNX Runtime on the CPU."""
    if importlib.util.find_spec("onnxruntime") is None:
        yield "Skipped: it needs onnxruntime."
        return
    rows = main.first(256).to(torch.device("cpu"))
    yield from table_head(f"ONNX Runtime, {rows.size}", "ours, ms", "plain, ms", "faster by")
    for name, job in jobs.predictions(rows, rows).items():
        calls = [_exported(module, rows.logits, *job.noise) for module in (job.rule, _Plain(job.plain_rule))]
        check_agreement(f"{name}, exported", calls[0](), job.ours())
        check_agreement(f"plain {name}, exported", calls[1](), job.ours())
        ours, plain = median_seconds(calls, rows.logits.device, rounds)
        yield table_row(name, figure(1e3 * ours), figure(1e3 * plain), f"{figure(plain / ours)}×")


class _Plain(torch.nn.Module):
    def __init__(self, rule: Callable[..., Tensor] | None) -> None:
        super().__init__()
        self.rule: Any = rule

    def forward(self, *given: Tensor) -> Tensor:
        return self.rule(*given)


def _exported(module: torch.nn.Module, *given: Tensor) -> Call:
    import onnxruntime

    with warnings.catch_warnings(action="ignore"):  # the exporter's own, of what it will deprecate
        program: Any = torch.onnx.export(module.eval(), given, verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or it would slow the other session
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)
    feed = {port.name: tensor.numpy() for port, tensor in zip(session.get_inputs(), given, strict=True)}
    return lambda: torch.from_numpy(session.run(None, feed)[0])
