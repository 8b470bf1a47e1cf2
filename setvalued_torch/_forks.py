"""Make a fork wait for other threads' work. A child would inherit their locks, and no thread to release them."""

import importlib
import os
import threading
from types import ModuleType
from typing import Any

_importing = threading.RLock()
_locks: list[Any] = []
_held: list[Any] = []


def held_at_forks[Lock](lock: Lock) -> Lock:
    """A fork takes these locks from the last to the first, which is the order in which our code nests them."""
    _locks.append(lock)
    return lock


def import_before_forks(name: str) -> ModuleType:
    """For an import on first need, which may come on any thread."""
    with _importing:
        return importlib.import_module(name)


def _acquire() -> None:
    _importing.acquire()  # first, since an import adds locks
    for lock in reversed(_locks):
        lock.acquire()
        _held.append(lock)


def _release() -> None:
    while _held:
        _held.pop().release()
    _importing.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
