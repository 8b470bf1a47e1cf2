"""Cut scores of any shape into blocks of whole rows, and work through the blocks."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

CPU_BLOCK_ENTRIES = 2**20  # small enough for a block and its temporaries to stay in the cache
CPU_BLOCK_ROWS = 30_000  # with few classes, the temporaries that hold a number for each row take the most room
ACCELERATOR_BLOCK_ENTRIES = 2**23  # large enough for the work to outlast the launch of its kernels

Index = tuple[int | slice, ...]


def block_rows(rows: Tensor) -> int:
    """How many rows make a block. The last dimension of `rows` is the classes."""
    if rows.is_cpu:
        return max(1, min(CPU_BLOCK_ENTRIES // rows.shape[-1], CPU_BLOCK_ROWS))
    return max(1, ACCELERATOR_BLOCK_ENTRIES // rows.shape[-1])


def block_indices(rows: Tensor, most_rows: int | None = None) -> list[Index]:
    """Indices that cover `rows`, in order and without a copy."""
    return list(cut(rows.shape[:-1], most_rows or block_rows(rows))) if rows.numel() else []


def cut(shape: Sequence[int], most_rows: int) -> Iterator[Index]:
    """Indices that cover rows laid out in `shape`, with at most `most_rows` rows in each."""
    if math.prod(shape) <= most_rows:
        yield ()
    elif step := most_rows // math.prod(shape[1:]):
        yield from ((slice(start, start + step),) for start in range(0, shape[0], step))
    else:
        yield from ((first, *rest) for first in range(shape[0]) for rest in cut(shape[1:], most_rows))


def block_at(rows: Tensor, index: Index) -> Tensor:
    """One block as a matrix, and as a view where the strides allow."""
    block = rows[index] if index else rows
    return block if block.ndim == 2 else block.reshape(-1, rows.shape[-1])


def by_blocks(work: Callable[..., Sequence[Tensor]], rows: Tensor, *beside: Tensor) -> list[Tensor]:
    """Call `work` on each block of `rows` and of what goes `beside` them. Its results have a number for each row.

    They are written into whole columns, since small tensors kept between large temporaries would fragment the heap.
    """
    columns: list[Tensor] = []
    for index in block_indices(rows) or [()]:
        parts = work(block_at(rows, index), *(each[index].reshape(-1, *each.shape[rows.ndim - 1 :]) for each in beside))
        columns = columns or [part.new_empty(rows.shape[:-1]) for part in parts]
        for column, part in zip(columns, parts, strict=True):
            column[index] = part.view(column[index].shape)
    return columns


def true_counts(mask: Tensor) -> Tensor:
    """How many entries of each row are true, with the classes last. Torch widens all that it sums, hence the blocks."""
    return by_blocks(lambda block: [block.sum(-1, dtype=torch.int32).long()], mask)[0]


def is_traced() -> bool:
    """Whether a compiler or an exporter is recording, so that no Python value may depend on the batch."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_being_captured(tensor: Tensor) -> bool:
    """Whether a CUDA graph is being recorded by hand. Its replays will run none of our Python."""
    return (
        tensor.is_cuda and not is_traced() and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
    )


def is_for_onnx() -> bool:
    return torch.onnx.is_in_onnx_export()


def is_for_export() -> bool:
    """Whether the recorded graph has to run without this package."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing() or is_for_onnx()


# Dynamo would replace torch's functions in these two with fixed answers. The mark makes it call them for real, as
# `torch.compiler.assume_constant_result` does, which takes a second to import.
for _question in (is_for_onnx, is_for_export):
    vars(_question)["_dynamo_marked_constant"] = True


def is_plain_cpu(tensor: Tensor) -> bool:
    """Whether NumPy can look at the tensor's memory. Fake tensors and other subclasses may have none."""
    return type(tensor) is Tensor and tensor.is_cpu
