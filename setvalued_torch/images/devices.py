"""Choose the device, and the arithmetic, batch size and number of workers that suit it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


def choose_device(name: str | None) -> torch.device:
    """The device named, else CUDA, MPS or the CPU. Under torchrun each process takes its own GPU."""
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"{name!r} is not a device; give cpu, cuda, cuda:1, mps or the like.") from None
    if device.type == "cpu":
        return device

    accelerator = torch.accelerator.current_accelerator(check_available=True)
    present = torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
    if (device.index or 0) >= present:
        raise ValueError(f"PyTorch sees {present} {device.type} device(s), so not {name}; leave out --device.")
    if device.index is None:
        return torch.device(device.type, int(os.environ.get("LOCAL_RANK", "0")) % present)
    return device


@contextmanager
def exact_convolutions() -> Iterator[None]:
    """Left alone, cuDNN rounds float32 to TF32, and may not give the same bits twice."""
    # Not cudnn.flags(), which raises in a program that has set fp32_precision.
    cudnn: Any = torch.backends.cudnn
    before = cudnn.benchmark, cudnn.deterministic, cudnn.conv.fp32_precision
    cudnn.benchmark, cudnn.deterministic, cudnn.conv.fp32_precision = False, True, "ieee"
    try:
        yield
    finally:
        cudnn.benchmark, cudnn.deterministic, cudnn.conv.fp32_precision = before


def default_batch_size(device: torch.device) -> int:
    # A CPU is fastest while a layer's activations stay in its cache.
    return 8 if device.type == "cpu" else 64


def default_workers(device: torch.device) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")))
    # On a CPU a worker stalls the network's threads, which have ten times as much to do: with few cores, none is best.
    return cores // 8 if device.type == "cpu" else min(cores, 12)
