"""How the loops are compiled: on first need, serial, without the GIL, and cached on disk where that is possible."""

import functools
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from setvalued_torch._forks import held_at_forks
from setvalued_torch.kernels import arithmetic, noise
from setvalued_torch.kernels.cpu import CompilerError

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

held_at_forks(global_compiler_lock)

# The loops allocate nothing, so `_nrt` is off. Numba would otherwise count a reference for every row that they read.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

subroutine = numba.njit(**_OPTIONS, no_cpython_wrapper=True)
"""Marks a function that only compiled code calls."""


def loop(signature: str) -> Callable[[Callable[..., Any]], Callable[[np.dtype], Callable[..., Any]]]:
    """Marks a function that Python calls, as `function(dtype)(*arguments)`.

    The first call compiles it with `dtype` for `real` in `signature`, or raises a `CompilerError`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[[np.dtype], Callable[..., Any]]:
        # Numba's cache notices changes only in the function's own file. A new name makes it notice the others too.
        function.__qualname__ += f"_{_checksum_of_sources():08x}"

        @functools.cache
        def compiled(real: np.dtype) -> Callable[..., Any]:
            with global_compiler_lock:  # threads that come together wait for the first
                return _compile(function, signature.replace("real", real.name))

        return compiled

    return decorate


@functools.cache
def _compile(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    for cache in (True, False):  # a cache may be unwritable or full
        try:
            dispatcher = numba.njit(cache=cache, **_OPTIONS)(function)
            if cache:
                store = dispatcher._cache  # noqa: SLF001 - Numba has no public way to check what it loads
                store._cache_file = _CheckedFiles(store._cache_file)  # noqa: SLF001
            dispatcher.compile(signature)
            dispatcher.disable_compile()
            return dispatcher
        except Exception as error:
            failure = error
    raise CompilerError(f"Numba cannot compile {function.__name__} ({failure})") from failure


class _CheckedFiles:
    """Numba's cache files, with a checksum. Numba would run damaged code, and never mend a damaged index."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def save(self, key: object, compiled: object) -> None:
        content = dumps(compiled)
        self._files.save(key, (zlib.crc32(repr(key).encode() + content), content))

    def load(self, key: object) -> object:
        """None has the loop compiled, and saved again."""
        try:
            checksum, content = self._files.load(key) or (None, b"")
            return pickle.loads(content) if checksum == zlib.crc32(repr(key).encode() + content) else None
        except Exception:
            self._files.flush()
            return None


@functools.cache
def _checksum_of_sources() -> int:
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(arithmetic.__file__), Path(noise.__file__)]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))
