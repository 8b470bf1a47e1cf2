"""Load NumPy's and PyTorch's files as named arrays, without ever running a pickle's code."""

import math
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
import torch

from setvalued_torch.files.headings import id_rank
from setvalued_torch.files.text_files import check_is_file
from setvalued_torch.inputs import limits
from setvalued_torch.inputs.arrays import one_hot_indices
from setvalued_torch.inputs.spelling import listed

UNNAMED = "arr_0"  # NumPy's own name for an array that was saved without one.
_TORCH_SUFFIXES = (".pt", ".pth")


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".npy", *_TORCH_SUFFIXES)


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a file by name. A lone array is called `UNNAMED`, and a pair is scores and labels."""
    check_is_file(path)
    limits.check_archive(path)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        return _load_torch(file, path) if path.suffix.lower() in _TORCH_SUFFIXES else _load_numpy(file, path)


def named_array(arrays: Mapping[str, np.ndarray], chosen: str | None, usual: str, path: Path) -> np.ndarray:
    """The array that the user chose; else the one with the usual name, or with none."""
    for name in (usual, UNNAMED) if chosen is None else (chosen,):
        if name in arrays:
            return arrays[name]
    remedy = "; choose one with --label-column" if usual == "labels" and arrays else ""
    raise ValueError(f"{path} has no array named {chosen or usual}, only: {listed(list(arrays)) or 'nothing'}{remedy}.")


def is_id_array(name: str, array: np.ndarray, n_rows: int) -> bool:
    """Whether the array has a name such as id or ids, and a different value for each row."""
    is_named = id_rank(name) is not None or id_rank(name.removesuffix("s")) is not None
    return is_named and array.shape == (n_rows,) and array.dtype.kind in "iuUS" and len(np.unique(array)) == n_rows


def vector_of(array: np.ndarray, length: int, what: str, axis: str, path: Path) -> np.ndarray:
    if array.shape not in ((length,), (length, 1)):
        found = f"{len(array):,} {what}" if array.ndim == 1 else f"{what} of shape {array.shape}"
        raise ValueError(f"{path} has {found} for {length:,} {axis} of scores; give exactly one for each.")
    vector = array.reshape(length)
    return np.char.decode(vector, "utf-8", "replace") if vector.dtype.kind == "S" else vector


def label_vector(array: np.ndarray, n_rows: int, path: Path) -> np.ndarray:
    """A label for each row, from one-hot labels too."""
    if array.ndim == 2 and len(array) == n_rows and array.shape[1] > 1 and array.dtype.kind in "biuf":
        if (indices := one_hot_indices(torch.from_numpy(array.astype(np.float32)), dim=1)) is None:
            raise ValueError(
                f"{path} has labels of shape {array.shape} that are not one-hot. For multi-label targets, give "
                "--multilabel. Soft targets do not fit; save the class of each row."
            )
        return indices.numpy()
    return vector_of(array, n_rows, "labels", "rows", path)


def texts_of(array: np.ndarray, what: str, path: Path) -> list[str]:
    if array.dtype.kind not in "biufUSM":
        raise ValueError(f"{path}: {what} must be whole numbers or text, not {array.dtype}.")
    return vector_of(array.ravel(), array.size, what, "rows", path).astype(str).tolist()


def _load_numpy(file: IO[bytes], path: Path) -> dict[str, np.ndarray]:
    try:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if not is_archive:
            return {UNNAMED: _read_array(file, path.stat().st_size, path)}
        arrays = {}
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                # NumPy uses no other compression, and zipfile would unpack the others without a bound on memory.
                if entry.compress_type > zipfile.ZIP_DEFLATED:
                    raise zipfile.BadZipFile
                if entry.filename.endswith(".npy"):
                    with archive.open(entry) as member:
                        arrays[entry.filename.removesuffix(".npy")] = _read_array(member, entry.file_size, path)
        return arrays
    except (limits.LimitError, MemoryError):
        raise
    except Exception as error:  # A damaged header can make NumPy's parser raise nearly anything.
        if "Object arrays" in str(error):
            raise ValueError(
                f"{path} holds Python objects, which are unsafe to load; "
                "save numbers as a plain array, and text as np.array(names, dtype=str)."
            ) from None
        raise ValueError(f"{path} is damaged or is not a NumPy file; save it again with np.savez or np.save.") from None


def _read_array(file: IO[bytes], n_bytes: int, path: Path) -> np.ndarray:
    """Read one array. NumPy allocates whatever size the header declares, so that size is checked first."""
    is_old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(file)
    declared = math.prod(shape) * max(dtype.itemsize, 1)
    limits.check_array_size(declared, path)
    if declared > n_bytes and not dtype.hasobject:
        raise EOFError
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    if dtype.kind == "U" and array.size and array.ravel().view(dtype.str[0] + "u4").max() > 0x10FFFF:
        raise UnicodeError
    return array


def _load_torch(file: IO[bytes], path: Path) -> dict[str, np.ndarray]:
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(file, map_location="cpu", weights_only=True)
    except Exception:  # A damaged pickle can raise nearly anything.
        raise ValueError(
            f"{path} is damaged or holds more than tensors, which is unsafe to load; "
            'save it with torch.save({"logits": logits, "labels": labels}, path).'
        ) from None
    limits.check_nesting(content, path)
    limits.check_expansion(_dense_bytes(content, {}), path.stat().st_size, path)
    if isinstance(content, tuple | list) and [getattr(part, "ndim", None) for part in content] == [2, 1]:
        content = {UNNAMED: content[0], "labels": content[1]}
    elif isinstance(content, tuple | list) and any(map(_is_batch, content)):
        raise _unjoined(path)
    elif not isinstance(content, Mapping):
        content = {UNNAMED: content}
    return {str(name): _as_array(value, path) for name, value in content.items() if value is not None}


def _dense_bytes(value: object, known: dict[int, int]) -> int:
    """The bytes that a value takes as arrays. A sparse or expanded tensor, or a repeated list, outgrows its file."""
    if isinstance(value, torch.Tensor):
        return value.numel() * value.element_size()
    if not isinstance(value, dict | list | tuple):
        return 4 * len(value) if isinstance(value, str | bytes | bytearray) else 8
    if id(value) not in known:
        items = value.values() if isinstance(value, dict) else value
        known[id(value)] = 8 + sum(_dense_bytes(item, known) for item in items)
    return known[id(value)]


def _as_array(value: object, path: Path) -> np.ndarray:
    is_tensor = isinstance(value, torch.Tensor)
    try:
        if not isinstance(value, torch.Tensor):
            return np.asarray(value)
        dense = value.to_dense()
        is_unknown_to_numpy = dense.is_floating_point() and dense.element_size() < 4 and dense.dtype != torch.float16
        return (dense.float() if is_unknown_to_numpy else dense).numpy(force=True)
    except (ValueError, TypeError, RuntimeError):
        if is_tensor:
            raise ValueError(f"{path} holds a tensor without plain values; save it as float32.") from None
        raise _unjoined(path) from None


def _is_batch(value: object) -> bool:
    return isinstance(value, Mapping) or getattr(value, "ndim", 0) > 1


def _unjoined(path: Path) -> ValueError:
    return ValueError(f"{path} holds a list of batches; join them with torch.cat before saving.")
