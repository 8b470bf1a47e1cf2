"""Load NumPy's and PyTorch's files as named arrays, without ever running a pickle's code."""

import pickle
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

UNNAMED = "arr_0"  # NumPy's own name for an array that was saved without one.
_TORCH_SUFFIXES = (".pt", ".pth")


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".npy", *_TORCH_SUFFIXES)


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a file by name. A lone array is called `UNNAMED`, and a pair is scores and labels."""
    return _load_torch(path) if path.suffix.lower() in _TORCH_SUFFIXES else _load_numpy(path)


def _load_numpy(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        try:
            content = np.load(file, allow_pickle=False)
            return {UNNAMED: content} if isinstance(content, np.ndarray) else dict(content)
        except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            if "Object arrays" in str(error):
                raise ValueError(
                    f"{path} holds Python objects, which are unsafe to load; "
                    "save numbers as a plain array, and text as np.array(names, dtype=str)."
                ) from None
            raise ValueError(
                f"{path} is damaged or is not a NumPy file; save it again with np.savez or np.save."
            ) from None


def _load_torch(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError):
            raise ValueError(
                f"{path} is damaged or holds more than tensors, which is unsafe to load; "
                'save it with torch.save({"logits": logits, "labels": labels}, path).'
            ) from None
    if isinstance(content, tuple | list) and [getattr(part, "ndim", None) for part in content] == [2, 1]:
        content = {UNNAMED: content[0], "labels": content[1]}
    elif not isinstance(content, Mapping):
        content = {UNNAMED: content}
    return {str(name): _as_array(value, path) for name, value in content.items()}


def _as_array(value: object, path: Path) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        dense = value.to_dense()
        return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy(force=True)
    try:
        return np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise ValueError(f"{path} holds a list of batches; join them with torch.cat before saving.") from None
