"""The flags that say what a score file holds, for every command that reads one."""

import argparse
import sys
from pathlib import Path

from setvalued_torch.files.reading_options import NUMERIC_LABELS, ReadingOptions

_COLUMN_FLAGS = ("label_column", "id_column", "stratum_column", "group_column", "score_columns")


def add_score_arguments(parser: argparse.ArgumentParser, *, labels: bool) -> None:
    group = parser.add_argument_group("score file (.npz, .npy, .pt, CSV or Parquet)")
    kinds = group.add_mutually_exclusive_group()
    for kind in ("logits", "probabilities"):
        kinds.add_argument(
            f"--{kind}",
            dest="kind",
            action="store_const",
            const=kind,
            help=f"the scores are {kind} (not needed where the array is named so)",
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
        report=lambda note: print(f"setvalued: {note}", file=sys.stderr),
    )


def given_score_flags(args: argparse.Namespace) -> list[str]:
    """The flags that were given and mean nothing without a score file."""
    columns = [name for name in _COLUMN_FLAGS if getattr(args, name) is not None]
    return [f"--{name.replace('_', '-')}" for name in filter(None, [args.kind, *columns])]
