"""The two ways from images to logits: labelled, into a file; and unlabelled, into memory."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from setvalued_torch.images import imagenet, processes
from setvalued_torch.images.folders import list_images
from setvalued_torch.images.inference import Runner
from setvalued_torch.images.labels import LabelledFolder
from setvalued_torch.images.networks import load_network
from setvalued_torch.images.resume import write_resumably
from setvalued_torch.images.settings import NetworkSettings


class ImageLogits(NamedTuple):
    """`class_names` is None for a user's own checkpoint, unless the settings name its classes."""

    logits: np.ndarray
    files: list[str]
    class_names: Sequence[str] | None
    provenance: dict[str, object]


def logits_of_images(paths: Sequence[Path], settings: NetworkSettings) -> ImageLogits:
    """The logits of image files, and of all the images in folders, in the order given."""
    files = []
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"there is no image or folder {path}.")
        files += [str(path / file) for file in list_images(path)] if path.is_dir() else [str(path)]
    runner = Runner(load_network(settings), settings)
    batches = runner.batches(Path(), files)
    logits = np.empty((len(files), runner.network.n_outputs), dtype=np.float32)
    for index, _, batch_logits in runner.run(batches, range(len(batches))):
        logits[batches.span(index)] = batch_logits
    return ImageLogits(logits, files, runner.network.class_names, runner.provenance)


def write_folder_logits(
    folder: Path,
    output: Path,
    settings: NetworkSettings,
    *,
    labels: Path | None = None,
    limit: int | None = None,
    allow_low_accuracy: bool = False,
) -> dict[str, object]:
    """Write the logits file of a labelled folder, and return its provenance."""
    if output.suffix != ".npz" or output.is_dir():
        raise ValueError(f"the output must be a file whose name ends in .npz, not {output}.")
    if limit is not None and limit < 1:
        raise ValueError(f"the limit must be at least 1 image, not {limit}.")
    images = LabelledFolder(folder, labels)
    network = load_network(settings)
    rows = images.rows(network.n_outputs, network.class_names, limit)
    about = {
        "dataset": "ImageNet" if images.is_imagenet_validation else folder.resolve().name,
        "labels": "class folders" if images.source == folder else images.source.resolve().name,
        "train_size": imagenet.TRAIN_SIZE if rows.class_names == imagenet.CLASS_NAMES else network.train_size,
    }
    with processes.joined():
        runner = Runner(network, settings)
        return write_resumably(runner, folder, rows, about, output, refuse_chance=not allow_low_accuracy)
