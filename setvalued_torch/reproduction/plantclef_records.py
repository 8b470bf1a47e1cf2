"""PlantCLEF2015's XML records, and splits that keep each observation on one side."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from setvalued_torch.errors import InputWarning, warn
from setvalued_torch.images.folders import list_files, list_images
from setvalued_torch.inputs.limits import XML_BYTES, LimitError, in_units


class Record(NamedTuple):
    file: str
    observation: str
    class_id: int
    species: str


def read_records(folder: Path) -> list[Record]:
    """One record for each image under `folder`, from the XML file of the same name."""
    descriptions = {file.rpartition(".")[0]: file for file in list_files(folder, {".xml"})}
    records = []
    for image in list_images(folder):
        description = descriptions.get(image.rpartition(".")[0])
        if description is None:
            raise FileNotFoundError(f"{folder / image} has no XML file beside it; add it, or remove the image.")
        records.append(_read_record(folder / description, image))
    return records


def split_by_observation(records: Sequence[Record], seed: int) -> tuple[list[Record], list[Record]]:
    """Hold out a third of each species' observations, and leave every species at least one to train on."""
    by_class = defaultdict(set)
    for record in records:
        by_class[record.class_id].add(record.observation)
    generator = np.random.default_rng(seed)
    held_out = {
        observation
        for _, observations in sorted(by_class.items())
        for observation in generator.permutation(sorted(observations))[: (len(observations) + 1) // 3]
    }
    return (
        [record for record in records if record.observation not in held_out],
        [record for record in records if record.observation in held_out],
    )


def split_by_folder(records: Sequence[Record], root: str) -> tuple[list[Record], list[Record]]:
    """The images in a folder named train, and those elsewhere that show another plant."""
    train = [record for record in records if "train" in f"{root}/{record.file}".lower().split("/")]
    seen = {record.observation for record in train}
    test = [record for record in records if record.observation not in seen]
    if left_out := len(records) - len(train) - len(test):
        warn(f"left out {left_out:,} test image(s) whose observation is also in train/.", InputWarning)
    return train, test


def first_of_each_species(records: Sequence[Record], limit: int) -> list[Record]:
    """`limit` records, taken from the species in turn; more if that is needed to give each species one."""
    seen: Counter[int] = Counter()
    turns = {}
    for record in records:
        turns[record] = seen[record.class_id]
        seen[record.class_id] += 1
    kept = set(sorted(records, key=turns.__getitem__)[: max(limit, len(seen))])
    return [record for record in records if record in kept]


def _read_record(path: Path, image: str) -> Record:
    if (size := path.stat().st_size) > XML_BYTES:
        raise LimitError.past(f"{path} has {in_units(size)}", in_units(XML_BYTES), "unpack it again")
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is not well-formed XML ({error}); unpack it again.") from error
    observation, class_id, species = (
        " ".join(root.findtext(f"{{*}}{tag}", "").split()) for tag in ("ObservationId", "ClassId", "Species")
    )
    if not class_id.isdecimal() or len(class_id) > 18:
        raise ValueError(
            f"{path} has {class_id[:40]!r} for its ClassId, not a number; "
            "use the release of the test set that has annotations."
        )
    # An image of no known observation is an observation of its own.
    return Record(image, observation or image, int(class_id), species)
