"""What a user may choose about the network and how it runs. Imports nothing heavy."""

import math
from dataclasses import dataclass
from pathlib import Path

from setvalued_torch.inputs.limits import NETWORK_SIDE

PRECISIONS = ("float32", "bfloat16", "float16")
INTERPOLATIONS = ("bilinear", "bicubic", "nearest", "lanczos")


@dataclass(frozen=True)
class NetworkSettings:
    """The network's settings. None leaves the choice to the weights, or to the device.

    Attributes:
        model: A torchvision classifier, or `timm/` and a timm one.
        weights: The name of published weights, or a checkpoint file. For torchvision the default is
            `IMAGENET1K_V1`, as in the paper.
        classes: A file that names all the network's outputs in order, or those of them to keep.
        precision: Anything but float32 runs the network under autocast.
        workers: The number of processes that decode images.
        ema: Whether to take a checkpoint's averaged weights.
        checkpoint_key: Which network to take from a checkpoint that holds several.
        transform_input: Whether GoogLeNet or Inception rescales its input, as the published weights need.
        image_size: The side of the square that the network takes.
        resize: The length that an image's shorter side gets before that square is cut out.
        squash: Whether to resize the whole image to the square instead.
        mean: What is subtracted from pixels that run from 0 to 1: one number, or one for each colour.
        std: What they are then divided by.
        upright: Whether to turn photos as their EXIF orientation says. By default, all but ImageNet's files.
    """

    model: str = "resnet152"
    weights: str | None = None
    classes: Path | None = None
    device: str | None = None
    precision: str = "float32"
    batch_size: int | None = None
    workers: int | None = None
    ema: bool | None = None
    checkpoint_key: str | None = None
    transform_input: bool | None = None
    image_size: int | None = None
    resize: int | None = None
    squash: bool | None = None
    interpolation: str | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    upright: bool | None = None

    def __post_init__(self) -> None:
        if self.precision not in PRECISIONS:
            raise ValueError(f"precision must be one of {', '.join(PRECISIONS)}, not {self.precision!r}.")
        if self.batch_size is not None and self.batch_size < 1:
            raise ValueError(f"the batch size must be at least 1, not {self.batch_size}.")
        if self.workers is not None and self.workers < 0:
            raise ValueError(f"the number of workers must be 0 or more, not {self.workers}.")
        if self.interpolation not in (None, *INTERPOLATIONS):
            raise ValueError(f"interpolation must be one of {', '.join(INTERPOLATIONS)}, not {self.interpolation!r}.")
        for flag, length in (("--image-size", self.image_size), ("--resize", self.resize)):
            if length is not None and not 1 <= length <= NETWORK_SIDE:
                raise ValueError(f"{flag} must be from 1 to the limit of {NETWORK_SIDE:,} pixels, not {length}.")
        if self.resize and self.squash:
            raise ValueError("--resize comes before a crop, and --squash crops nothing; give only one.")
        _check_colours("--mean", self.mean, above=-math.inf)
        _check_colours("--std", self.std, above=0)


def _check_colours(flag: str, values: tuple[float, ...] | None, above: float) -> None:
    if values is not None and not (len(values) in (1, 3) and all(above < value <= 1 for value in values)):
        raise ValueError(
            f"{flag} must be one number or three, {'above 0 and ' * (above == 0)}at most 1, not "
            f"{' '.join(map(str, values))}. Pixels run from 0 to 1: divide numbers meant for bytes by 255."
        )


def names_a_file(weights: str) -> bool:
    """Whether `weights` is a path, as opposed to a name such as IMAGENET1K_V1 or a1_in1k."""
    return not weights.replace("_", "").replace("-", "").isalnum()
