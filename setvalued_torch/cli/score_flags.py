"""The flags that say what a score file holds, for every command that reads one."""

import argparse
from pathlib import Path


def add_score_arguments(parser: argparse.ArgumentParser, *, labels: bool) -> None:
    group = parser.add_argument_group("score file (.npz, .npy, .pt or CSV)")
    kinds = group.add_mutually_exclusive_group()
    for kind in ("logits", "probabilities"):
        kinds.add_argument(
            f"--{kind}",
            dest="kind",
            action="store_const",
            const=kind,
            help=f"the scores are {kind} (not needed where the array is named so)",
        )
    if labels:
        group.add_argument("--labels", type=Path, metavar="FILE", help="the true labels, if the score file has none")
    group.add_argument("--class-names", type=Path, metavar="FILE", help="the classes in column order, one to a line")
