"""`setvalued fit`: fit a rule to a score file, and save the calibration.

The rules, their flags and the flags' help all come from the table in `rules/combinations.py`.
"""

import argparse
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from setvalued_torch.cli.shared_flags import (
    add_multilabel_argument,
    add_score_arguments,
    add_weight_argument,
    reading_options,
)
from setvalued_torch.files.outputs import refuse_overwriting
from setvalued_torch.inputs.atomic import destination
from setvalued_torch.rules.combinations import KEYWORDS, REQUIRED, RULES, refuse_conflicts, refuse_multilabel
from setvalued_torch.study.rule_flags import RULE_CLASSES, flag_defaults, flag_for

_COMMAND_KEYWORDS = ("seed",)  # `fit` has this flag whatever the rule, and passes it on to a rule that takes it.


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
    parser.add_argument(
        "--like", type=Path, metavar="FILE", help="weight the classes by how common they seem to be in these new scores"
    )
    add_weight_argument(parser)
    add_multilabel_argument(parser)
    _add_rule_arguments(parser)
    add_score_arguments(parser, labels=True)
    parser.set_defaults(run=run)


def temperature(text: str) -> float | Literal["fit"]:
    try:
        return "fit" if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or the word fit, not {text!r}") from None


def run(args: argparse.Namespace) -> None:
    reading, keywords = reading_options(args), _given_keywords(args)
    if args.multilabel:
        refuse_multilabel(RULE_CLASSES[args.rule])
    reading = replace(reading, multilabel=args.multilabel or args.rule == "false-discovery")
    if args.like:
        if "class_weight" not in RULES[RULE_CLASSES[args.rule]].keywords:
            raise ValueError("--like is for a bound on the mean error; take --rule average-error, aps or raps.")
        refuse_conflicts(class_weight=True, multilabel=reading.multilabel, **keywords)
        if args.weight_column:
            raise ValueError("--like estimates its weights from rows that count equally; leave out --weight-column.")
    if args.scaling and args.temperature not in (1, "fit"):
        raise ValueError(f"--scaling {args.scaling} fits its own temperature; leave out --temperature.")
    for column, keyword in (("stratum_column", "per_stratum"), ("group_column", "unit")):
        if getattr(args, column) is not None and keyword not in keywords:
            raise ValueError(
                f"{flag_for(column)} has no effect without {flag_for(keyword)}; add that, or leave it out."
            )
    refuse_overwriting(args.output, [args.scores, args.like, *reading.paths])
    if destination(args.output).is_file() and args.output.suffix.lower() != ".json":
        raise ValueError(f"{args.output} exists, and would be lost; give an --output that ends in .json.")

    from setvalued_torch.cli.fit_report import print_outcomes
    from setvalued_torch.cli.fit_to_scores import describe_fit, fit_calibration, labels_of_fit
    from setvalued_torch.cli.new_mix import print_shift, shift_towards
    from setvalued_torch.files.score_file import read_scores
    from setvalued_torch.inputs.labels import IGNORE_INDEX

    file = read_scores(args.scores, replace(reading, reports_all=True))
    shift = args.like and shift_towards(args.like, file, reading)
    keywords |= {"class_weight": shift.class_weight} if shift else {}
    model, file = fit_calibration(file, args.rule, keywords, args.scaling or args.temperature, args.seed)
    model.save_calibration(args.output)
    (rows, classes), labels = file.scores.shape, labels_of_fit(file, model.rule, args.scaling or args.temperature)
    rows -= 0 if labels is None else int((labels == IGNORE_INDEX).reshape(rows, -1).all(1).sum())
    found = [*describe_fit(model), *([f"{args.scaling} scaling"] if args.scaling else [])]
    print(", ".join([f"{args.output}: {args.rule} on {rows:,} rows of {classes:,} classes", *found]))
    print_outcomes(model, file, labels)
    if shift:
        print_shift(shift, args.like, file.class_names)


def _add_rule_arguments(parser: argparse.ArgumentParser) -> None:
    """A flag that is not given is left out of the namespace, so that the rule's own default holds."""
    parser.add_argument("--rule", choices=RULE_CLASSES, required=True, metavar="RULE", help="one of the rules below")
    parser.epilog = "\n".join(["rules, and the flags that each takes:", *_usages()])
    add = parser.add_argument_group("the rule's flags", argument_default=argparse.SUPPRESS).add_argument
    for name, default in _defaults().items():
        keyword, flag = KEYWORDS[name], flag_for(name)
        help = str(keyword.help).replace("%", "%%")
        if name == "class_counts":
            add(flag, type=Path, nargs="?", metavar="FILE", help=f"{help} (default: those in the score file)")
        elif name == "per_stratum":
            add(flag, type=int, nargs="?", metavar="S", help=f"{help} (default: as many as the score file has)")
        elif keyword.kind is bool and default:
            add(flag, dest=name, action="store_false", help=f"turn off the default ({help})")
        elif keyword.kind is bool:
            add(flag, action="store_true", help=help)
        else:
            help += "" if default in (None, REQUIRED) else f" (default: {str(default).removesuffix('.0')})"
            metavar = {int: "N", float: "X"}.get(keyword.kind)
            add(flag, type=keyword.kind, choices=keyword.choices or None, metavar=metavar, help=help)


def _given_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of the rule that `--rule` names, from the flags that were given."""
    own = _flags_of_rule(args.rule)
    given = {name: getattr(args, name) for name in _defaults() if name in args}
    if foreign := [name for name in given if name not in own]:
        flags = ", ".join(map(flag_for, own))
        raise ValueError(f"--rule {args.rule} does not take {flag_for(foreign[0])}; its flags are {flags}.")
    if missing := [name for name, default in own.items() if default is REQUIRED and name not in given]:
        raise ValueError(f"--rule {args.rule} needs {flag_for(missing[0])}.")
    if "delta" in given and "guarantee" in own and given.get("guarantee") != "pac":
        raise ValueError("--delta has no effect without --guarantee pac; add that, or leave it out.")
    return given | {name: getattr(args, name) for name in _COMMAND_KEYWORDS if name in flag_defaults(args.rule)}


def _flags_of_rule(rule: str) -> dict[str, Any]:
    return {name: default for name, default in flag_defaults(rule).items() if name not in _COMMAND_KEYWORDS}


def _defaults() -> dict[str, Any]:
    defaults = {name: default for rule in RULE_CLASSES for name, default in _flags_of_rule(rule).items()}
    return {name: defaults[name] for name in KEYWORDS if name in defaults}


def _usages() -> Iterator[str]:
    indent = max(map(len, RULE_CLASSES)) + 4
    for rule in RULE_CLASSES:
        flags = (
            flag_for(name) if value is REQUIRED else f"[{flag_for(name)}]"
            for name, value in _flags_of_rule(rule).items()
        )
        start = f"  {rule}".ljust(indent)
        yield textwrap.fill(
            " ".join(flags), 79, initial_indent=start, subsequent_indent=" " * indent, break_on_hyphens=False
        )
