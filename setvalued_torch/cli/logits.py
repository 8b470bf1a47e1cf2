"""`setvalued logits`: run a network over a labelled folder of images."""

import argparse
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from setvalued_torch.cli.shared_flags import add_network_arguments, network_settings


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "logits",
        help="run a network over a labelled folder of images",
        description="Run a network over a labelled folder of images, and store its logits. "
        "If it is stopped, the same command goes on from there.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="one folder per class, or images and --labels")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.npz", help="the file to write")
    add_folder_arguments(parser)
    add_network_arguments(parser)
    parser.set_defaults(run=run)


def add_folder_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--labels",
        type=Path,
        metavar="FILE",
        help="a table of file names and labels (such as Kaggle's CSV or Caffe's val.txt), or the devkit",
    )
    parser.add_argument("--label-column", metavar="NAME", help="the heading of that table's labels")
    parser.add_argument("--limit", type=int, metavar="N", help="only the first N images, in file-name order")
    parser.add_argument(
        "--allow-low-accuracy", action="store_true", default=None, help="go on even if the labels seem wrong"
    )


def run(args: argparse.Namespace) -> None:
    settings = network_settings(args)

    from setvalued_torch.images.pipeline import write_folder_logits

    provenance = write_folder_logits(
        args.folder,
        args.output,
        settings,
        labels=args.labels,
        label_column=args.label_column,
        limit=args.limit,
        allow_low_accuracy=bool(args.allow_low_accuracy),
    )
    if is_first_process():
        print(describe(args.output, provenance))


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


def describe(path: Path, provenance: Mapping[str, Any]) -> str:
    return "{path}: {images:,} images, top-1 {top1:.3%}, top-5 {top5:.3%}".format(path=path, **provenance)
