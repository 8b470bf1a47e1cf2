"""Share work among the processes that `torchrun` starts. All of this also works in a single process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch.distributed as dist


@contextmanager
def process_group() -> Iterator[None]:
    """Join the other processes, if there are any."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ or dist.is_initialized():
        yield
        return
    # Only short lists travel, so gloo serves GPUs too. A process may wait long for a slower one, and
    # torchrun ends them all if one fails.
    dist.init_process_group("gloo", timeout=timedelta(days=7))
    try:
        yield
    finally:
        dist.destroy_process_group()


def rank() -> int:
    return dist.get_rank() if _has_peers() else 0


def count() -> int:
    return dist.get_world_size() if _has_peers() else 1


def gather[T](value: T) -> list[T]:
    """Wait for every process, and return their values in the order of their ranks."""
    values: list[Any] = [value] * count()
    if _has_peers():
        dist.all_gather_object(values, value)
    return values


def _has_peers() -> bool:
    return dist.is_available() and dist.is_initialized()
