"""Define kernels, and start them."""

import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl

Block: TypeAlias = tl.tensor  # noqa: UP040, since Triton reads annotations and expects a class
"""A value inside a kernel: a scalar, a column with one entry for each row, or a tile.

Triton 3.5 cannot return None inside a tuple, so an empty tuple marks a missing member.
"""

IS_INTERPRETED = not isinstance(tl.sum, triton.JITFunction)

ALL_REGISTERS = 255  # the most that an NVIDIA thread can use, in a program of up to 8 warps

_interpreting = threading.Lock()  # the interpreter keeps its state in globals


class Kernel:
    """`triton.jit`, without a new compile for each integer that is 1 or a multiple of 16, or for each alignment."""

    def __init__(self, function: Callable[..., None]) -> None:
        parameters = inspect.signature(function).parameters.values()
        variables = [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]
        self.function: Any = triton.jit(function, do_not_specialize=variables)

    def launch(self, device: torch.device, programs: int, warps: int, *arguments: Any) -> None:
        if not programs:
            return
        if IS_INTERPRETED:
            with _interpreting, np.errstate(all="ignore"):
                self.function[(programs,)](*arguments)
            return
        with torch.cuda.device(device):  # Triton uses the current device, wherever the tensors are
            self.function[(programs,)](*arguments, **options(warps, is_nvidia=torch.version.hip is None))


def options(warps: int, is_nvidia: bool) -> dict[str, int]:
    # A fused multiply-add rounds once where a fit on the host rounds twice. Hashes overflow on purpose.
    common = {"num_warps": warps, "enable_fp_fusion": False, "sanitize_overflow": False}
    # Unless it is told what it may use, the assembler spills registers to make room for a second program.
    return common | {"maxnreg": ALL_REGISTERS} if is_nvidia else common


def as_float32(value: float | torch.Tensor) -> float:
    """Rounded to float32, as torch rounds a number that meets a float32 tensor."""
    with np.errstate(over="ignore"):
        return float(np.float32(float(value)))
