"""The package's signatures and flags as JSON values, to be compared with those of a release."""

import argparse
import inspect

from setvalued_torch.cli.main import build_parser


def parameters_of(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]


def flags_by_command():
    """Each flag under all of its spellings, and each positional argument under its place."""
    (commands,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        found[command] = {
            spelling: {
                "nargs": action.nargs,
                "required": action.required,
                "default": str(action.default),
                "choices": action.choices and list(action.choices),
            }
            for action in parser._actions
            for spelling in action.option_strings or [f"argument {positional.index(action) + 1}"]
        }
    return found
