"""The images that `setvalued predict` was given, as scores that suit the calibration."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from setvalued_torch.cli.predictions import ScoredRows
from setvalued_torch.cli.saved_calibration import SavedCalibration
from setvalued_torch.cli.shared_flags import network_settings
from setvalued_torch.errors import StaleFitWarning, warn
from setvalued_torch.files.class_names import read_class_names
from setvalued_torch.images.inference import Runner, print_note
from setvalued_torch.images.loading import load_network
from setvalued_torch.images.network import Network, keep_outputs
from setvalued_torch.images.pipeline import find_images, logits_of_images
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.images.provenance import recorded_settings
from setvalued_torch.images.settings import NetworkSettings, names_a_file
from setvalued_torch.images.training_flags import safe_options
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.wrapper.weights_check import warn_of_other_weights


def from_images(calibration: SavedCalibration, args: argparse.Namespace) -> ScoredRows:
    """Run the calibration's network, with the network flags of `args` on top, over `args.inputs`."""
    fitted = calibration.provenance
    recorded = recorded_settings(fitted)
    if not (recorded or args.model):
        raise ValueError(f"{calibration.path} names no network that can be loaded; give --model, or a score file.")
    settings = network_settings(args, recorded)
    weights = settings.weights
    if weights and weights == fitted.get("weights") and names_a_file(weights) and not Path(weights).is_file():
        raise FileNotFoundError(f"{calibration.path} was fitted on the checkpoint {weights}; give it with --weights.")
    files = find_images(args.inputs)

    is_recorded = recorded is not None and _architecture(recorded) == _architecture(settings)
    runner = Runner(_network_as_fitted(calibration, settings) if is_recorded else load_network(settings), settings)
    calibration.check_network(runner.provenance)
    if "weights_sha256" not in fitted:  # A calibration from Python has a fingerprint of the weights instead.
        model = calibration.model
        warn_of_other_weights(runner.network.module, model.scaling.fitted.state, model.rule.fitted.state)
    keeps_the_same = "kept_outputs" in fitted and fitted["kept_outputs"] == runner.provenance.get("kept_outputs")
    is_as_fitted = is_recorded and (keeps_the_same or not args.classes)
    columns, names = _in_fitted_order(calibration, runner.network, is_as_fitted, args.class_names)
    if columns and max(columns) >= runner.network.n_outputs:
        raise ValueError(f"{calibration.path} names more classes than its network has; fit again.")
    logits = torch.from_numpy(logits_of_images(files, runner))
    if runner.n_turned and recorded and args.upright is None and _predates_upright(calibration):
        warn(
            f"turned {runner.n_turned:,} photo(s) upright, but {calibration.path} was fitted on photos as they were "
            "stored. If some of those lay on their side, fit again, or give --no-upright.",
            StaleFitWarning,
        )
    return ScoredRows(logits if columns is None else logits[:, columns], True, files, names)


def _architecture(settings: NetworkSettings) -> str:
    return settings.model.partition(".")[0]


def _predates_upright(calibration: SavedCalibration) -> bool:
    return "upright" not in calibration.provenance and calibration.provenance.get("dataset") != "ImageNet"


def _network_as_fitted(calibration: SavedCalibration, settings: NetworkSettings) -> Network:
    """The network with the preprocessing, the options and the outputs that the calibration records."""
    description, kept = map(calibration.provenance.get, ("preprocessing", "kept_outputs"))
    preprocessing = Preprocessing.described_by(description, calibration.path) if description else None
    network = load_network(settings, preprocessing, safe_options(calibration.provenance.get("model_options")))
    if kept is None or settings.classes:
        return network
    if not (isinstance(kept, list) and all(type(output) is int and 0 <= output < network.n_outputs for output in kept)):
        raise ValueError(f"{calibration.path} was fitted on outputs that this network lacks; use the same network.")
    return keep_outputs(network, kept)


def _in_fitted_order(
    calibration: SavedCalibration, network: Network, is_as_fitted: bool, spellings: Path | None
) -> tuple[list[int] | None, Sequence[str] | None]:
    """The network's output for each of the calibration's classes (None for all, in order), and the names to show."""
    own, fitted = network.class_names, calibration.class_names
    given = read_class_names(spellings, network.n_outputs).names if spellings else None
    if given and len(given) != network.n_outputs:
        raise ValueError(f"{spellings} names {len(given):,} classes, but the network has {network.n_outputs:,}.")
    if fitted is None:
        return None, own if given is None or (own and _positions(given, own)) else given
    # Each of these lists may name the outputs. Use the first that contains all of the calibration's classes.
    candidates = (own, fitted if is_as_fitted else None, given)
    columns = next((found for names in candidates if names and (found := _positions(fitted, names))), None)
    if given and not _positions(fitted, given):
        return columns, given if columns is None else [given[column] for column in columns]
    if columns is None and own:
        stranger = next((name for name in fitted if _positions([name], own) is None), fitted[0])
        raise ValueError(
            f"{calibration.path} has the class {stranger!r}, which is not exactly one of the network's. Name its "
            "outputs with --classes, or, if they are only spelt differently, give --class-names FILE."
        )
    if columns is None:
        print_note(f"took the network's outputs to be in the order of {calibration.path}; if not, give --classes.")
    return columns, fitted


def _positions(wanted: Sequence[str], among: Sequence[str]) -> list[int] | None:
    """The index of each wanted name, or None if a name is missing or ambiguous, or two share an index."""
    places = [place for place in Classes(wanted).places_in(Classes(among)) if place is not None]
    return places if len(set(places)) == len(wanted) else None
