"""PlantCLEF2015: store the test images' logits, from a user's network or from a new head."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from setvalued_torch.errors import require_extra
from setvalued_torch.files.logits_file import Rows, count_classes, write_logits_file
from setvalued_torch.images import processes
from setvalued_torch.images.decoding import check_headers
from setvalued_torch.images.inference import Runner, note
from setvalued_torch.images.networks import load_network
from setvalued_torch.images.resume import write_resumably
from setvalued_torch.images.settings import NetworkSettings, names_a_file
from setvalued_torch.images.zoo import Network
from setvalued_torch.reproduction import linear_head
from setvalued_torch.reproduction.plantclef_records import (
    Record,
    first_of_each_species,
    read_records,
    split_by_folder,
    split_by_observation,
)

_DATASET = "PlantCLEF2015"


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
            note(f"--limit shortens the test set, but the head takes {len(train):,} images; --train-limit cuts those.")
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


def _rows(records: Sequence[Record], classes: dict[int, str]) -> Rows:
    indices = {class_id: index for index, class_id in enumerate(classes)}
    if stranger := next((record for record in records if record.class_id not in indices), None):
        raise ValueError(
            f"{stranger.file} has ClassId {stranger.class_id}, on which the network is not trained; "
            "remove the image, or add that species."
        )
    groups = np.unique([record.observation for record in records], return_inverse=True)[1]
    labels = [indices[record.class_id] for record in records]
    return Rows([record.file for record in records], labels, list(classes.values()), groups.tolist())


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
        unlabelled = Rows(rows.files, [], [f"feature {n}" for n in range(runner.network.n_outputs)])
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
