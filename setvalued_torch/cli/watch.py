"""`setvalued watch`: add a file of new rows to a monitor, and say whether they have changed or broken the bound."""

import argparse
from pathlib import Path

from setvalued_torch.cli.messages import escape_unencodable_output
from setvalued_torch.cli.shared_flags import (
    add_calibration_rows_argument,
    add_score_arguments,
    add_stratum_argument,
    reading_options,
    refuse_swapped_files,
)
from setvalued_torch.files.outputs import refuse_overwriting

EXIT_STATUS = {"quiet": 0, "broken": 3, "changed": 4}


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "watch",
        help="watch a calibration from day to day, with or without labels",
        usage="%(prog)s CALIBRATION SCORES --state FILE [flags]",
        description="Add new rows to a monitor, which may be run as often as you like. The exit status is "
        f"{EXIT_STATUS['broken']} once labels show the bound to be broken, and {EXIT_STATUS['changed']} once the "
        "scores differ from the reference.",
    )
    add = parser.add_argument
    add("calibration", type=Path, metavar="CALIBRATION", help="a file from `setvalued fit`")
    add("scores", type=Path, metavar="SCORES", help="scores of new rows, with labels for all, some or none of them")
    add("--state", type=Path, required=True, metavar="FILE", help="where the monitor is kept; made if it is not there")
    add("--reference", type=Path, metavar="FILE", help="scores to compare with, such as those of the fit; needed once")
    add("--late-labels", action="store_true", help="these rows were watched before, so count only their labels")
    add("--false-alarm", type=float, metavar="X", help="the chance of ever a wrong alarm of each kind (default: 0.01)")
    add_calibration_rows_argument(parser)
    add("--json", action="store_true", help="print all the numbers as JSON")
    add_stratum_argument(parser)
    add_score_arguments(parser, labels=True)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    refuse_swapped_files("watch", args.calibration, args.scores)
    reading = reading_options(args)
    refuse_overwriting(args.state, [args.calibration, args.scores, args.reference, *reading.paths])

    from setvalued_torch.cli.watching import as_json, as_text, watched

    monitor = watched(args, reading)
    escape_unencodable_output()
    print(as_json(monitor) if args.json else as_text(monitor, args.state))
    return EXIT_STATUS[monitor.status]
