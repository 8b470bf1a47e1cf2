"""The image pipeline beside a plain DataLoader loop, and the wrapper's share of inference time."""

import copy
import io
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchvision import models

import setvalued_torch as sv
from benchmarks.measure import clock, median_seconds, table_head, table_row
from setvalued_torch.files.logits_file import DatasetRows
from setvalued_torch.images.folders import list_images
from setvalued_torch.images.inference import Runner
from setvalued_torch.images.loading import load_network
from setvalued_torch.images.network import Network
from setvalued_torch.images.resume import write_resumably
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.inputs.class_names import index_strings

ROUNDS = 3
WRAPPER_CALLS = 7
USUAL_BATCH_SIZE = 64
USUAL_WORKERS = 2
# Channels-last convolutions add in another order, and a plain loop on CUDA rounds to TF32.
TOLERANCE = {"cpu": 1e-3, "accelerator": 5e-2}

Transform = Callable[[Image.Image], Tensor]


def run(images: Path, model: str, device: torch.device, limit: int) -> list[str]:
    """Two Markdown tables, measured on the first `limit` images of a folder."""
    files = list_images(images)[:limit]
    settings = NetworkSettings(model=model, device=str(device))
    network = load_network(settings)
    plain = partial(_plain_loop, copy.deepcopy(network.module).to(device), device)
    dataset = _Images([images / file for file in files], _usual_transform(network))
    runner = Runner(network, settings)

    loops = [(USUAL_BATCH_SIZE, USUAL_WORKERS), (runner.batch_size, runner.workers)]
    jobs: dict[str, Callable[[], Tensor]] = {
        f"plain `DataLoader` loop, batches of {size}, {workers} worker(s)": partial(plain, dataset, size, workers)
        for size, workers in loops
    }
    ours = f"`setvalued logits`, batches of {runner.batch_size}, {runner.workers} worker(s)"
    jobs[ours] = partial(_our_pipeline, runner, images, files)

    logits, difference = _agreed_logits(jobs, TOLERANCE["cpu" if device.type == "cpu" else "accelerator"])
    seconds = dict(zip(jobs, median_seconds(list(jobs.values()), device, ROUNDS), strict=True))
    inputs = torch.stack([dataset[index] for index in range(min(runner.batch_size, len(files)))])
    return [
        f"`{model}` on {len(files):,} images, median of {ROUNDS} interleaved rounds. Ours includes hashing the images "
        f"and writing the file. The logits differ by at most {difference:.0e}.",
        "",
        *table_head("from files to logits", "images per second", "ours is faster by"),
        *(
            table_row(name, f"{len(files) / time:.1f}", f"{time / seconds[ours]:.2f}×")
            for name, time in seconds.items()
        ),
        "",
        *_wrapper_table(network.module, inputs.to(device, memory_format=torch.channels_last), logits),
    ]


@dataclass(frozen=True)
class _Images(Dataset[Tensor]):
    paths: list[Path]
    transform: Transform

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        with Image.open(self.paths[index]) as image:
            return self.transform(image.convert("RGB"))


def _usual_transform(network: Network) -> Transform:
    """The model zoo's own transform, so that agreement checks our preprocessing too."""
    if not network.model.startswith("timm/"):
        return models.get_model_weights(network.model)[network.weights].transforms()
    import timm

    return timm.data.create_transform(**timm.data.resolve_model_data_config(network.module))


def _plain_loop(module: nn.Module, device: torch.device, dataset: _Images, batch_size: int, workers: int) -> Tensor:
    loader = DataLoader(dataset, batch_size, num_workers=workers, pin_memory=device.type == "cuda")
    with torch.inference_mode():
        return torch.cat([module(batch.to(device)).cpu() for batch in loader])


def _our_pipeline(runner: Runner, folder: Path, files: list[str]) -> Tensor:
    rows = DatasetRows(files, [], index_strings(runner.network.n_outputs))
    with tempfile.TemporaryDirectory() as scratch, redirect_stderr(io.StringIO()):
        output = Path(scratch, "logits.npz")
        write_resumably(runner, folder, rows, {}, output, refuse_chance=False)
        with np.load(output) as file:
            return torch.from_numpy(file["logits"])


def _agreed_logits(jobs: dict[str, Callable[[], Tensor]], tolerance: float) -> tuple[Tensor, float]:
    """Run each job once, which also warms it up. Return the logits, and the most that two jobs differ by."""
    first, *others = (job() for job in jobs.values())
    difference = (torch.stack(others) - first).abs().max().item()
    if not difference <= tolerance:
        raise RuntimeError(f"The pipelines' logits differ by {difference:.2g}, so their times cannot be compared.")
    return first, difference


class _Stopwatch(nn.Module):
    """Times a network from inside the wrapper: the difference of two separate timings would be all noise."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network, self.seconds = network, 0.0

    def forward(self, inputs: Tensor) -> Tensor:
        start = clock(inputs.device)
        logits = self.network(inputs)
        self.seconds = clock(inputs.device) - start
        return logits


def _wrapper_table(network: nn.Module, inputs: Tensor, logits: Tensor) -> list[str]:
    lines = [
        f"The share of a `SetValuedClassifier` call spent outside the network, median of {WRAPPER_CALLS} calls:",
        "",
        *table_head("rule", "images in a call", "`model(images)`", "`model.predict(images)`"),
    ]
    stopwatch = _Stopwatch(network).eval()
    for name, rule in {"AverageSize(5)": sv.AverageSize(5), "PointwiseError(0.1)": sv.PointwiseError(0.1)}.items():
        model = sv.SetValuedClassifier(nn.Identity(), rule, temperature=1.2).calibrate([logits], progress=False)
        model.network = stopwatch
        for batch in (inputs, inputs[:1]):
            shares = (_share_outside(call, batch, stopwatch) for call in (model, model.predict))
            lines.append(table_row(f"`{name}`", str(len(batch)), *(f"{100 * share:.2f} %" for share in shares)))
    return lines


def _share_outside(call: Callable[[Tensor], object], batch: Tensor, stopwatch: _Stopwatch) -> float:
    shares = []
    with torch.inference_mode():
        for _ in range(WRAPPER_CALLS):
            start = clock(batch.device)
            call(batch)
            shares.append(1 - stopwatch.seconds / (clock(batch.device) - start))
    return median(shares)
