"""`setvalued demo`: see every formulation at work, with nothing to download."""

import argparse


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "demo",
        help="train a small network on digits, and show every rule at work",
        description="Train a small network on scikit-learn's digits, calibrate every rule, and measure each.",
    )
    parser.set_defaults(run=run)


def run(_: argparse.Namespace) -> None:
    from setvalued_torch.cli.digits_demo import demo_lines

    for line in demo_lines():
        print(line)
