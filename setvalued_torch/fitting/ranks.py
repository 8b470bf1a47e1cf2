"""The processes whose rows make up one fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch.distributed as dist


def has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class _PeerError(ValueError):
    """Another process failed, and every process has been told."""


class Ranks:
    """All ranks if `sync` is set and there are several; otherwise this process alone, which never waits."""

    def __init__(self, sync: bool, group: "dist.ProcessGroup | None" = None) -> None:
        self.is_shared = sync and has_peers()
        self.rank = dist.get_rank(group) if self.is_shared else 0
        self._group = group

    def gather[Value](self, value: Value) -> list[Value]:
        """Every rank's value, in rank order."""
        if not self.is_shared:
            return [value]
        replies = self._exchange(None, value)
        for rank, (failure, _) in enumerate(replies):
            if failure is not None:
                raise _PeerError(f"Rank {rank} failed, so no rank was fitted: {failure}")
        return [value for _, value in replies]

    def sum(self, value: Any) -> Any:
        return sum(self.gather(value))

    def concatenate(self, parts: list[np.ndarray]) -> np.ndarray:
        """The arrays of all ranks, end to end. A rank may have none."""
        everyones = [part for own in self.gather(parts) for part in own]
        return np.concatenate(everyones) if everyones else np.empty(0)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise on every rank if the block raises on any.

        All ranks talk through one collective, so a rank's failure reaches whichever call the others wait in.
        """
        try:
            yield
        except (_PeerError, dist.DistError):
            raise
        except Exception as error:
            if self.is_shared:
                self._exchange(f"{type(error).__name__}: {error}", None)
            raise
        self.gather(None)

    def _exchange(self, failure: str | None, value: object) -> list[Any]:
        replies: list[Any] = [None] * dist.get_world_size(self._group)
        # This collective puts its bytes where the backend needs them: the current GPU for NCCL.
        dist.all_gather_object(replies, (failure, value), group=self._group)
        return replies
