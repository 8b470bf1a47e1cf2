"""Compute the logits of a labelled folder and write them to a file, or those of unlabelled images in memory."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from setvalued_torch.files.imagenet import TRAIN_SIZE
from setvalued_torch.images import processes
from setvalued_torch.images.decoding import check_headers, is_imagenet_file
from setvalued_torch.images.folders import list_images
from setvalued_torch.images.inference import Runner
from setvalued_torch.images.labels import IMAGENET_NAMES, LabelledFolder
from setvalued_torch.images.loading import load_network
from setvalued_torch.images.resume import write_resumably
from setvalued_torch.images.settings import NetworkSettings


def find_images(paths: Sequence[Path]) -> list[str]:
    """Image files, and all the images in folders, in the order given."""
    files = []
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"there is no image or folder {path}.")
        files += [str(path / file) for file in list_images(path)] if path.is_dir() else [str(path)]
    check_headers(map(Path, files))
    return files


def logits_of_images(files: Sequence[str], runner: Runner) -> np.ndarray:
    batches = runner.batches(Path(), files)
    logits = np.empty((len(files), runner.network.n_outputs), dtype=np.float32)
    for index, _, batch_logits in runner.run(batches, range(len(batches))):
        logits[batches.span(index)] = batch_logits
    return logits


def write_folder_logits(
    folder: Path,
    output: Path,
    settings: NetworkSettings,
    *,
    labels: Path | None = None,
    label_column: str | None = None,
    limit: int | None = None,
    allow_low_accuracy: bool = False,
) -> dict[str, object]:
    """Write the logits file of a labelled folder, and return its provenance."""
    if output.suffix != ".npz" or output.is_dir():
        raise ValueError(f"the output must be a file whose name ends in .npz, not {output}.")
    if limit is not None and limit < 1:
        raise ValueError(f"the limit must be at least 1 image, not {limit}.")
    images = LabelledFolder(folder, labels, label_column)
    check_headers(folder / file for file in images.files[:limit])
    network = load_network(settings)
    rows = images.rows(network.n_outputs, network.class_names, limit, network.class_ids, network.kept_outputs)
    is_guessed = network.class_names is None and rows.class_names != IMAGENET_NAMES
    about = {
        "dataset": "ImageNet" if images.is_imagenet_validation else folder.resolve().name,
        "labels": "class folders" if images.source == folder else images.source.resolve().name,
        "train_size": TRAIN_SIZE if rows.class_names == IMAGENET_NAMES else network.train_size,
    }
    with processes.process_group():
        runner = Runner(network, settings)
        if settings.upright is None and all(is_imagenet_file(Path(file).name) for file in rows.files):
            # ImageNet's files are not turned, so logits that were stored without this key can still be reused.
            del runner.provenance["upright"]
        guess = rows.class_names if is_guessed else None
        return write_resumably(runner, folder, rows, about, output, refuse_chance=not allow_low_accuracy, guess=guess)
