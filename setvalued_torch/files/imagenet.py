"""What is particular to ImageNet: its WordNet ids, its file names, and the development kit that holds its labels."""

import io
import os
import re
import struct
import tarfile
import zlib
from functools import cache
from pathlib import Path

from setvalued_torch.errors import require_extra
from setvalued_torch.inputs import limits

N_CLASSES = 1000
TRAIN_SIZE = 1_281_167
WORDNET_ID = re.compile(r"n\d{8}")
VALIDATION_FILE = re.compile(r"ILSVRC2012_val_\d{8}")
DEVKIT = "ILSVRC2012_devkit_t12"

_LABEL_FILES = (DEVKIT, f"{DEVKIT}.tar.gz", "LOC_val_solution.csv", "val.txt")
_GROUND_TRUTH = "ILSVRC2012_validation_ground_truth.txt"
_META = "meta.mat"
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


@cache
def wordnet_indices() -> dict[str, int]:
    """The output of an ImageNet network for each WordNet id, which is the id's rank in sorted order."""
    require_extra("timm", "Reading WordNet ids")
    from timm.data import ImageNetInfo

    return {name: index for index, name in enumerate(ImageNetInfo("imagenet-1k").label_names())}


def find_label_file(folder: Path) -> Path | None:
    """Look for a label file in the validation folder and above it, as far up as Kaggle keeps its own."""
    folder = Path(os.path.normpath(folder.absolute()))  # Not resolved: labels lie beside a link, not its target.
    places = [folder, folder.parent / "labels", *folder.parents[:4]]
    return next((place / name for place in places for name in _LABEL_FILES if (place / name).exists()), None)


def is_devkit(path: Path) -> bool:
    is_tar = path.name.endswith((".tar.gz", ".tgz", ".tar")) or (path.suffix == ".gz" and "devkit" in path.name)
    return path.is_dir() or path.name in (_GROUND_TRUTH, _META) or is_tar


def read_devkit(path: Path) -> dict[str, str]:
    """The WordNet id of each validation image. The devkit's own class numbers are in another order."""
    require_extra("scipy", "Reading the ImageNet devkit")
    from scipy.io import loadmat

    try:
        meta, ground_truth = _devkit_files(path)
        _check_sum(meta)
        synsets = loadmat(io.BytesIO(meta), squeeze_me=True)["synsets"]
        wordnet_ids = {int(synset["ILSVRC2012_ID"]): str(synset["WNID"]) for synset in synsets}
        return {
            f"ILSVRC2012_val_{number:08d}": wordnet_ids[int(devkit_id)]
            for number, devkit_id in enumerate(ground_truth.split(), start=1)
        }
    except limits.LimitError:
        raise
    except Exception as error:  # A damaged file can make loadmat raise nearly anything.
        raise ValueError(
            f"{path} is not a whole ILSVRC2012 devkit ({error}); give ILSVRC2012_devkit_t12, as a folder or "
            "a tar.gz, or Kaggle's LOC_val_solution.csv, or Caffe's val.txt."
        ) from error


def _check_sum(meta: bytes) -> None:
    """Verify the checksum of a compressed meta.mat. SciPy parses it first, and damage can crash the interpreter."""
    kind, size = struct.unpack_from("<II", meta, _MAT_HEADER_BYTES)
    if kind == _MAT_COMPRESSED:
        stream = zlib.decompressobj()
        stream.decompress(meta[_MAT_HEADER_BYTES + 8 :][:size], limits.UNPACKED_TEXT_BYTES)
        if not stream.eof:
            raise ValueError(f"its {_META} is cut short or too long")


def _devkit_files(path: Path) -> list[bytes]:
    if path.name in (_GROUND_TRUTH, _META):
        path = path.parent
    found: dict[str, bytes] = {}
    if path.is_dir():
        for place in (path / DEVKIT / "data", path / "data", path):
            found |= {name: (place / name).read_bytes() for name in (_META, _GROUND_TRUTH) if (place / name).exists()}
    else:
        with tarfile.open(path) as archive:
            for member in archive:
                end = member.offset_data + member.size
                limits.check_expansion(end, path.stat().st_size, path, limits.UNPACKED_TEXT_BYTES)
                name = Path(member.name).name
                if name in (_META, _GROUND_TRUTH) and (file := archive.extractfile(member)):
                    found[name] = file.read()
    if missing := [name for name in (_META, _GROUND_TRUTH) if name not in found]:
        raise FileNotFoundError(f"it has no {missing[0]}")
    return [found[_META], found[_GROUND_TRUTH]]
