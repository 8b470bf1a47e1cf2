"""From a picture to the pixels that a network takes. Its description is stored in files, and can be read back."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from PIL import Image
from torch import Tensor
from torchvision import transforms

from setvalued_torch.errors import require_extra
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.inputs.limits import IMAGE_PIXELS, NETWORK_SIDE, LimitError

_DESCRIPTION = re.compile(
    r"(?P<interpolation>\w+) resize(?:"
    r" to (?P<resize>\d+), center crop to (?P<side>\d+)(?: by (?P<across>\d+))?"
    r"|(?:, (?P<mode>\w+) crop of (?P<share>[\d.]+)| of the whole image) to \(3, (?P<height>\d+), (?P<width>\d+)\)"
    r"), mean \((?P<mean>[^)]*)\), std \((?P<std>[^)]*)\)"
)


@dataclass(frozen=True)
class Preprocessing:
    """A network's own preprocessing, in two halves.

    Workers `crop` to bytes, a quarter of the size of floats, and the device `normalize`s whole batches.
    Together they give the same bits as the usual one-step transform.

    Attributes:
        size: The height and width that the network takes.
        resize: For a crop as in torchvision: the length that the shorter side gets before the center crop.
        timm_crop: For a crop as in timm: its crop mode, and the share of the side to keep. If both this and `resize`
            are None, the whole image is resized.
    """

    interpolation: str
    size: tuple[int, int]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    resize: int | None = None
    timm_crop: tuple[str, float] | None = None

    def __post_init__(self) -> None:
        transforms.InterpolationMode(self.interpolation)
        share = self.timm_crop[1] if self.timm_crop else 1
        if not (min(self.size) > 0 and max(self.size) <= NETWORK_SIDE and 0.1 <= share <= 10):
            raise ValueError(f"{self} is past the limit of {NETWORK_SIDE:,} pixels a side; give --image-size.")
        if self.resize is not None and not self.size[0] <= self.resize <= 2 * NETWORK_SIDE:
            raise ValueError(f"a crop of {self.size[0]} does not suit --resize {self.resize}; give --image-size too.")
        are_usable = all(abs(mean) <= 255 for mean in self.mean) and all(1e-6 < std <= 255 for std in self.std)
        if not (len(self.mean) == len(self.std) == 3 and are_usable):
            raise ValueError(f"{self} does not suit images of three colours; give --mean and --std.")

    @classmethod
    def described_by(cls, description: object, source: object) -> Self:
        """The inverse of `str`, for a description stored in `source`."""
        unknown = ValueError(
            f"{source} records the preprocessing {str(description)[:200]!r}, which this release cannot apply to "
            "images; fit again on a file from `setvalued logits`."
        )
        if not (match := _DESCRIPTION.fullmatch(str(description))):
            raise unknown
        try:
            return cls(
                match["interpolation"],
                (int(match["side"] or match["height"]), int(match["across"] or match["side"] or match["width"])),
                tuple(map(float, match["mean"].split(","))),
                tuple(map(float, match["std"].split(","))),
                int(match["resize"]) if match["resize"] else None,
                (match["mode"], float(match["share"])) if match["mode"] else None,
            )
        except ValueError:
            raise unknown from None

    def __str__(self) -> str:
        if self.resize is not None:
            steps = f" to {self.resize}, center crop to {self.size[0]}"
            steps += f" by {self.size[1]}" if self.size[1] != self.size[0] else ""
        elif self.timm_crop:
            steps = f", {self.timm_crop[0]} crop of {self.timm_crop[1]} to {(3, *self.size)}"
        else:
            steps = f" of the whole image to {(3, *self.size)}"
        return f"{self.interpolation} resize{steps}, mean {self.mean}, std {self.std}"

    def adjusted(self, settings: NetworkSettings) -> Self:
        """A copy with the user's settings applied. At another size, the crop keeps the same share of the image."""
        size, resize, timm_crop = self.size, self.resize, self.timm_crop
        if side := settings.image_size:
            size, resize = (side, side), resize and round(resize * side / size[0])
        if settings.resize or settings.squash:
            resize, timm_crop = settings.resize, None
        return replace(
            self,
            interpolation=settings.interpolation or self.interpolation,
            size=size,
            mean=_for_each_colour(settings.mean or self.mean),
            std=_for_each_colour(settings.std or self.std),
            resize=resize,
            timm_crop=timm_crop,
        )

    def crop(self, picture: Image.Image, source: object = "The image") -> Tensor:
        shorter = self.resize or 0
        if self.timm_crop and self.timm_crop[0] not in ("squash", "border"):
            shorter = int(max(self.size) / self.timm_crop[1])
        if (n_pixels := shorter**2 * max(picture.size) // min(picture.size)) > IMAGE_PIXELS:
            fault = f"{source} is so thin that the resize gives it {n_pixels:,} pixels"
            raise LimitError.past(fault, f"{IMAGE_PIXELS:,}", "crop or remove it")
        return self._steps(picture)

    @cached_property
    def _steps(self) -> Callable[[Image.Image], Tensor]:
        if self.timm_crop:
            require_extra("timm", "A timm model's preprocessing")
            from timm.data import create_transform

            mode, share = self.timm_crop
            return create_transform(
                (3, *self.size),
                interpolation=self.interpolation,
                mean=self.mean,  # the colour of a border
                crop_pct=share,
                crop_mode=mode,
                normalize=False,
            )
        resize = transforms.Resize(self.resize or self.size, transforms.InterpolationMode(self.interpolation))
        return transforms.Compose([resize, transforms.CenterCrop(self.size), transforms.PILToTensor()])

    def normalize(self, pixels: Tensor) -> Tensor:
        mean, std = torch.tensor([self.mean, self.std], dtype=torch.float32, device=pixels.device)[:, :, None, None]
        return pixels.to(torch.float32, memory_format=torch.channels_last).div_(255).sub_(mean).div_(std)


def _for_each_colour(values: tuple[float, ...]) -> tuple[float, ...]:
    return values * 3 if len(values) == 1 else values
