"""Give each image in a folder the index of its class among the network's outputs."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from setvalued_torch.checks.spelling import nearest
from setvalued_torch.files.logits_file import Rows
from setvalued_torch.files.text_tables import parse_whole_number
from setvalued_torch.images import imagenet
from setvalued_torch.images.folders import list_images, list_subfolders
from setvalued_torch.images.label_files import read_labels

_SPLITS = {"train", "val", "valid", "validation", "test"}


class LabelledFolder:
    """A folder's images, each with its class as the user wrote it: a folder's name or a file's label."""

    def __init__(self, folder: Path, label_file: Path | None = None) -> None:
        self.folder = folder
        self.files = list_images(folder)
        self.is_imagenet_validation = all(
            imagenet.VALIDATION_FILE.match(file.rpartition("/")[2]) for file in self.files
        )
        flat = [file for file in self.files if "/" not in file]
        if label_file is None and flat and self.is_imagenet_validation:
            label_file = imagenet.find_label_file(folder)
        self.source = label_file or folder
        self._subfolders = [] if label_file else list_subfolders(folder)

        if label_file:
            self.classes = read_labels(label_file, self.files)
        elif flat:
            raise ValueError(
                f"{folder / flat[0]} is in no class folder; sort the images into one folder per class, or "
                "pass --labels (for ImageNet: the devkit, LOC_val_solution.csv or val.txt)."
            )
        else:
            self.classes = [file.partition("/")[0] for file in self.files]
            if {name.casefold() for name in self.classes} <= _SPLITS:
                split = max(set(self.classes), key=lambda name: (name.casefold() != "train", name))
                raise ValueError(f"{folder} holds splits, not classes; give one, as in {folder / split}.")

    def rows(self, n_outputs: int, output_names: Sequence[str] | None, limit: int | None = None) -> Rows:
        """Number the classes as a network with these outputs does. Classes may be absent from the folder."""
        indices, names = self._number_classes(n_outputs, output_names)
        labels = [indices[name] for name in self.classes[:limit]]
        return Rows(self.files[:limit], labels, output_names or names)

    def _number_classes(
        self, n_outputs: int, output_names: Sequence[str] | None
    ) -> tuple[dict[str, int], Sequence[str]]:
        classes = sorted(set(self.classes))
        numbers = {name: number for name in classes if (number := parse_whole_number(name)) is not None}
        numbered = len(numbers) == len(classes)
        wordnet = n_outputs == imagenet.N_CLASSES and any(map(imagenet.WORDNET_ID.fullmatch, classes))

        if output_names:
            by_name = _indices_by_name(output_names)
            if not (numbered or wordnet) or any(_plain(name) in by_name for name in classes):
                return {name: self._look_up(name, by_name) for name in classes}, output_names

        if wordnet:
            if unknown := [name for name in classes if name not in imagenet.wordnet_indices()]:
                raise ValueError(f"{self.source}: {unknown[0]!r} is not one of ImageNet's 1,000 classes; remove it.")
            return imagenet.wordnet_indices(), imagenet.CLASS_NAMES

        beyond = [number for number in numbers.values() if not 0 <= number < n_outputs]
        if numbered and not beyond:
            is_imagenet = self.is_imagenet_validation and n_outputs == imagenet.N_CLASSES
            return numbers, imagenet.CLASS_NAMES if is_imagenet else list(map(str, range(n_outputs)))
        if numbered:
            raise ValueError(
                f"{self.source} has the class {beyond[0]}, but the network's outputs are 0 to "
                f"{n_outputs - 1}; number the classes from 0, or list them in order with --classes."
            )

        # A network trained through torchvision's ImageFolder has its outputs in the names' sorted order.
        for names in (classes, self._subfolders):
            if len(names) == n_outputs:
                return {name: index for index, name in enumerate(names)}, names
        raise ValueError(
            f"{self.source} has {len(classes):,} classes, but the network has {n_outputs:,} outputs; "
            "name its outputs, one to a line, with --classes."
        )

    def _look_up(self, name: str, by_name: dict[str, list[int]]) -> int:
        indices = by_name.get(_plain(name))
        if indices is None:
            raise ValueError(
                f"{self.source} has the class {name!r}, which the network does not (its nearest is "
                f"{nearest(name, by_name)!r}); rename or remove it, or pass a network trained on these "
                "classes with --model and --weights."
            )
        if len(indices) > 1:
            raise ValueError(
                f"{self.source}: {name!r} could be class {indices[0]} or class {indices[1]}; "
                "label the images by class number instead."
            )
        return indices[0]


def _plain(name: str) -> str:
    """macOS stores accents apart from their letters, and a space may be written as _ or as a no-break space."""
    return unicodedata.normalize("NFKC", name).casefold().replace("_", " ")


def _indices_by_name(names: Sequence[str]) -> dict[str, list[int]]:
    indices: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        indices.setdefault(_plain(name), []).append(index)
    if names == imagenet.CLASS_NAMES:
        for word in imagenet.SHARED_NAMES:
            indices[word] = [index for index, name in enumerate(names) if name.split()[0] == word]
    return indices
