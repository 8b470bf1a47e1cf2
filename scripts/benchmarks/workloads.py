"""Logits of the shapes that people have."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import setvalued_torch as sv

VOCABULARY = 50_257


class Rows(NamedTuple):
    logits: Tensor
    labels: Tensor
    dim: int = -1

    def to(self, device: torch.device) -> "Rows":
        return Rows(self.logits.to(device), self.labels.to(device), self.dim)

    def first(self, count: int) -> "Rows":
        return Rows(self.logits[:count], self.labels[:count], self.dim)

    @property
    def size(self) -> str:
        return " × ".join(f"{length:,}" for length in self.logits.shape)


def generated(rows: int, classes: int, spread: float = 1.0, lead: float = 9.0, seed: int = 0) -> Rows:
    """Noise, plus a lead of about `lead` for a favourite and less for some rivals. Labels follow the softmax."""
    generator = torch.Generator().manual_seed(seed)
    logits = torch.randn(rows, classes, generator=generator).mul_(spread)
    leads = (1 + 0.25 * torch.randn(rows, 4, generator=generator)) * torch.tensor([1, 0.6, 0.45, 0.3]) * lead
    logits.scatter_add_(1, torch.randint(classes, (rows, 4), generator=generator), leads)
    draws = [
        block.softmax(-1).cumsum(-1) < torch.rand(len(block), 1, generator=generator) for block in logits.split(256)
    ]
    return Rows(logits, torch.cat([below.sum(-1) for below in draws]).clamp(max=classes - 1))


def imagenet_like(rows: int, file: Path | None) -> Rows:
    """Real logits divided by their temperature, tiled, with a little noise; or else generated ones."""
    if file is None:
        return generated(rows, 1000)
    with np.load(file) as arrays:
        logits, labels = torch.from_numpy(arrays["logits"]), torch.from_numpy(arrays["labels"]).long()
    tiles = torch.arange(rows) % len(labels)
    noise = torch.randn(rows, logits.shape[1], generator=torch.Generator().manual_seed(0)).mul_(0.05)
    return Rows(noise.add_(sv.TemperatureScaling().fit(logits, labels)(logits)[tiles]), labels[tiles])


def tokens(rows: int, seed: int = 0) -> Rows:
    return generated(rows, VOCABULARY, spread=3.0, lead=14.0, seed=seed)


def other_shapes(main: Rows) -> Iterator[tuple[str, Rows]]:
    """Made one at a time. The sizes are for 50,000 main rows, and shrink with them."""
    rows, device = len(main.labels), main.logits.device
    yield "ImageNet", main
    yield "bfloat16", main._replace(logits=main.logits.bfloat16())
    yield "flat", generated(rows, 1000, lead=0).to(device)
    yield "few classes", generated(20 * rows, 10, lead=5).to(device)
    yield "tokens", tokens(rows * 2048 // 50_000).to(device)
    yield "pixels", pixels(16, round(256 * (rows / 50_000) ** 0.5)).to(device)


def small_shapes(main: Rows) -> Iterator[tuple[Rows, Rows]]:
    """What one request or one batch brings, each with rows to fit on."""
    device = main.logits.device
    for calibration, counts in ((main, (1, 32, 256, 2048)), (generated(256, 10, lead=5), (1, 256)), (tokens(32), (1,))):
        yield from ((calibration.first(count).to(device), calibration.to(device)) for count in counts)
    yield (image := pixels(1, 128).to(device)), image


def shapes_that_strain_a_gpu(main: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Many rows, where the searches may be bound by arithmetic; and a few wide ones, which leave most of it idle."""
    yield main, main
    decoded = tokens(32).to(main.logits.device)
    yield from ((decoded.first(count), decoded) for count in (1, 4, 32))


def pixels(images: int, side: int) -> Rows:
    logits, labels, _ = generated(images * side * side, 21, lead=6)
    return Rows(logits.view(images, side, side, 21).movedim(-1, 1).contiguous(), labels.view(images, side, side), 1)
