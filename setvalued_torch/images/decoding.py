"""From an image file's bytes to the pixels that a network takes."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor


@dataclass(frozen=True)
class Preprocessing:
    """A network's own preprocessing, in two halves.

    Workers `crop` to bytes, a quarter of the size of floats, and the device `normalize`s whole batches.
    Together they give the same bits as the usual one-step transform.
    """

    crop: Callable[[Image.Image], Tensor]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    description: str

    def normalize(self, pixels: Tensor) -> Tensor:
        mean, std = torch.tensor([self.mean, self.std], device=pixels.device)[:, :, None, None]
        return pixels.to(torch.float32, memory_format=torch.channels_last).div_(255).sub_(mean).div_(std)

    def __str__(self) -> str:
        return f"{self.description}, mean {self.mean}, std {self.std}"


def decode(content: bytes) -> Image.Image:
    """An RGB image, whatever the format. EXIF rotation is ignored, as in the published accuracies."""
    with warnings.catch_warnings():
        # Pillow warns of broken EXIF and of transparency, and neither is used.
        warnings.simplefilter("ignore", UserWarning)
        image: Image.Image = Image.open(io.BytesIO(content))
        if image.mode.startswith("I"):  # Pillow would clip 16-bit grey to white rather than scale it.
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        return image.convert("RGB")
