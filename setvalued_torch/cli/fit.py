"""`setvalued fit`: fit a rule to a score file, and save the calibration."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from setvalued_torch.cli.score_flags import add_score_arguments, reading_options
from setvalued_torch.files.outputs import refuse_overwriting
from setvalued_torch.study.rule_flags import RULE_CLASSES, library_messages, make_rule

if TYPE_CHECKING:
    from setvalued_torch import SetValuedClassifier

_RULES_HELP = """\
rules, and the flags that each takes:
  top-k            --k
  penalized        --cost
  pointwise-error  --error [--offset]
  average-size     --size [--min-size] [--max-size | --max-pointwise-error]
  average-error    --error [--guarantee] [--delta] [--per-class]
                   [--min-size] [--max-size | --max-pointwise-error]
  f-beta           [--beta]
  aps              --error [--guarantee] [--delta] [--per-class]
                   [--min-size] [--deterministic]
  raps             as aps, and [--penalty] [--k-reg]
"""


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "fit",
        help="fit a rule to a score file, and save the calibration",
        usage="%(prog)s SCORES --rule RULE [flags] -o FILE",
        description="Fit a rule to held-out scores, and save it for `setvalued predict` or Python.",
        epilog=_RULES_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "scores", type=Path, metavar="SCORES", help="scores of rows that the network was not trained on"
    )
    parser.add_argument("--rule", choices=RULE_CLASSES, required=True, metavar="RULE", help="one of the rules below")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the JSON file to write")
    parser.add_argument(
        "--temperature", type=temperature, default=1.0, metavar="T", help="a number, or fit (default: 1)"
    )
    parser.add_argument("--seed", type=int, default=0, help="seeds APS, RAPS and the temperature's rows (default: 0)")
    add_score_arguments(parser, labels=True)
    parser.set_defaults(run=run, rule_parameters=_add_rule_arguments(parser))


def _add_rule_arguments(parser: argparse.ArgumentParser) -> list[str]:
    """Add a flag for each parameter of the rules, and return the parameters' names."""
    add = parser.add_argument_group("the rule's flags").add_argument
    flags = [
        add("--error", type=float, help="the bound on the error, such as 0.05"),
        add("--size", type=float, help="the bound on the mean number of labels"),
        add("--k", type=int, help="the number of labels in every set"),
        add("--cost", type=float, help="the least probability of a label in a set"),
        add("--beta", type=float, help="more buys coverage with size (default: 1)"),
        add("--offset", type=float, help="taken off --error, to allow for wrong probabilities"),
        add("--guarantee", choices=("marginal", "pac", "plugin"), help="default: marginal"),
        add("--delta", type=float, help="the chance that a pac guarantee fails (default: 0.05)"),
        add("--per-class", action="store_true", default=None, help="keep the bound in each class"),
        add("--min-size", type=int, metavar="K", help="the fewest labels in any set (default: 0)"),
        add("--max-size", type=int, metavar="K", help="the most labels in any set"),
        add("--max-pointwise-error", type=float, metavar="ERROR", help="the most probability that a set leaves out"),
        add("--deterministic", dest="randomized", action="store_false", default=None, help="no noise; larger sets"),
        add("--penalty", type=float, help="added to the score for each rank past --k-reg (default: tuned)"),
        add("--k-reg", type=int, metavar="K", help="the ranks that are free of penalty (default: tuned)"),
    ]
    return [flag.dest for flag in flags]


def temperature(text: str) -> float | Literal["fit"]:
    try:
        return "fit" if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or the word fit, not {text!r}") from None


def run(args: argparse.Namespace) -> None:
    reading = reading_options(args)
    refuse_overwriting(args.output, [args.scores, *reading.paths])
    if args.output.is_file() and args.output.suffix.lower() != ".json":
        raise ValueError(f"{args.output} exists, and would be lost; give an --output that ends in .json.")

    from setvalued_torch.cli.calibration import fit_calibration
    from setvalued_torch.files.score_file import read_scores

    file = read_scores(args.scores, reading)
    given = {name: getattr(args, name) for name in args.rule_parameters if getattr(args, name) is not None}
    with library_messages() as messages:
        rule = make_rule(args.rule, given, args.seed, file.from_logits)
        model = fit_calibration(file, rule, args.temperature, args.seed)
    for message in messages:
        warnings.warn(message, stacklevel=1)
    model.save_calibration(args.output)
    print(
        f"{args.output}: {args.rule} on {len(file.scores):,} rows of {file.scores.shape[1]:,} classes{_fitted(model)}"
    )


def _fitted(model: "SetValuedClassifier") -> str:
    rule = model.rule
    numbers = {
        "threshold": rule.threshold,
        "penalty": getattr(rule, "penalty", None),
        "k-reg": getattr(rule, "k_reg", None),
        "temperature": None if model.temperature == 1 else model.temperature,
    }
    text = "".join(f", {name} {value:.6g}" for name, value in numbers.items() if isinstance(value, int | float))
    return ", a threshold for each" * getattr(rule, "per_class", False) + text
