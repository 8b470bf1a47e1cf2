"""MNIST: find or download its four IDX files, and store a small network's logits on the test digits."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torchvision import datasets

from setvalued_torch.files.logits_file import DatasetRows, count_classes, write_logits_file
from setvalued_torch.inputs.limits import IDX_BYTES, LimitError, in_units
from setvalued_torch.reproduction.mnist_network import EPOCHS, Digits, logits_of, trained_network

_FILES = [f"{split}-{content}-ubyte" for split in ("train", "t10k") for content in ("images-idx3", "labels-idx1")]
_DOWNLOADS = "MNIST/raw"


def write_mnist_logits(folder: Path, output: Path, *, seed: int, limit: int | None = None) -> dict[str, object]:
    """Return the provenance. The trained network is kept beside `output`, where a later run finds it."""
    train, test = read_mnist(folder)
    logits = logits_of(trained_network(train, seed, output.with_name("network.npz")), test.images[:limit])
    files = [f"t10k/{row:05d}" for row in range(len(logits))]
    counts = count_classes(train.labels.tolist(), 10)
    rows = DatasetRows(files, test.labels[:limit].tolist(), list("0123456789"), class_counts=counts)
    provenance = {
        "model": "two-layer CNN",
        "weights": f"trained for {EPOCHS} epochs with seed {seed}",
        "preprocessing": "pixels / 255",
        "precision": "float32",
        "dataset": "MNIST",
        "train_size": len(train.labels),
    }
    return write_logits_file(output, [logits.numpy()], rows, provenance)


def read_mnist(folder: Path) -> tuple[Digits, Digits]:
    """The training and the test digits. If `folder` has none of the files, or half a download, they are fetched."""
    try:
        return _read_folder(folder)
    except (FileNotFoundError, ValueError):
        if any(path.parent != folder / _DOWNLOADS for path in _find(folder).values()):
            raise  # The user put these files there, so they must not be replaced by a download.
    _download(folder)
    return _read_folder(folder)


def _download(folder: Path) -> None:
    # torchvision fetches a damaged archive again, but trusts any unpacked file. So delete those that are damaged.
    for name, path in _find(folder).items():
        try:
            read_idx(path, int(name.partition("idx")[2][0]))
        except ValueError:
            path.unlink()
    try:
        datasets.MNIST(folder, download=True)
    except Exception as error:  # A broken connection raises errors of several families.
        raise OSError(
            f"{folder} lacks MNIST files, and they could not be downloaded ({error}). Run again, or put "
            f"{', '.join(_FILES)} in a folder, gzipped or not, and pass it with --data."
        ) from error


def _read_folder(folder: Path) -> tuple[Digits, Digits]:
    paths = _find(folder)
    if missing := [name for name in _FILES if name not in paths]:
        raise FileNotFoundError(f"{folder} lacks {missing[0]}; add it, gzipped or not.")
    train_images, train_labels, test_images, test_labels = (paths[name] for name in _FILES)
    return _read_digits(train_images, train_labels), _read_digits(test_images, test_labels)


def _find(folder: Path) -> dict[str, Path]:
    """Look where torchvision keeps the files too, and under Kaggle's spelling, train-images.idx3-ubyte."""
    candidates = (path for place in (_DOWNLOADS, "raw", ".") for path in sorted((folder / place).glob("t*")))
    named = {path.name.removesuffix(".gz").replace(".", "-"): path for path in candidates if path.is_file()}
    return {name: path for name, path in named.items() if name in _FILES}


def _read_digits(images_path: Path, labels_path: Path) -> Digits:
    images, labels = read_idx(images_path, 3), read_idx(labels_path, 1)
    if images.shape != (len(labels), 28, 28) or len(labels) == 0 or labels.max() > 9:
        raise ValueError(
            f"{images_path} and {labels_path} do not hold one 28 × 28 image for each label from 0 to 9; "
            "fetch MNIST again."
        )
    return Digits(images, labels.long())


def read_idx(path: Path, dimensions: int) -> Tensor:
    """Read an IDX file of unsigned bytes, gzipped or not, which must have `dimensions` axes."""
    with path.open("rb") as stored:
        # Browsers unpack a download without renaming it, so the name proves nothing.
        file = gzip.GzipFile(fileobj=stored) if stored.peek(2).startswith(b"\x1f\x8b") else stored
        try:
            magic, *shape = struct.unpack(f">{1 + dimensions}I", file.read(4 * (1 + dimensions)))
            if magic != 0x0800 + dimensions:
                raise ValueError("wrong header")
            if (size := math.prod(shape)) <= IDX_BYTES:
                return torch.tensor(np.frombuffer(file.read(size + 1), np.uint8).reshape(shape))
        except (OSError, EOFError, ValueError, struct.error, zlib.error) as error:
            raise ValueError(f"{path} is cut short or is not an IDX file ({error}); fetch it again.") from error
    raise LimitError.past(f"{path} declares {in_units(size)}", in_units(IDX_BYTES), "fetch it again")
