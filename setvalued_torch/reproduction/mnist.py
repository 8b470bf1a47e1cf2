"""MNIST: read the IDX files, train a small seeded network, and store its logits on the test digits."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torchvision import datasets
from tqdm import tqdm

from setvalued_torch.files.logits_file import Rows, write_logits_file

_EPOCHS = 3
_BATCH_SIZE = 128
_FILES = [f"{split}-{content}-ubyte" for split in ("train", "t10k") for content in ("images-idx3", "labels-idx1")]


class Digits(NamedTuple):
    images: Tensor
    labels: Tensor


def write_mnist_logits(folder: Path, output: Path, *, seed: int, limit: int | None = None) -> dict[str, object]:
    """Train on the CPU, where the seed and the number of threads fix the network, and return the provenance."""
    train, test = read_mnist(folder)
    network = _train(train, torch.Generator().manual_seed(seed))
    with torch.inference_mode():
        logits = torch.cat([network(_scale(batch)) for batch in test.images[:limit].split(_BATCH_SIZE)])
    rows = Rows([f"t10k/{row:05d}" for row in range(len(logits))], test.labels[:limit].tolist(), list("0123456789"))
    provenance = {
        "model": "two-layer CNN",
        "weights": f"trained for {_EPOCHS} epochs with seed {seed}",
        "preprocessing": "pixels / 255",
        "precision": "float32",
        "dataset": "MNIST",
        "train_size": len(train.labels),
    }
    return write_logits_file(output, [logits.numpy()], rows, provenance)


def read_mnist(folder: Path) -> tuple[Digits, Digits]:
    """The training and the test digits. If `folder` has none of the files, they are downloaded into it."""
    paths = _find(folder)
    if not paths:
        try:
            datasets.MNIST(folder, download=True)
        except (OSError, RuntimeError) as error:
            raise OSError(
                f"{folder} has no MNIST files, and they could not be downloaded ({error}). Put "
                f"{', '.join(_FILES)} in a folder, gzipped or not, and pass it with --data."
            ) from error
        paths = _find(folder)
    if missing := [name for name in _FILES if name not in paths]:
        raise FileNotFoundError(f"{folder} lacks {missing[0]}; add it, gzipped or not.")
    train_images, train_labels, test_images, test_labels = (paths[name] for name in _FILES)
    return _read_digits(train_images, train_labels), _read_digits(test_images, test_labels)


def _find(folder: Path) -> dict[str, Path]:
    """Look where torchvision keeps the files too, and under Kaggle's spelling, train-images.idx3-ubyte."""
    candidates = (path for place in ("MNIST/raw", "raw", ".") for path in sorted((folder / place).glob("t*")))
    named = {re.sub(r"\.gz$", "", path.name).replace(".", "-"): path for path in candidates if path.is_file()}
    return {name: path for name, path in named.items() if name in _FILES}


def _read_digits(images_path: Path, labels_path: Path) -> Digits:
    images, labels = _read_idx(images_path, 3), _read_idx(labels_path, 1)
    if images.shape != (len(labels), 28, 28) or len(labels) == 0 or labels.max() > 9:
        raise ValueError(
            f"{images_path} and {labels_path} do not hold one 28 × 28 image for each label from 0 to 9; "
            "fetch MNIST again."
        )
    return Digits(images, labels.long())


def _read_idx(path: Path, dimensions: int) -> Tensor:
    content = path.read_bytes()
    try:
        # Browsers unpack a download without renaming it, so the name proves nothing.
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        magic, *shape = struct.unpack_from(f">{1 + dimensions}I", content)
        if magic != 0x0800 + dimensions:
            raise ValueError("wrong header")
        return torch.tensor(np.frombuffer(content, np.uint8, offset=4 * (1 + dimensions)).reshape(shape))
    except (OSError, EOFError, ValueError, struct.error, zlib.error) as error:
        raise ValueError(f"{path} is cut short or is not an IDX file ({error}); fetch it again.") from error


def _scale(images: Tensor) -> Tensor:
    return images[:, None] / 255


def _build(generator: torch.Generator) -> nn.Module:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [
            nn.Conv2d(inputs, outputs, 5, bias=False),
            nn.MaxPool2d(2),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
        ]

    with torch.random.fork_rng(devices=[]):  # New layers draw from the global generator, which is the caller's.
        head = [nn.Flatten(), nn.Linear(32 * 4 * 4, 128), nn.ReLU(), nn.Linear(128, 10)]
        network = nn.Sequential(*block(1, 16), *block(16, 32), *head)
    for layer in network:
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.kaiming_uniform_(layer.weight, a=math.sqrt(5), generator=generator)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)
    return network.to(memory_format=torch.channels_last)


def _train(digits: Digits, generator: torch.Generator) -> nn.Module:
    network = _build(generator)
    batches = [
        batch
        for _ in range(_EPOCHS)
        for batch in torch.randperm(len(digits.labels), generator=generator).split(_BATCH_SIZE)
    ]
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.01, total_steps=len(batches))
    for batch in tqdm(batches, desc="training", unit=" batches", disable=None):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(_scale(digits.images[batch])), digits.labels[batch]).backward()
        optimizer.step()
        schedule.step()
    return network.eval()
