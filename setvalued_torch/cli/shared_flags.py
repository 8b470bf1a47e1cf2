"""The flags that several commands take: what a score file holds, and which network to run on images."""

import argparse
import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from setvalued_torch.files.reading_options import NUMERIC_LABELS, ReadingOptions
from setvalued_torch.images.settings import INTERPOLATIONS, PRECISIONS, NetworkSettings

_COLUMN_FLAGS = ("label_column", "id_column", "stratum_column", "group_column", "score_columns")
# These describe one set of weights, so they are dropped when --model names another model.
_WEIGHT_SETTINGS = ("weights", "ema", "checkpoint_key", "transform_input")


def add_score_arguments(parser: argparse.ArgumentParser, *, labels: bool) -> None:
    group = parser.add_argument_group("score file (.npz, .npy, .pt, CSV, JSON Lines or Parquet)")
    kinds = group.add_mutually_exclusive_group()
    for kind in ("logits", "probabilities"):
        kinds.add_argument(
            f"--{kind}",
            dest="kind",
            action="store_const",
            const=kind,
            help=f"the scores are {kind} (not needed where the array is named so, or is as at the fit)",
        )
    add = group.add_argument
    if labels:
        add("--labels", type=Path, metavar="FILE", help="the true labels, if the score file has none")
        add("--numeric-labels", choices=NUMERIC_LABELS, help="what a label such as 3 stands for, where that is unclear")
    add("--class-names", type=Path, metavar="FILE", help="the classes in order: one to a line, a table or JSON")
    add("--label-column", metavar="NAME", help="the column or array of true labels" + ", to leave out" * (not labels))
    add("--id-column", metavar="NAME", help="the column or array that names each row")
    add("--stratum-column", metavar="NAME", help="the column or array of each row's site, language or other stratum")
    add("--group-column", metavar="NAME", help="the column or array that tells which rows belong to one example")
    add("--score-columns", metavar="LIST", help="names (cat,dog), a pattern ('prob_*') or positions from 1 (3-12)")


def reading_options(args: argparse.Namespace) -> ReadingOptions:
    return ReadingOptions(
        kind=args.kind,
        labels=getattr(args, "labels", None),
        class_names=args.class_names,
        label_column=args.label_column,
        id_column=args.id_column,
        stratum_column=args.stratum_column,
        group_column=args.group_column,
        score_columns=args.score_columns,
        numeric_labels=getattr(args, "numeric_labels", None),
        class_counts=getattr(args, "class_counts", None),
        multilabel=getattr(args, "multilabel", False),
        weight_column=getattr(args, "weight_column", None),
        report=lambda note: print(f"setvalued: {note}", file=sys.stderr),
    )


def given_score_flags(args: argparse.Namespace) -> list[str]:
    """The flags that were given and mean nothing without a score file."""
    columns = [name for name in _COLUMN_FLAGS if getattr(args, name) is not None]
    return [f"--{name.replace('_', '-')}" for name in filter(None, [args.kind, *columns])]


def add_multilabel_argument(parser: argparse.ArgumentParser, remark: str = "") -> None:
    help = f"each score has a sigmoid of its own, and a row can have several true labels{remark}"
    parser.add_argument("--multilabel", action="store_true", help=help)


def add_weight_argument(parser: argparse.ArgumentParser) -> None:
    help = "the column or array of each row's weight, if the rows were drawn with unequal chances"
    parser.add_argument("--weight-column", metavar="NAME", help=help)


def add_calibration_rows_argument(parser: argparse.ArgumentParser) -> None:
    help = "the rows that fitted the threshold, if its file does not say"
    parser.add_argument("--calibration-rows", type=int, metavar="N", help=help)


def refuse_swapped_files(command: str, calibration: Path, last: Path) -> None:
    if last.suffix.lower() == ".json" != calibration.suffix.lower():
        raise ValueError(f"the calibration comes first: setvalued {command} {last} {calibration}")


def add_stratum_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--stratum", metavar="NAME", help="the stratum of all rows, after a fit with --per-stratum")


def add_network_arguments(parser: argparse.ArgumentParser) -> None:
    yes_or_no = argparse.BooleanOptionalAction
    add = parser.add_argument_group("network").add_argument
    add("--model", metavar="NAME", help="a torchvision classifier, or timm/NAME (default: resnet152)")
    add(
        "--weights",
        metavar="NAME_OR_FILE",
        help="published weights, or a checkpoint (default for torchvision: IMAGENET1K_V1)",
    )
    add("--classes", type=Path, metavar="FILE", help="the network's classes in order, or those of them to keep")
    add("--ema", action=yes_or_no, help="take the checkpoint's averaged weights")
    add("--checkpoint-key", metavar="KEY", help="which network, if the checkpoint holds several")
    add("--transform-input", action=yes_or_no, help="as GoogLeNet or Inception was built (default: with it)")
    add("--device", help="cpu, cuda, cuda:1, mps... (default: the best there is)")
    add("--precision", choices=PRECISIONS, help="default: float32")
    add("--batch-size", type=int, metavar="N", help="default: 8 on a CPU, otherwise 64")
    add("--workers", type=int, metavar="N", help="processes that decode images")

    add = parser.add_argument_group("preprocessing (default: that of the published weights)").add_argument
    add("--image-size", type=int, metavar="N", help="the side of the square that the network takes")
    add("--resize", type=int, metavar="N", help="the shorter side's length before that square is cut out")
    add("--squash", action="store_true", default=None, help="resize the whole image to the square instead")
    add("--interpolation", choices=INTERPOLATIONS, help="how to resize")
    add(
        "--mean",
        type=numbers,
        nargs="+",
        action=_FlattenedNumbers,
        metavar="M",
        help="one or three, for pixels from 0 to 1",
    )
    add("--std", type=numbers, nargs="+", action=_FlattenedNumbers, metavar="S", help="the deviation, in the same way")
    add("--upright", action=yes_or_no, help="turn photos as their EXIF says (default: all but ImageNet's files)")


def numbers(text: str) -> list[float]:
    """Parse `0.5`, or a list pasted from a training script, such as `[0.5, 0.5, 0.5]`."""
    return [float(word) for word in text.strip("[]()").replace(",", " ").split()]


class _FlattenedNumbers(argparse.Action):
    def __call__(self, _: object, namespace: argparse.Namespace, values: Any, option: object = None) -> None:
        setattr(namespace, self.dest, tuple(number for part in values for number in part))


def network_settings(args: argparse.Namespace, base: NetworkSettings | None = None) -> NetworkSettings:
    """`base`, or the defaults, with the flags that were given on top."""
    base = base or NetworkSettings()
    dropped: dict[str, Any] = {}
    if args.model not in (None, base.model):
        dropped |= dict.fromkeys(_WEIGHT_SETTINGS)
    if args.resize or args.squash:
        dropped |= {"resize": None, "squash": None}
    flags = {field.name: getattr(args, field.name) for field in fields(NetworkSettings)}
    return replace(base, **dropped | {name: value for name, value in flags.items() if value is not None})
