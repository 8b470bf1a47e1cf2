"""`setvalued predict`: the sets that a saved calibration gives for a score file, or for images."""

import argparse
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from setvalued_torch.cli.messages import counted, escape_unencodable_output
from setvalued_torch.cli.shared_flags import (
    add_multilabel_argument,
    add_network_arguments,
    add_score_arguments,
    add_stratum_argument,
    given_score_flags,
    reading_options,
    refuse_swapped_files,
)
from setvalued_torch.files.outputs import CSV_ENCODING, refuse_overwriting
from setvalued_torch.images.folders import IMAGE_SUFFIXES
from setvalued_torch.images.provenance import recorded_upright
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.inputs.atomic import atomic_path
from setvalued_torch.study.rule_flags import flags_of

if TYPE_CHECKING:
    from setvalued_torch.cli.predictions import Writer
    from setvalued_torch.cli.saved_calibration import SavedCalibration

_FORMAT_OF_SUFFIX = {".txt": "text", ".jsonl": "jsonl", ".csv": "csv", ".html": "html"}


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "predict",
        help="give the label sets of a score file, or of images",
        usage="%(prog)s CALIBRATION INPUT... [flags]",
        description="Give the label set of each row of a score file, or of each image. For images, the network "
        "is the one that the calibration was fitted on, whatever the defaults below say.",
    )
    parser.add_argument("calibration", type=Path, metavar="CALIBRATION", help="a file from `setvalued fit`")
    parser.add_argument("inputs", type=Path, nargs="+", metavar="INPUT", help="one score file, or images and folders")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="write here, rather than print; .html shows the photos"
    )
    parser.add_argument(
        "--format", choices=_FORMAT_OF_SUFFIX.values(), help="default: as the output's name ends, or text"
    )
    add_stratum_argument(parser)
    add_multilabel_argument(parser, " (default: as at the fit)")
    add_score_arguments(parser, labels=False)
    add_network_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    refuse_swapped_files("predict", args.calibration, args.inputs[-1])
    format_name, on_images = _format(args), _are_images(args)
    if format_name == "html" and not on_images:
        raise ValueError("a page shows photos, and a score file has none; give the images, or write .csv or .jsonl.")
    if args.output:
        weights = args.weights and Path(args.weights)
        refuse_overwriting(args.output, [args.calibration, *args.inputs, args.class_names, args.classes, weights])

    from setvalued_torch.cli.predictions import WRITERS, ScoredRows, predicted_sets
    from setvalued_torch.cli.saved_calibration import SavedCalibration

    calibration = SavedCalibration.read(args.calibration)
    if on_images:
        from setvalued_torch.cli.image_inputs import from_images  # torchvision is slow to import.

        strata = calibration.strata_of(None, args.stratum)
        scored = from_images(calibration, args)
        calibration.check_classes(scored.scores.shape[1], scored.class_names, "the network")
    else:
        table = calibration.read_scores(args.inputs[0], reading_options(args), with_labels=False)
        strata = calibration.strata_of(table, args.stratum)
        scored = ScoredRows(table.scores, table.from_logits, table.files, table.class_names)

    sets = predicted_sets(calibration.model, scored, strata)
    write = _page_writer(calibration, args.upright) if format_name == "html" else WRITERS[format_name]
    if args.output is None:
        escape_unencodable_output()
        write(sets, sys.stdout)
        return
    encoding = CSV_ENCODING if format_name == "csv" else "utf-8"
    with atomic_path(args.output) as draft, draft.open("w", encoding=encoding, errors="backslashreplace") as file:
        write(sets, file)
    print(f"{args.output}: {counted(len(scored.scores), 'set')}")


def _page_writer(calibration: "SavedCalibration", upright: bool | None) -> "Writer":
    from setvalued_torch.cli.photo_page import write_page

    origin = f"{calibration.path.name} ({flags_of(calibration.model.rule)})"
    return partial(
        write_page, origin=origin, upright=recorded_upright(calibration.provenance) if upright is None else upright
    )


def _format(args: argparse.Namespace) -> str:
    if args.format or args.output is None:
        return args.format or "text"
    if args.output.suffix.lower() not in _FORMAT_OF_SUFFIX:
        raise ValueError(f"{args.output} does not end in {', '.join(_FORMAT_OF_SUFFIX)}; rename it, or give --format.")
    return _FORMAT_OF_SUFFIX[args.output.suffix.lower()]


def _are_images(args: argparse.Namespace) -> bool:
    """Whether the inputs are images, once it is clear that they exist and that the flags suit them."""
    if missing := [path for path in args.inputs if not path.exists()]:
        raise FileNotFoundError(f"{missing[0]} does not exist; give a score file, images or folders of images.")
    score_files = [path for path in args.inputs if not path.is_dir() and path.suffix.lower() not in IMAGE_SUFFIXES]
    if score_files and len(args.inputs) > 1:
        raise ValueError(f"{score_files[0]} is not an image; give either one score file, or images and folders.")
    network_flags = [field.name for field in fields(NetworkSettings) if getattr(args, field.name) is not None]
    if score_files and network_flags:
        raise ValueError(f"--{network_flags[0].replace('_', '-')} is for images, not for a score file; leave it out.")
    if not score_files and (score_flags := given_score_flags(args)):
        raise ValueError(f"{score_flags[0]} is for a score file, not for images; leave it out.")
    return not score_files
