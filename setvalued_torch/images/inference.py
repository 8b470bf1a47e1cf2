"""Run a network over batches of images."""

import hashlib
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from setvalued_torch.images import processes
from setvalued_torch.images.decoding import decode
from setvalued_torch.images.devices import (
    choose_device,
    default_batch_size,
    default_workers,
    exact_float32,
    workers_that_fit,
)
from setvalued_torch.images.network import Network
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.provenance import CHECKPOINT_CHOICES
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.inputs.limits import LimitError


class DecodedBatch(NamedTuple):
    """What a worker sends back for one batch.

    Attributes:
        pixels: None if the logits of this batch are already stored.
        error: Why the batch could not be read. It is sent as text, or the loader would add a traceback to the message.
        n_turned: How many photos were turned upright.
    """

    key: str = ""
    pixels: Tensor | None = None
    error: str = ""
    n_turned: int = 0


@dataclass(frozen=True)
class ImageBatches(Dataset[DecodedBatch]):
    """Consecutive images, `size` at a time. Batches whose keys are in `done` are not decoded.

    A batch's key is a hash of its files' bytes and of `salt`, which describes the network and how it runs. So logits
    stored under a key are those of these very images, and mending one image leaves the other batches valid.
    """

    folder: Path
    files: Sequence[str]
    size: int
    preprocessing: Preprocessing
    salt: str = ""
    done: frozenset[str] = frozenset()
    upright: bool | None = None

    def __len__(self) -> int:
        return -(-len(self.files) // self.size)

    def __getitem__(self, index: int) -> DecodedBatch:
        try:
            contents = self._read(index)
            key = self._key(contents)
            if key in self.done:
                return DecodedBatch(key)
            crops, turned = zip(*map(self._crop, self.paths(index), contents), strict=True)
            return DecodedBatch(key, torch.stack(crops), n_turned=sum(turned))
        except (OSError, LimitError) as error:
            return DecodedBatch(error=str(error))

    def span(self, index: int) -> slice:
        return slice(index * self.size, (index + 1) * self.size)

    def paths(self, index: int) -> list[Path]:
        return [self.folder / file for file in self.files[self.span(index)]]

    def key(self, index: int) -> str:
        return self._key(self._read(index))

    def _read(self, index: int) -> list[bytes]:
        return [path.read_bytes() for path in self.paths(index)]

    def _key(self, contents: list[bytes]) -> str:
        digests = b"".join(hashlib.sha256(content).digest() for content in contents)
        return hashlib.sha256(self.salt.encode() + digests).hexdigest()

    def _crop(self, path: Path, content: bytes) -> tuple[Tensor, bool]:
        picture, was_turned = decode(path, content, self.upright)
        try:
            return self.preprocessing.crop(picture, path), was_turned
        except LimitError:
            raise
        except (MemoryError, ValueError) as error:  # A thin image grows very long, or shrinks to nothing.
            raise OSError(f"{path} cannot be resized ({error!r}); crop or remove it, and run again.") from error


class Runner:
    """Runs a network on a device. It moves the network's module there and makes it channels-last, in place."""

    def __init__(self, network: Network, settings: NetworkSettings) -> None:
        self.network = network
        self.device = choose_device(settings.device)
        self.batch_size = settings.batch_size or default_batch_size(self.device)
        self.workers = default_workers(self.device) if settings.workers is None else settings.workers
        self._dtype = getattr(torch, settings.precision)
        self._upright = settings.upright
        self._notes = list(network.notes)
        self.n_turned = 0
        # Everything besides the images that decides the logits.
        self.provenance: dict[str, object] = {
            "model": network.model,
            "weights": network.weights,
            "weights_sha256": _digest(network.module),
            "preprocessing": str(network.preprocessing),
            "precision": settings.precision,
            "device": self.device.type,
            "batch_size": self.batch_size,
            "torch": str(torch.__version__),
            "upright": "all but ImageNet's files" if settings.upright is None else settings.upright,
        }
        self.provenance |= {
            name: choice for name in CHECKPOINT_CHOICES if (choice := getattr(settings, name)) is not None
        }
        if network.options:
            self.provenance["model_options"] = dict(network.options)
        if network.kept_outputs is not None:
            self.provenance["kept_outputs"] = list(network.kept_outputs)
        network.module.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def batches(self, folder: Path, files: Sequence[str], done: frozenset[str] = frozenset()) -> ImageBatches:
        salt = repr(self.provenance)
        return ImageBatches(folder, files, self.batch_size, self.network.preprocessing, salt, done, self._upright)

    def run(self, batches: ImageBatches, indices: range) -> Iterator[tuple[int, str, np.ndarray | None]]:
        """Yield the index, the key and the logits of each batch. The logits are None if they are already stored."""
        while self._notes:
            print_note(self._notes.pop(0))
        workers = workers_that_fit(self.workers, batches.size * 3 * math.prod(batches.preprocessing.size))
        if workers < self.workers:
            print_note(f"shared memory has room for {workers} of {self.workers} workers; in Docker, raise --shm-size.")
        loader = DataLoader(
            batches,
            batch_size=None,
            sampler=indices,
            num_workers=workers,
            pin_memory=self.device.type == "cuda",
            generator=torch.Generator(),
        )
        total = sum(len(batches.files[batches.span(index)]) for index in indices)
        with _progress_bar(total) as progress, _explaining_lost_workers():
            for index, (key, pixels, error, n_turned) in zip(indices, loader, strict=True):
                if error:
                    raise OSError(error)
                self.n_turned += n_turned
                paths = batches.paths(index)
                yield index, key, None if pixels is None else self._logits(pixels, paths)
                progress.update(len(paths))

    def _logits(self, pixels: Tensor, paths: list[Path]) -> np.ndarray:
        reduced = self._dtype != torch.float32
        try:
            with (
                torch.inference_mode(),
                torch.autocast(self.device.type, self._dtype) if reduced else nullcontext(),
                exact_float32(),
            ):
                inputs = self.network.preprocessing.normalize(pixels.to(self.device, non_blocking=True))
                logits = self.network.module(inputs).float().cpu().numpy()
        except torch.OutOfMemoryError as error:
            raise ValueError(f"{self.device} has no room for {len(pixels)} images; lower --batch-size.") from error
        if self.network.kept_outputs is not None:
            logits = logits.take(self.network.kept_outputs, axis=1)
        broken = ~np.isfinite(logits.max(axis=1))
        if broken.any():
            remedy = "use --precision float32" if reduced else "check its weights"
            raise ValueError(f"the network gives NaN or infinity for {paths[broken.argmax()]}; {remedy}.")
        return logits


def print_note(text: str) -> None:
    """Tell the user what was assumed. This is not a warning, since nothing is known to be wrong."""
    if processes.rank() == 0:
        print(f"setvalued: note: {text}", file=sys.stderr)


@contextmanager
def _explaining_lost_workers() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "DataLoader worker" not in str(error):
            raise
        raise OSError(
            "a process that decodes images failed, most often for want of memory or of shared memory "
            "(in Docker, --shm-size); run again with fewer --workers, or 0."
        ) from error


def _progress_bar(total: int) -> tqdm:
    return tqdm(
        desc=f"process 0 of {processes.count()}" if processes.count() > 1 else None,
        total=total,
        unit=" images",
        disable=processes.rank() > 0,
        mininterval=0.1 if sys.stderr.isatty() else 10,  # A log file keeps every update.
    )


def _digest(module: torch.nn.Module) -> str:
    digest = hashlib.sha256()
    for name, tensor in module.state_dict().items():
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().numpy().data)
    return digest.hexdigest()
