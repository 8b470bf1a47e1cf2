"""Choose the device, and the batch size and number of workers that suit it."""

import os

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


def default_batch_size(device: torch.device) -> int:
    # A CPU is fastest while a layer's activations stay in its cache.
    return 8 if device.type == "cpu" else 64


def default_workers(device: torch.device) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")))
    # On a CPU the workers compete with the network, which has ten times as much to do.
    return 1 + cores // 8 if device.type == "cpu" else min(cores, 12)
