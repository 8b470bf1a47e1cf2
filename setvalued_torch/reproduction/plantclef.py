"""PlantCLEF2015: read its XML records, and store the test images' logits, from a user's network or from a new head."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from setvalued_torch.errors import InputWarning, require_extra, warn
from setvalued_torch.files.logits_file import DatasetRows, count_classes, write_logits_file
from setvalued_torch.images import processes
from setvalued_torch.images.decoding import check_headers
from setvalued_torch.images.folders import list_files, list_images
from setvalued_torch.images.inference import Runner, print_note
from setvalued_torch.images.loading import load_network
from setvalued_torch.images.network import Network
from setvalued_torch.images.resume import write_resumably
from setvalued_torch.images.settings import NetworkSettings, names_a_file
from setvalued_torch.inputs.limits import XML_BYTES, LimitError, in_units
from setvalued_torch.reproduction import linear_head

_DATASET = "PlantCLEF2015"


class Record(NamedTuple):
    file: str
    observation: str
    class_id: int
    species: str


def write_plantclef_logits(
    folder: Path,
    output: Path,
    settings: NetworkSettings,
    *,
    seed: int,
    fit_head: bool = False,
    limit: int | None = None,
    train_limit: int | None = None,
    allow_low_accuracy: bool = False,
) -> dict[str, object]:
    """Store the test images' logits, and return their provenance.

    A user's checkpoint is used as it is, unless `fit_head`; published weights always get a new head.
    """
    records = read_records(folder)
    check_headers(folder / record.file for record in records)
    train, test = split_by_folder(records, folder.resolve().name)
    network = load_network(settings, as_backbone=fit_head or not (settings.weights and names_a_file(settings.weights)))

    if fit_head or network.published:
        if not (train and test):
            train, test = split_by_observation(records, seed)
        if train_limit:
            train = first_of_each_species(train, train_limit)
        elif limit and limit < len(train):
            print_note(
                f"--limit shortens the test set, but the head takes {len(train):,} images; --train-limit cuts those."
            )
        return _write_with_new_head(folder, train, test[:limit], network, settings, output)

    if train_limit:
        raise ValueError("a checkpoint is used as it is, so --train-limit needs --fit-head; or leave it out.")
    if not test:
        raise ValueError(f"{folder} has only training images; give the folder that holds the test folder too.")
    classes = _classes_of_checkpoint(records, network)
    rows = replace(_rows(test[:limit], classes), class_counts=_counts(train, classes))
    about = {"dataset": _DATASET, "train_size": len(train) or None}
    guess = None if network.class_names else list(map(str, classes))
    runner = Runner(network, settings)
    return write_resumably(runner, folder, rows, about, output, refuse_chance=not allow_low_accuracy, guess=guess)


def _species(records: Sequence[Record]) -> dict[int, str]:
    """Each ClassId's name, in ascending order of ClassId."""
    names = {record.class_id: record.species for record in records if record.species}
    return {class_id: names.get(class_id, str(class_id)) for class_id in sorted({r.class_id for r in records})}


def _classes_of_checkpoint(records: Sequence[Record], network: Network) -> dict[int, str]:
    species = _species(records)
    if network.class_names is None:
        if len(species) != network.n_outputs:
            raise ValueError(
                f"the data has {len(species):,} species, but the checkpoint has {network.n_outputs:,} outputs; "
                "list its ClassIds in order with --classes, or pass --fit-head to use it as a backbone."
            )
        return species
    ids = network.class_names if all(map(str.isdecimal, network.class_names)) else network.class_ids or ()
    listed = {int(name): species.get(int(name), name) for name in ids if name.isdecimal()}
    if len(listed) != network.n_outputs:
        raise ValueError("for PlantCLEF, each line of --classes must be a different ClassId.")
    return listed


def _rows(records: Sequence[Record], classes: dict[int, str]) -> DatasetRows:
    indices = {class_id: index for index, class_id in enumerate(classes)}
    if stranger := next((record for record in records if record.class_id not in indices), None):
        raise ValueError(
            f"{stranger.file} has ClassId {stranger.class_id}, on which the network is not trained; "
            "remove the image, or add that species."
        )
    groups = np.unique([record.observation for record in records], return_inverse=True)[1]
    labels = [indices[record.class_id] for record in records]
    return DatasetRows([record.file for record in records], labels, list(classes.values()), groups.tolist())


def _counts(train: Sequence[Record], classes: dict[int, str]) -> list[int] | None:
    indices = {class_id: index for index, class_id in enumerate(classes)}
    return count_classes([indices[record.class_id] for record in train if record.class_id in indices], len(classes))


def _write_with_new_head(
    folder: Path,
    train: list[Record],
    test: list[Record],
    network: Network,
    settings: NetworkSettings,
    output: Path,
) -> dict[str, object]:
    require_extra("sklearn", "Fitting a linear head")
    classes = _species(train)
    if len(classes) < 2 or not test:
        raise ValueError(f"{folder} is too small to fit a head: it needs two species, and observations to test on.")
    train_rows, test_rows = _rows(train, classes), replace(_rows(test, classes), class_counts=_counts(train, classes))
    runner = Runner(linear_head.without_head(network), settings)
    train_features = output.with_name("train_features.npz")
    test_features = output.with_name("test_features.npz")
    for rows, path in ((train_rows, train_features), (test_rows, test_features)):
        unlabelled = DatasetRows(rows.files, [], [f"feature {n}" for n in range(runner.network.n_outputs)])
        write_resumably(runner, folder, unlabelled, {}, path, refuse_chance=False)
    if processes.rank() > 0:
        return {}

    head = linear_head.fit_head(_load(train_features), np.array(train_rows.labels))
    logits = head(_load(test_features))
    about = {
        "weights": f"{network.weights}, with a new linear head",
        "dataset": _DATASET,
        "train_size": len(train),
    }
    return write_logits_file(output, [logits], test_rows, runner.provenance | about)


def _load(path: Path) -> np.ndarray:
    with np.load(path, allow_pickle=False) as file:
        return file["logits"]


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
    """Train on the images under a folder named train, and test on the others, unless they share an observation."""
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
