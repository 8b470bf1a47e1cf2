"""Cut scores of any shape into blocks of whole rows, and work through the blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

CPU_BLOCK_ENTRIES = 2**19  # with its temporaries, a block stays in the cache
ACCELERATOR_BLOCK_ENTRIES = 2**23  # enough work to hide the launches
MOST_THREADS = 4  # each holds a block, and torch's own threads come on top

Index = tuple[int | slice, ...]
Result = TypeVar("Result")


def block_entries(rows: Tensor) -> int:
    return CPU_BLOCK_ENTRIES if rows.is_cpu else ACCELERATOR_BLOCK_ENTRIES


def block_indices(rows: Tensor) -> list[Index]:
    """Indices that cover `rows`, whose last dimension is the classes, in order and without a copy."""
    if rows.numel() == 0:
        return []
    return list(_cut(rows.shape[:-1], max(1, block_entries(rows) // rows.shape[-1])))


def _cut(shape: Sequence[int], most_rows: int) -> Iterator[Index]:
    if math.prod(shape) <= most_rows:
        yield ()
    elif step := most_rows // math.prod(shape[1:]):
        yield from ((slice(start, start + step),) for start in range(0, shape[0], step))
    else:
        yield from ((first, *rest) for first in range(shape[0]) for rest in _cut(shape[1:], most_rows))


def block_at(rows: Tensor, index: Index) -> Tensor:
    """One block as a matrix, and as a view where the strides allow."""
    return rows[index].reshape(-1, rows.shape[-1])


def map_blocks(work: Callable[[Index], Result], rows: Tensor) -> list[Result]:
    """`work` on every block. On the CPU the blocks share the cores, since NumPy alone would use one."""
    indices = block_indices(rows)
    threads = min(torch.get_num_threads(), MOST_THREADS, len(indices) // 2)
    if threads < 2 or not is_plain_cpu(rows):
        return [work(index) for index in indices]
    with ThreadPoolExecutor(threads) as executor:
        return list(executor.map(work, indices))


def is_traced() -> bool:
    """Whether a compiler or an exporter is recording, so that no Python value may depend on the batch."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_plain_cpu(tensor: Tensor) -> bool:
    """Whether NumPy can look at the tensor's memory. Fake tensors and other subclasses may have none."""
    return type(tensor) is Tensor and tensor.is_cpu
