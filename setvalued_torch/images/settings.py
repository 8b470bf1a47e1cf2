"""What a user may choose about the network and how it runs. Imports nothing heavy."""

from dataclasses import dataclass
from pathlib import Path

PRECISIONS = ("float32", "bfloat16", "float16")


@dataclass(frozen=True)
class NetworkSettings:
    """The network's settings.

    Attributes:
        model: A torchvision classifier, or `timm/` and a timm one.
        weights: The name of published weights, or a checkpoint file. For torchvision the default is
            `IMAGENET1K_V1`, as in the paper.
        classes: A text file that names the network's outputs, one to a line.
        device: By default CUDA, else MPS, else the CPU.
        precision: Anything but float32 runs the network under autocast.
        batch_size: By default, one that suits the device.
        workers: The number of processes that decode images. By default, one that suits the device.
    """

    model: str = "resnet152"
    weights: str | None = None
    classes: Path | None = None
    device: str | None = None
    precision: str = "float32"
    batch_size: int | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.precision not in PRECISIONS:
            raise ValueError(f"precision must be one of {', '.join(PRECISIONS)}, not {self.precision!r}.")
        if self.batch_size is not None and self.batch_size < 1:
            raise ValueError(f"the batch size must be at least 1, not {self.batch_size}.")
        if self.workers is not None and self.workers < 0:
            raise ValueError(f"the number of workers must be 0 or more, not {self.workers}.")


def names_a_file(weights: str) -> bool:
    """Whether `weights` is a path, as opposed to a name such as IMAGENET1K_V1 or a1_in1k."""
    return not weights.replace("_", "").replace("-", "").isalnum()
