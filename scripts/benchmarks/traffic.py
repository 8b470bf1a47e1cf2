"""Launches and bytes for each logit: the Triton kernels beside plain PyTorch. Counts need no GPU, and are no times.

The kernels run in Triton's interpreter, which only a new process can turn on.
"""

import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks import jobs
from benchmarks.measure import Call, check_agreement, table_head, table_row
from benchmarks.workloads import VOCABULARY, Rows, generated, tokens

ALLOCATIONS = ("empty", "empty_like", "empty_strided", "new_empty")


class Traffic(TorchDispatchMode):
    """Counts each operation that touches an array, with the bytes of its inputs and outputs."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.operand_bytes = self.accessed_bytes = 0
        self._is_in_kernel = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        is_free = self._is_in_kernel or func.is_view or func.overloadpacket.__name__ in ALLOCATIONS
        if not is_free and any(isinstance(output, Tensor) and output.ndim for output in tree_leaves(result)):
            self.accessed_bytes += self._count((args, kwargs, result))
        return result

    @contextmanager
    def with_kernels(self) -> Iterator[None]:
        """Count Triton's launches too, and every entry that they load or store."""
        from triton.runtime.interpreter import interpreter_builder as builder

        from setvalued_torch.kernels.triton.launch import Kernel

        launch, load, store = Kernel.launch, builder.create_masked_load, builder.create_masked_store

        def counted_launch(*arguments: Any) -> None:
            self._count(arguments)
            self._is_in_kernel = True
            launch(*arguments)
            self._is_in_kernel = False

        def counted_load(pointers: Any, mask: Any, *others: Any) -> Any:
            self._count_access(pointers, mask)
            return load(pointers, mask, *others)

        def counted_store(pointers: Any, values: Any, mask: Any, *others: Any) -> Any:
            self._count_access(pointers, mask)
            return store(pointers, values, mask, *others)

        with (
            mock.patch.object(Kernel, "launch", counted_launch),
            mock.patch.multiple(builder, create_masked_load=counted_load, create_masked_store=counted_store),
            self,
        ):
            yield

    def _count(self, operands: Any) -> int:
        size = sum(operand.nbytes for operand in tree_leaves(operands) if isinstance(operand, Tensor))
        self.launches, self.operand_bytes = self.launches + 1, self.operand_bytes + size
        return size

    def _count_access(self, pointers: Any, mask: Any) -> None:
        self.accessed_bytes += int(mask.data.sum()) * max(1, pointers.get_element_ty().primitive_bitwidth // 8)


class Counts(NamedTuple):
    sets: Tensor
    launches: int
    operands: float
    """Bytes for each logit, as are those `accessed` by loads and stores."""
    accessed: float


def counts_of(call: Call) -> Counts:
    """As for any call but the first, whose trial of the kernel is left out."""
    from setvalued_torch.kernels.triton import path

    with (
        mock.patch.dict(os.environ, SETVALUED_KERNELS="triton"),
        mock.patch.object(path, "_has_passed", return_value=True),
        (traffic := Traffic()).with_kernels(),
    ):
        sets = call()
    return Counts(sets, traffic.launches, traffic.operand_bytes / sets.numel(), traffic.accessed_bytes / sets.numel())


def workloads() -> Iterator[tuple[str, Rows]]:
    batch = generated(256, 1000)
    yield "a batch", batch
    yield "bfloat16", batch._replace(logits=batch.logits.bfloat16())
    logits, labels, _ = generated(2 * 32 * 32, 21, lead=6)
    yield "pixels", Rows(logits.view(2, 32, 32, 21).movedim(-1, 1).contiguous(), labels.view(2, 32, 32), 1)
    yield "tokens", tokens(16)
    yield "flat tokens", generated(16, VOCABULARY, lead=0)


def lines() -> Iterator[str]:
    yield "Launches, and bytes for each logit. An operand counts once a launch, however often it is read.\n"
    names = ("launches", "operands", "loads and stores", "plain launches", "plain operands")
    yield from table_head("logits", "job", *names, text_columns=2)
    for shape, rows in workloads():
        for name, job in jobs.predictions(rows, rows).items():
            job.ours()  # a rule's first call on the CPU also looks whether its logits are probabilities
            ours, plain = counts_of(job.ours), counts_of(job.plain)
            check_agreement(f"{name} on {shape}", ours.sets, plain.sets, job.tolerance)
            cells = (str(ours.launches), f"{ours.operands:.1f}", f"{ours.accessed:.1f}")
            yield table_row(f"{shape}, {rows.size}", name, *cells, str(plain.launches), f"{plain.operands:.0f}")


def run() -> Iterator[str]:
    if importlib.util.find_spec("triton") is None:
        yield "Skipped: it needs Triton."
        return
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = os.environ | {"TRITON_INTERPRET": "1", "SETVALUED_KERNELS": "portable", "PYTHONPATH": paths}
    command = [sys.executable, "-m", "benchmarks.traffic"]
    yield from json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    print(json.dumps(list(lines())))
