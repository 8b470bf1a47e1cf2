"""The kernels for CUDA and ROCm. Importing this module does not import Triton.

`path` is the way in. It checks each kernel on first use (`trials`), and then calls `sets` or `fits`, which launch it.
On the host, `plan` and `layout` turn a recipe and a tensor into a kernel's arguments.

On the device, a kernel opens a few `rows`, and makes a first pass over them for their `summary` and `softmax`. Then
`search` finds where each set ends by narrowing a `bracket`, with the help of `wide_rows` if a row exceeds one tile.
"""

import functools
from types import ModuleType

import torch
from torch import Tensor

from setvalued_torch._forks import import_before_forks
from setvalued_torch.errors import SetupWarning, warn


def path_for(scores: Tensor) -> ModuleType | None:
    """The module `path`, if Triton is installed, can read this tensor, and has not failed on its device."""
    if scores.dtype == torch.float64 or scores.is_neg() or not _has_memory(scores) or (path := _path()) is None:
        return None
    return path if path.serves(scores.device) else None


def _has_memory(tensor: Tensor) -> bool:
    """Fake tensors have none, and neither have those inside `torch.vmap`."""
    try:
        return type(tensor) is Tensor and tensor.data_ptr() >= 0
    except RuntimeError:
        return False


@functools.cache
def _path() -> ModuleType | None:
    try:
        return import_before_forks("setvalued_torch.kernels.triton.path")
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and error.name == "triton"):
            warn(
                f"Triton could not be loaded ({type(error).__name__}: {error}), so the slower portable kernels run "
                "instead. Install the Triton that your torch asks for, or set SETVALUED_KERNELS=portable.",
                SetupWarning,
            )
        return None
