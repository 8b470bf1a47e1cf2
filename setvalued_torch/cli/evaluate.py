"""`setvalued evaluate`: whether a saved calibration still keeps its bound on new scores."""

import argparse
from pathlib import Path

from setvalued_torch.cli.messages import escape_unencodable_output
from setvalued_torch.cli.shared_flags import (
    add_calibration_rows_argument,
    add_multilabel_argument,
    add_score_arguments,
    add_stratum_argument,
    add_weight_argument,
    reading_options,
    refuse_swapped_files,
)

BROKEN = 3


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "evaluate",
        help="check whether a calibration keeps its bound on new scores",
        usage="%(prog)s CALIBRATION SCORES [flags]",
        description="Measure a calibration's sets on new rows, and say whether they are within its bound, above it "
        f"by no more than the calibration's luck, or break it. The exit status is {BROKEN} if they break it.",
    )
    add = parser.add_argument
    add("calibration", type=Path, metavar="CALIBRATION", help="a file from `setvalued fit`")
    add("scores", type=Path, metavar="SCORES", help="scores of new rows; with labels, unless the bound is on size")
    add("--json", action="store_true", help="print all the numbers as JSON")
    add_calibration_rows_argument(parser)
    add_stratum_argument(parser)
    add_weight_argument(parser)
    add_multilabel_argument(parser, " (default: as at the fit)")
    add_score_arguments(parser, labels=True)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    refuse_swapped_files("evaluate", args.calibration, args.scores)

    from setvalued_torch.cli import multilabel_report
    from setvalued_torch.cli.assessment import assess
    from setvalued_torch.cli.assessment_report import as_json, as_text
    from setvalued_torch.cli.saved_calibration import SavedCalibration

    calibration = SavedCalibration.read(args.calibration)
    file = calibration.read_scores(args.scores, reading_options(args), with_labels=True)
    if file.multilabel:
        text, verdict = multilabel_report.report(calibration, file, args.stratum, args.calibration_rows, args.json)
    else:
        found = assess(calibration, file, args.stratum, args.calibration_rows)
        text, verdict = as_json(found) if args.json else as_text(found), found.verdict
    escape_unencodable_output()
    print(text)
    return BROKEN if verdict and verdict.outcome == "broken" else 0
