"""`setvalued fit`: fit a rule to a score file, and save the calibration."""

import argparse
from pathlib import Path
from typing import Literal

from setvalued_torch.cli.rule_arguments import add_rule_arguments, given_keywords
from setvalued_torch.cli.score_flags import add_score_arguments, reading_options
from setvalued_torch.files.outputs import refuse_overwriting
from setvalued_torch.study.rule_flags import flag_for


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "fit",
        help="fit a rule to a score file, and save the calibration",
        usage="%(prog)s SCORES --rule RULE [flags] -o FILE",
        description="Fit a rule to held-out scores, and save it for `setvalued predict` or Python.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "scores", type=Path, metavar="SCORES", help="scores of rows that the network was not trained on"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the JSON file to write")
    parser.add_argument(
        "--temperature", type=temperature, default=1.0, metavar="T", help="a number, or fit (default: 1)"
    )
    parser.add_argument(
        "--scaling", choices=["vector"], help="fit a temperature, and then a weight and a bias for each class"
    )
    parser.add_argument("--seed", type=int, default=0, help="seeds APS, RAPS and the scaling's rows (default: 0)")
    add_rule_arguments(parser)
    add_score_arguments(parser, labels=True)
    parser.set_defaults(run=run)


def temperature(text: str) -> float | Literal["fit"]:
    try:
        return "fit" if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or the word fit, not {text!r}") from None


def run(args: argparse.Namespace) -> None:
    reading, keywords = reading_options(args), given_keywords(args)
    if args.scaling and args.temperature not in (1, "fit"):
        raise ValueError(f"--scaling {args.scaling} fits its own temperature; leave out --temperature.")
    for column, keyword in (("stratum_column", "per_stratum"), ("group_column", "unit")):
        if getattr(args, column) is not None and keyword not in keywords:
            raise ValueError(
                f"{flag_for(column)} has no effect without {flag_for(keyword)}; add that, or leave it out."
            )
    refuse_overwriting(args.output, [args.scores, *reading.paths])
    if args.output.is_file() and args.output.suffix.lower() != ".json":
        raise ValueError(f"{args.output} exists, and would be lost; give an --output that ends in .json.")

    from setvalued_torch.cli.file_fit import describe_fit, fit_calibration
    from setvalued_torch.files.score_file import read_scores

    file = read_scores(args.scores, reading)
    model = fit_calibration(file, args.rule, keywords, args.scaling or args.temperature, args.seed)
    model.save_calibration(args.output)
    rows, classes = file.scores.shape
    found = [*describe_fit(model), *([f"{args.scaling} scaling"] if args.scaling else [])]
    print(", ".join([f"{args.output}: {args.rule} on {rows:,} rows of {classes:,} classes", *found]))
