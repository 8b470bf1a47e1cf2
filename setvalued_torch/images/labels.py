"""Give each image in a folder the index of its class among the network's outputs."""

from collections.abc import Sequence
from pathlib import Path

from torchvision.models import ResNet152_Weights

from setvalued_torch.files.imagenet import N_CLASSES, VALIDATION_FILE, WORDNET_ID, find_label_file, wordnet_indices
from setvalued_torch.files.label_files import read_labels_by_name
from setvalued_torch.files.logits_file import DatasetRows
from setvalued_torch.images.folders import list_images, list_subfolders
from setvalued_torch.inputs.arguments import nearest
from setvalued_torch.inputs.class_names import index_strings
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.spelling import parse_whole_number

IMAGENET_NAMES: list[str] = ResNet152_Weights.IMAGENET1K_V1.meta["categories"]
# Two classes go by each of these words; torchvision lengthens only one name of each pair.
_SHARED_IMAGENET_NAMES = ("crane", "maillot")
_SPLITS = {"train", "val", "valid", "validation", "test"}


class OutputNames:
    """Finds the outputs that a name may mean."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self._index = names, Classes(names)
        self._shared = {
            word: [output for output, name in enumerate(names) if name.split()[0] == word]
            for word in (_SHARED_IMAGENET_NAMES if names == IMAGENET_NAMES else ())
        }

    def find(self, name: str) -> list[int]:
        return self._shared.get(name.casefold()) or self._index.find(name)


class LabelledFolder:
    """A folder's images, each with its class as the user wrote it: a folder's name or a file's label."""

    def __init__(self, folder: Path, label_file: Path | None = None, label_column: str | None = None) -> None:
        self.folder = folder
        self.files = list_images(folder)
        self.is_imagenet_validation = all(VALIDATION_FILE.match(file.rpartition("/")[2]) for file in self.files)
        flat = [file for file in self.files if "/" not in file]
        if label_file is None and flat and self.is_imagenet_validation:
            label_file = find_label_file(folder)
        self.source = label_file or folder
        self._subfolders = [] if label_file else list_subfolders(folder)

        if label_column and not label_file:
            raise ValueError("--label-column names a column of --labels FILE; give that too, or leave it out.")
        if label_file:
            self.classes = read_labels_by_name(label_file, self.files, label_column)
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

    def rows(
        self,
        n_outputs: int,
        output_names: Sequence[str] | None,
        limit: int | None = None,
        ids: Sequence[str] | None = None,
        kept: Sequence[int] | None = None,
    ) -> DatasetRows:
        """Give each image the index of its class among the network's outputs. Classes may be absent from the folder.

        `ids` are other names for the outputs, such as WordNet ids. If only some of the network's outputs are used,
        `kept` has their indices among all of them.
        """
        classes = set(self.classes)
        names = output_names
        is_nameless = kept is not None and output_names == list(map(str, kept))
        if ids and not classes.isdisjoint(ids) and not classes.issubset(output_names or ()):
            by_id = OutputNames(ids)
            indices = {name: self._look_up(name, by_id) for name in classes}
        elif kept and (numbers := _imagenet_or_own_numbers(classes, kept)):
            indices = self._among_kept(numbers, kept)
            if is_nameless and indices == numbers and not set(kept).issuperset(numbers.values()):
                names = index_strings(n_outputs)  # Name the classes by the user's own numbers.
        else:
            indices, found = self._number_classes(n_outputs, output_names)
            names = found if is_nameless else output_names or found
        labels = [indices[name] for name in self.classes[:limit]]
        return DatasetRows(self.files[:limit], labels, names or ())

    def _among_kept(self, numbers: dict[str, int], kept: Sequence[int]) -> dict[str, int]:
        """Index the classes among the kept outputs. A label's number may count all the outputs, or only those."""
        place = {output: index for index, output in enumerate(kept)}
        strangers = [name for name, number in numbers.items() if number not in place]
        counts_kept = all(0 <= number < len(kept) and not WORDNET_ID.match(name) for name, number in numbers.items())
        if strangers and counts_kept:
            return numbers
        if strangers:
            raise ValueError(f"{self.source} has the class {min(strangers)}, which --classes leaves out; add it there.")
        indices = {name: place[number] for name, number in numbers.items()}
        if counts_kept and indices != numbers:
            raise ValueError(
                f"the numbers in {self.source} could count the network's outputs or the lines of --classes; "
                "label the images by name or by WordNet id instead."
            )
        return indices

    def _number_classes(
        self, n_outputs: int, output_names: Sequence[str] | None
    ) -> tuple[dict[str, int], Sequence[str]]:
        classes = sorted(set(self.classes))
        numbers = {name: number for name in classes if (number := parse_whole_number(name)) is not None}
        numbered = len(numbers) == len(classes)
        wordnet = n_outputs == N_CLASSES and any(map(WORDNET_ID.fullmatch, classes))

        if output_names:
            by_name = OutputNames(output_names)
            if not (numbered or wordnet) or any(map(by_name.find, classes)):
                return {name: self._look_up(name, by_name) for name in classes}, output_names

        if wordnet:
            if unknown := [name for name in classes if name not in wordnet_indices()]:
                raise ValueError(f"{self.source}: {unknown[0]!r} is not one of ImageNet's 1,000 classes; remove it.")
            return wordnet_indices(), IMAGENET_NAMES

        beyond = [number for number in numbers.values() if not 0 <= number < n_outputs]
        if numbered and not beyond:
            is_imagenet = self.is_imagenet_validation and n_outputs == N_CLASSES
            return numbers, IMAGENET_NAMES if is_imagenet else index_strings(n_outputs)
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

    def _look_up(self, name: str, by_name: OutputNames) -> int:
        indices = by_name.find(name)
        if not indices:
            raise ValueError(
                f"{self.source} has the class {name!r}, which the network does not (its nearest is "
                f"{nearest(name, by_name.names)!r}); rename or remove it, or pass a network trained on these "
                "classes with --model and --weights."
            )
        if len(indices) > 1:
            raise ValueError(
                f"{self.source}: {name!r} could be class {indices[0]} or class {indices[1]}; "
                "label the images by class number instead."
            )
        return indices[0]


def _imagenet_or_own_numbers(classes: set[str], kept: Sequence[int]) -> dict[str, int]:
    """The number of each class, if all are numbers, or WordNet ids for a network of ImageNet's size; else nothing."""
    if max(kept) < N_CLASSES and all(map(WORDNET_ID.fullmatch, classes)):
        return {name: wordnet_indices().get(name, -1) for name in classes}
    numbers = {name: number for name in classes if (number := parse_whole_number(name)) is not None}
    return numbers if len(numbers) == len(classes) else {}
