"""Work through blocks of rows on threads of our own, each of which keeps its block in the cache.

Numba's threads would reset torch's thread count, and they do not survive a fork.
"""

import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import torch
from torch import Tensor

from setvalued_torch.kernels.blocks import Index, block_indices, block_rows

MOST_THREADS = 8  # they take turns at the interpreter between blocks
WORTH_THREADS = 2**22  # entries; on fewer, torch's own threads are quicker, since they are awake already
WORTH_A_TASK = 2**18  # entries; on fewer, the threads mostly wait for the interpreter
PARTS_OF_A_BLOCK = 2  # the blocks of `block_rows` are for all cores together

Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()


def are_worthwhile(entries: int, batches: int = 1) -> bool:
    return entries >= max(WORTH_THREADS, batches * WORTH_A_TASK)


def each_block(work: Callable[[Index, slice], None], rows: Tensor, threaded: bool = True) -> None:
    """Call `work` with each block's index in `rows`, and its place among all the rows in row-major order."""
    if not threaded or not are_worthwhile(rows.numel()):
        for block in _placed(rows, block_rows(rows)):
            work(*block)
    else:
        for _ in in_order(lambda block: work(*block), _placed(rows, max(1, block_rows(rows) // PARTS_OF_A_BLOCK))):
            pass


def in_order(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on as many threads as torch would use. They also draw the items, one at a time and a few ahead."""
    source, threads = iter(items), min(torch.get_num_threads(), MOST_THREADS)
    if threads > 1 and not hasattr(_this_thread, "is_worker") and (workers := _workers(threads)):
        yield from _on_workers(work, source, workers, 2 * threads)
    yield from map(work, source)  # whatever no worker took


def _on_workers(
    work: Callable[[Item], Result], source: Iterator[Item], workers: ThreadPoolExecutor, ahead: int
) -> Iterator[Result]:
    numbered, drawing = enumerate(source), threading.Lock()

    def do_next() -> dict[int, Result]:
        with drawing:
            drawn = next(numbered, None)
        return {} if drawn is None else {drawn[0]: work(drawn[1])}

    tasks: deque[Future[dict[int, Result]]] = deque()
    results: dict[int, Result] = {}
    position, wants_more = 0, True
    try:
        while wants_more or tasks:
            while wants_more and len(tasks) < ahead:
                try:
                    tasks.append(workers.submit(do_next))
                except RuntimeError:  # the interpreter is shutting down
                    wants_more = False
            done = tasks.popleft().result() if tasks else {}
            results, wants_more = results | done, wants_more and bool(done)
            while position in results:
                yield results.pop(position)
                position += 1
    finally:  # after an error or an interrupt, no thread may go on reading the caller's rows
        wait([task for task in tasks if not task.cancel()])


def _placed(rows: Tensor, most_rows: int) -> Iterator[tuple[Index, slice]]:
    shape, done = rows.shape[:-1], 0
    for index in block_indices(rows, most_rows):
        count = math.prod(shape[len(index) :])
        if index and isinstance(index[-1], slice):
            count *= len(range(shape[len(index) - 1])[index[-1]])
        yield index, slice(done, done + count)
        done += count


@functools.cache
def _workers(threads: int) -> ThreadPoolExecutor | None:
    """All are started now, so that no later task can fail for want of one. None if the system has too few to spare."""
    workers, all_started = ThreadPoolExecutor(threads, "setvalued"), threading.Barrier(threads)
    try:
        for task in [workers.submit(_become_worker, all_started) for _ in range(threads)]:
            task.result()
    except (RuntimeError, ImportError):
        return None
    finally:
        all_started.abort()
    return workers


def _become_worker(all_started: threading.Barrier) -> None:
    """Run torch serially in this thread alone. Otherwise each worker's softmax would start threads of its own."""
    all_started.wait()
    from threadpoolctl import threadpool_limits

    _this_thread.is_worker = True
    torch.get_num_threads()  # torch sets a thread's count on its first use, which would undo ours
    threadpool_limits(1, "openmp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)
