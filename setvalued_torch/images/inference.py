"""Run a network over batches of images."""

import hashlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from setvalued_torch.images import devices, processes
from setvalued_torch.images.batches import ImageBatches
from setvalued_torch.images.recorded import CHOICES
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.images.zoo import Network


class Runner:
    """A network on its device. It takes the network over, and changes its layout in place."""

    def __init__(self, network: Network, settings: NetworkSettings) -> None:
        self.network = network
        self.device = devices.choose_device(settings.device)
        self.batch_size = settings.batch_size or devices.default_batch_size(self.device)
        self.workers = devices.default_workers(self.device) if settings.workers is None else settings.workers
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
        self.provenance |= {name: choice for name in CHOICES if (choice := getattr(settings, name)) is not None}
        if network.options:
            self.provenance["model_options"] = dict(network.options)
        if network.kept_outputs is not None:
            self.provenance["kept_outputs"] = list(network.kept_outputs)
        network.module.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def batches(self, folder: Path, files: Sequence[str], done: frozenset[str] = frozenset()) -> ImageBatches:
        recipe = repr(self.provenance)
        return ImageBatches(folder, files, self.batch_size, self.network.preprocessing, recipe, done, self._upright)

    def run(self, batches: ImageBatches, indices: range) -> Iterator[tuple[int, str, np.ndarray | None]]:
        """Yield the index, the key and the logits of each batch; the logits are None if it was done."""
        while self._notes:
            note(self._notes.pop(0))
        loader = DataLoader(
            batches,
            batch_size=None,
            sampler=indices,
            num_workers=self.workers,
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
                torch.autocast(self.device.type, self._dtype, enabled=reduced),
                devices.exact_convolutions(),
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


def note(text: str) -> None:
    """Tell the user what was assumed. Nothing is known to be wrong, so it is no warning."""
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
