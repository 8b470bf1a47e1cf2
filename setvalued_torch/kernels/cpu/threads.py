"""Work through blocks of rows on threads of our own, each of which keeps its block in its core's cache.

Numba's threads would reset torch's thread count, and they do not survive a fork.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import Index, block_indices, block_rows

MOST_THREADS = 8  # they take turns at the interpreter between blocks
PARTS_OF_A_BLOCK = 2  # the blocks of `block_rows` are for all cores together


def is_one_block(rows: Tensor) -> bool:
    return 0 < rows.numel() <= block_rows(rows) * rows.shape[-1] // PARTS_OF_A_BLOCK


def each_block(work: Callable[[Index, slice], None], rows: Tensor, threaded: bool = True) -> None:
    """Call `work` with each block's index in `rows`, and its place among all the rows in row-major order."""
    blocks = list(_placed(rows))
    waiting = iter(blocks)

    def drain() -> None:
        try:
            for block in waiting:
                work(*block)
        finally:
            blocks.clear()  # so that an error or an interrupt stops the other threads too

    threads = min(torch.get_num_threads(), MOST_THREADS, len(blocks)) if threaded else 1
    running: list[Future[None]] = []
    try:
        for _ in range(threads if threads > 1 else 0):
            running.append(_workers().submit(drain))
    except RuntimeError:  # the interpreter is shutting down, or the system has no thread to spare
        pass
    if not running:
        return drain()
    try:
        wait(running)
    finally:
        blocks.clear()
    for future in running:
        future.result()
    return None


def _placed(rows: Tensor) -> Iterator[tuple[Index, slice]]:
    shape, done = rows.shape[:-1], 0
    for index in block_indices(rows, max(1, block_rows(rows) // PARTS_OF_A_BLOCK)):
        count = math.prod(shape[len(index) :])
        if index and isinstance(index[-1], slice):
            count *= len(range(shape[len(index) - 1])[index[-1]])
        yield index, slice(done, done + count)
        done += count


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MOST_THREADS, "setvalued", _run_torch_serially)


def _run_torch_serially() -> None:
    """In this thread alone. Otherwise each worker's softmax would start threads of its own, to fight for the cores."""
    from threadpoolctl import threadpool_limits

    torch.get_num_threads()  # torch sets a thread's count on its first use, which would undo ours
    threadpool_limits(1, "openmp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)
