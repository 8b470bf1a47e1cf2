"""What is particular to ImageNet: its classes, its file names, and where its labels lie."""

import os
from pathlib import Path

from torchvision.models import ResNet152_Weights

from setvalued_torch.files.imagenet import DEVKIT

TRAIN_SIZE = 1_281_167
CLASS_NAMES: list[str] = ResNet152_Weights.IMAGENET1K_V1.meta["categories"]
# Two classes go by each of these words; torchvision lengthens only one name of each pair.
SHARED_NAMES = ("crane", "maillot")

_LABEL_FILES = (DEVKIT, f"{DEVKIT}.tar.gz", "LOC_val_solution.csv", "val.txt")


def find_label_file(folder: Path) -> Path | None:
    """Look for a label file in the validation folder and above it, as far up as Kaggle keeps its own."""
    folder = Path(os.path.normpath(folder.absolute()))  # Not resolved: labels lie beside a link, not its target.
    places = [folder, folder.parent / "labels", *folder.parents[:4]]
    return next((place / name for place in places for name in _LABEL_FILES if (place / name).exists()), None)
