"""`setvalued study`: the paper's six experiments and a comparison of all rules, on anybody's scores."""

import argparse
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from setvalued_torch.cli.shared_flags import add_score_arguments, reading_options
from setvalued_torch.errors import require_extra
from setvalued_torch.study.settings import StudySettings

_ONE_LABEL = "takes one true label a row, so give --multilabel to `setvalued fit` and `setvalued evaluate` instead."


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "study",
        help="compare all rules on a score file, in figures and a report",
        description="Fit every rule on one half of a score file, measure it on the other, "
        "and write the paper's figures, their numbers and a report.",
    )
    parser.add_argument("scores", type=Path, metavar="SCORES", help="a score file with labels")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write into")
    add_score_arguments(parser, labels=True)
    parser.add_argument("--multilabel", action="store_true", help=argparse.SUPPRESS)  # Only to say why not.
    add_study_arguments(parser)
    parser.set_defaults(run=run)


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """One flag for each field of `StudySettings`. Each defaults to None, so that a config can fill it."""
    group = parser.add_argument_group("study")
    group.add_argument(
        "--error",
        type=float,
        help="the error bound to compare rules at (default: 0.05, less for an accurate classifier)",
    )
    group.add_argument("--size", type=float, help="the size bound to compare at (default: 5, less with few classes)")
    group.add_argument(
        "--zoom",
        type=float,
        metavar="ERROR",
        help="the largest error that the close-up figures show (default: 0.2, less for an accurate classifier)",
    )
    group.add_argument("--train-size", type=int, metavar="N", help="training examples, for the offset sqrt(L/N)")
    group.add_argument("--seed", type=int, help="seeds the halves, the draws and APS (default: 0)")


def summary_beside(report: Path) -> Any:
    return json.loads(report.with_name("summary.json").read_bytes())


def run(args: argparse.Namespace) -> None:
    if args.multilabel:
        raise ValueError(f"the study {_ONE_LABEL}")
    flags = {field.name: getattr(args, field.name) for field in fields(StudySettings)}
    settings = StudySettings(**{name: value for name, value in flags.items() if value is not None})
    require_extra("matplotlib", "The study")

    from setvalued_torch.study.run import run_study

    try:
        report = run_study(args.scores, args.output, settings, reading_options(args), args.command_line)
    except ValueError as error:
        if "--multilabel" in str(error):  # The readers advise it without knowing the command.
            error.args = (f"{error} The study {_ONE_LABEL}",)
        raise
    for advice in summary_beside(report)["advice"]:
        print(f"{advice['want']}: {advice['fit_flags'] or 'no advice'}\n    {advice['reason']}")
    print(f"Report: {report}")
