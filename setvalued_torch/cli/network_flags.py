"""The flags that choose a network and say how it runs, for every command that takes images."""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from setvalued_torch.images.settings import INTERPOLATIONS, PRECISIONS, NetworkSettings

# These describe one set of weights, and mean nothing for another model.
_OF_THE_WEIGHTS = ("weights", "ema", "checkpoint_key", "transform_input")


def add_network_arguments(parser: argparse.ArgumentParser) -> None:
    yes_or_no = argparse.BooleanOptionalAction
    add = parser.add_argument_group("network").add_argument
    add("--model", metavar="NAME", help="a torchvision classifier, or timm/NAME (default: resnet152)")
    add(
        "--weights",
        metavar="NAME_OR_FILE",
        help="published weights, or a checkpoint (default for torchvision: IMAGENET1K_V1)",
    )
    add("--classes", type=Path, metavar="FILE", help="the network's classes in order, or those of them to keep")
    add("--ema", action=yes_or_no, help="take the checkpoint's averaged weights")
    add("--checkpoint-key", metavar="KEY", help="which network, if the checkpoint holds several")
    add("--transform-input", action=yes_or_no, help="as GoogLeNet or Inception was built (default: with it)")
    add("--device", help="cpu, cuda, cuda:1, mps... (default: the best there is)")
    add("--precision", choices=PRECISIONS, help="default: float32")
    add("--batch-size", type=int, metavar="N", help="default: 8 on a CPU, otherwise 64")
    add("--workers", type=int, metavar="N", help="processes that decode images")

    add = parser.add_argument_group("preprocessing (default: that of the published weights)").add_argument
    add("--image-size", type=int, metavar="N", help="the side of the square that the network takes")
    add("--resize", type=int, metavar="N", help="the shorter side's length before that square is cut out")
    add("--squash", action="store_true", default=None, help="resize the whole image to the square instead")
    add("--interpolation", choices=INTERPOLATIONS, help="how to resize")
    add("--mean", type=numbers, nargs="+", action=_Joined, metavar="M", help="one or three, for pixels from 0 to 1")
    add("--std", type=numbers, nargs="+", action=_Joined, metavar="S", help="the deviation, in the same way")
    add("--upright", action=yes_or_no, help="turn photos as their EXIF says (default: all but ImageNet's files)")


def numbers(text: str) -> list[float]:
    """As typed, or as pasted from a training script: `[0.5, 0.5, 0.5]`."""
    return [float(word) for word in text.strip("[]()").replace(",", " ").split()]


class _Joined(argparse.Action):
    def __call__(self, _: object, namespace: argparse.Namespace, values: Any, option: object = None) -> None:
        setattr(namespace, self.dest, tuple(number for part in values for number in part))


def network_settings(args: argparse.Namespace, base: NetworkSettings | None = None) -> NetworkSettings:
    """`base`, or the defaults, with the flags that were given on top."""
    base = base or NetworkSettings()
    dropped: dict[str, Any] = {}
    if args.model not in (None, base.model):
        dropped |= dict.fromkeys(_OF_THE_WEIGHTS)
    if args.resize or args.squash:
        dropped |= {"resize": None, "squash": None}
    flags = {field.name: getattr(args, field.name) for field in fields(NetworkSettings)}
    return replace(base, **dropped | {name: value for name, value in flags.items() if value is not None})
