"""The flags that choose a network and say how it runs, for every command that takes images."""

import argparse
from dataclasses import fields, replace
from pathlib import Path

from setvalued_torch.images.settings import PRECISIONS, NetworkSettings


def add_network_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("network")
    group.add_argument("--model", metavar="NAME", help="a torchvision classifier, or timm/NAME (default: resnet152)")
    group.add_argument(
        "--weights",
        metavar="NAME_OR_FILE",
        help="published weights, or a checkpoint (default for torchvision: IMAGENET1K_V1)",
    )
    group.add_argument("--classes", type=Path, metavar="FILE", help="the network's classes in order, one to a line")
    group.add_argument("--device", help="cpu, cuda, cuda:1, mps... (default: the best there is)")
    group.add_argument("--precision", choices=PRECISIONS, help="default: float32")
    group.add_argument("--batch-size", type=int, metavar="N", help="default: 8 on a CPU, otherwise 64")
    group.add_argument("--workers", type=int, metavar="N", help="processes that decode images")


def network_settings(args: argparse.Namespace, base: NetworkSettings | None = None) -> NetworkSettings:
    """`base`, or the defaults, with the flags that were given on top."""
    base = base or NetworkSettings()
    if args.model not in (None, base.model):  # Weights belong to the model they were written beside.
        base = replace(base, weights=None)
    flags = {field.name: getattr(args, field.name) for field in fields(NetworkSettings)}
    return replace(base, **{name: value for name, value in flags.items() if value is not None})
