"""The flags that choose a rule. They and their help come from the table in `rules/combinations.py`."""

import argparse
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from setvalued_torch.rules.combinations import KEYWORDS, REQUIRED
from setvalued_torch.study.rule_flags import RULE_CLASSES, flag_for, parameters_of

_SHARED = ("seed",)  # The command takes it for every rule.


def add_rule_arguments(parser: argparse.ArgumentParser) -> None:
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


def add_stratum_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--stratum", metavar="NAME", help="the stratum of all rows, after a fit with --per-stratum")


def given_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of the rule that `--rule` names, from the flags that were given."""
    own = _flagged(args.rule)
    given = {name: getattr(args, name) for name in _defaults() if name in args}
    if foreign := [name for name in given if name not in own]:
        flags = ", ".join(map(flag_for, own))
        raise ValueError(f"--rule {args.rule} does not take {flag_for(foreign[0])}; its flags are {flags}.")
    if missing := [name for name, default in own.items() if default is REQUIRED and name not in given]:
        raise ValueError(f"--rule {args.rule} needs {flag_for(missing[0])}.")
    if "delta" in given and "guarantee" in own and given.get("guarantee") != "pac":
        raise ValueError("--delta has no effect without --guarantee pac; add that, or leave it out.")
    return given | {name: getattr(args, name) for name in _SHARED if name in parameters_of(args.rule)}


def _flagged(rule: str) -> dict[str, Any]:
    return {name: default for name, default in parameters_of(rule).items() if name not in _SHARED}


def _defaults() -> dict[str, Any]:
    defaults = {name: default for rule in RULE_CLASSES for name, default in _flagged(rule).items()}
    return {name: defaults[name] for name in KEYWORDS if name in defaults}


def _usages() -> Iterator[str]:
    indent = max(map(len, RULE_CLASSES)) + 4
    for rule in RULE_CLASSES:
        flags = (
            flag_for(name) if value is REQUIRED else f"[{flag_for(name)}]" for name, value in _flagged(rule).items()
        )
        start = f"  {rule}".ljust(indent)
        yield textwrap.fill(
            " ".join(flags), 79, initial_indent=start, subsequent_indent=" " * indent, break_on_hyphens=False
        )
