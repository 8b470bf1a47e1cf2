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

import torch
from torch import Tensor

from setvalued_torch._forks import import_before_forks
from setvalued_torch.kernels.blocks import Index, block_indices, block_rows

MOST_THREADS = 8  # more would mostly wait for the GIL, which each needs between blocks
WORTH_THREADS = 5_000_000  # scores; on fewer, torch's own threads are quicker, since they are already awake
WORTH_A_TASK = 2**18  # scores in one task; on fewer, the threads mostly wait for the GIL
FEWEST_TASKS = 16  # so that the threads end at about the same time
PARTS_OF_A_BLOCK = 2  # `block_rows` sizes a block for the cache of all cores, so a thread takes smaller ones
LIMITED_BY_THREAD = ["libgomp", "libiomp", "libomp"]  # in MSVC's OpenMP, a limit is for the whole process

_this_thread = threading.local()


def are_worthwhile(entries: int, batches: int = 1) -> bool:
    return entries >= max(WORTH_THREADS, batches * WORTH_A_TASK)


def rows_of_a_task(rows: Tensor) -> int:
    """How many rows to give a task that cuts its own blocks: enough that its overhead in Python does not matter."""
    return min(max(block_rows(rows), rows.numel() // rows.shape[-1] // FEWEST_TASKS), 4 * block_rows(rows))


def each_block(work: Callable[[Index, slice], None], rows: Tensor, threaded: bool = True) -> None:
    """Call `work` with each block's index in `rows`, and its place among all the rows in row-major order."""
    threaded = threaded and are_worthwhile(rows.numel())
    parts = PARTS_OF_A_BLOCK if threaded or hasattr(_this_thread, "is_worker") else 1
    blocks = list(_placed(rows, max(1, block_rows(rows) // parts)))
    waiting = iter(blocks)

    def drain() -> None:
        try:
            for block in waiting:
                work(*block)
        finally:
            blocks.clear()  # so that an error stops the other threads too

    workers, count = _own_workers() if threaded else (None, 0)
    tasks = [task for _ in range(count) if (task := _submitted(workers, drain))]
    if not tasks:
        drain()
        return
    try:
        for task in tasks:
            task.result()
    finally:
        blocks.clear()
        _finish(tasks)


def in_order[Item, Result](work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on as many threads as torch would use. They also advance `items`, one at a time and a few ahead."""
    (workers, count), numbered, drawing = _own_workers(), enumerate(items), threading.Lock()

    def do_next() -> dict[int, Result]:
        with drawing:
            drawn = next(numbered, None)
        return {} if drawn is None else {drawn[0]: work(drawn[1])}

    tasks = deque(task for _ in range(2 * count) if (task := _submitted(workers, do_next)))
    early: dict[int, Result] = {}
    position = 0
    try:
        while tasks:
            early |= (done := tasks.popleft().result())
            if done and (task := _submitted(workers, do_next)):
                tasks.append(task)
            while position in early:
                yield early.pop(position)
                position += 1
    finally:
        _finish(tasks)
    yield from (work(item) for _, item in numbered)  # whatever no worker took


def _submitted[Result](workers: ThreadPoolExecutor | None, task: Callable[[], Result]) -> Future[Result] | None:
    try:
        return workers.submit(task) if workers else None
    except RuntimeError:  # the interpreter is shutting down
        return None


def _finish[Result](tasks: Iterable[Future[Result]]) -> None:
    """After an error or an interrupt, no thread may go on reading the caller's rows."""
    wait([task for task in tasks if not task.cancel()])


def _own_workers() -> tuple[ThreadPoolExecutor | None, int]:
    """The pool and its size. A thread of the pool gets no pool, because it could end up waiting for itself."""
    count = min(torch.get_num_threads(), MOST_THREADS)
    return (None, 0) if count == 1 or hasattr(_this_thread, "is_worker") else (_workers(count), count)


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
    """A pool, or None if the system refuses that many threads. All start now, so that no later task fails to."""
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
    _this_thread.is_worker = True
    torch.get_num_threads()  # torch sets a thread's count on its first use, which would undo ours
    import_before_forks("threadpoolctl").ThreadpoolController().select(prefix=LIMITED_BY_THREAD).limit(limits=1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)
