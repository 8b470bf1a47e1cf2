"""The kernels for CUDA and ROCm. `path.py` is the way in, and this module loads Triton only when asked."""

import functools
import importlib
from types import ModuleType

import torch
from torch import Tensor

from setvalued_torch.errors import SetupWarning, warn


def serves(scores: Tensor) -> bool:
    """Whether Triton is installed, can read this tensor, and has not failed on its device."""
    if scores.dtype == torch.float64 or scores.is_neg() or not _has_memory(scores) or (path := _path()) is None:
        return False
    return path.serves(scores.device)


def _has_memory(tensor: Tensor) -> bool:
    """Fake tensors have none, and neither have those inside `torch.vmap`."""
    try:
        return type(tensor) is Tensor and tensor.data_ptr() >= 0
    except RuntimeError:
        return False


@functools.cache
def _path() -> ModuleType | None:
    try:
        return importlib.import_module("setvalued_torch.kernels.triton.path")
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and error.name == "triton"):
            warn(
                f"Triton could not be loaded ({type(error).__name__}: {error}), so the slower portable kernels run "
                "instead. Install the Triton that your torch asks for, or set SETVALUED_KERNELS=portable.",
                SetupWarning,
            )
        return None
