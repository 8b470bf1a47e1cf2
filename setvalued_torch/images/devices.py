"""Choose the device that runs a network, and the settings that suit it."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

SHARED_MEMORY = Path("/dev/shm")
BATCHES_AHEAD = 2  # that a DataLoader asks of each worker
BATCHES_IN_USE = 2  # the one that the network has, and the next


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
def exact_float32() -> Iterator[None]:
    """Make convolutions and matrix products float32 and repeatable. On CUDA, either may round to TF32."""
    # cudnn.flags() would be simpler, but it raises in a program that has set fp32_precision.
    cudnn: Any = torch.backends.cudnn
    matmul: Any = torch.backends.cuda.matmul
    before = cudnn.benchmark, cudnn.deterministic, cudnn.conv.fp32_precision, matmul.fp32_precision
    try:
        cudnn.benchmark, cudnn.deterministic = False, True
        cudnn.conv.fp32_precision = matmul.fp32_precision = "ieee"
        yield
    finally:
        cudnn.benchmark, cudnn.deterministic, cudnn.conv.fp32_precision, matmul.fp32_precision = before


def default_batch_size(device: torch.device) -> int:
    # A CPU is fastest while a layer's activations stay in its cache.
    return 8 if device.type == "cpu" else 64


def default_workers(device: torch.device) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = max(1, cores // _processes_here())
    # On a CPU, workers take cores from the network, which has ten times as much to do. With few cores, use none.
    return cores // 8 if device.type == "cpu" else min(cores, 12)


def workers_that_fit(wanted: int, batch_bytes: int) -> int:
    """Workers send their batches through shared memory. A batch that finds no room is lost, and the loader hangs."""
    if not SHARED_MEMORY.is_dir():
        return wanted
    batches = shutil.disk_usage(SHARED_MEMORY).free // _processes_here() // batch_bytes
    return max(0, min(wanted, (batches - BATCHES_IN_USE) // BATCHES_AHEAD))


def _processes_here() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
