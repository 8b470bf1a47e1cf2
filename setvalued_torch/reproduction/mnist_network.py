"""The small network for MNIST: train it from a seed, and keep its weights so that it is trained only once."""

import hashlib
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from setvalued_torch.inputs.atomic import atomic_path
from setvalued_torch.inputs.limits import check_archive

EPOCHS = 3
FORMAT_VERSION = 1
_BATCH_SIZE = 128


class Digits(NamedTuple):
    images: Tensor
    labels: Tensor


def trained_network(digits: Digits, seed: int, saved: Path) -> nn.Module:
    """Load the network from `saved` if it was trained on these digits with this seed. Else train it, and save it.

    Training is on the CPU, where the seed and the number of threads fix the result.
    """
    checksum = hashlib.sha256(b"".join(part.numpy().tobytes() for part in digits)).hexdigest()
    training = f"{EPOCHS} epochs with seed {seed} on the digits of SHA-256 {checksum}"
    generator = torch.Generator().manual_seed(seed)
    network = _build(generator)
    if weights := _saved_weights(saved, training, network):
        network.load_state_dict(weights)
    else:
        _train(network, digits, generator)
        arrays = {name: values.numpy() for name, values in network.state_dict().items()}
        with atomic_path(saved) as draft:
            np.savez(draft, allow_pickle=False, format_version=FORMAT_VERSION, training=training, **arrays)
    return network.eval()


def logits_of(network: nn.Module, images: Tensor) -> Tensor:
    with torch.inference_mode():
        return torch.cat([network(_scale(batch)) for batch in images.split(_BATCH_SIZE)])


def _saved_weights(path: Path, training: str, network: nn.Module) -> dict[str, Tensor] | None:
    try:
        check_archive(path)
        with np.load(path, allow_pickle=False) as file:
            weights = {name: torch.tensor(file[name]).view_as(own) for name, own in network.state_dict().items()}
            return weights if (file["format_version"], file["training"].item()) == (FORMAT_VERSION, training) else None
    except Exception:  # Whatever is wrong with the file, it holds no network to reuse.
        return None


def _scale(images: Tensor) -> Tensor:
    return images[:, None] / 255


def _build(generator: torch.Generator) -> nn.Module:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [
            nn.Conv2d(inputs, outputs, 5, bias=False),
            nn.MaxPool2d(2),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
        ]

    with torch.random.fork_rng(devices=[]):  # New layers draw from the global generator, which is the caller's.
        head = [nn.Flatten(), nn.Linear(32 * 4 * 4, 128), nn.ReLU(), nn.Linear(128, 10)]
        network = nn.Sequential(*block(1, 16), *block(16, 32), *head)
    for layer in network:
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.kaiming_uniform_(layer.weight, a=math.sqrt(5), generator=generator)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)
    return network.to(memory_format=torch.channels_last)


def _train(network: nn.Module, digits: Digits, generator: torch.Generator) -> None:
    batches = [
        batch
        for _ in range(EPOCHS)
        for batch in torch.randperm(len(digits.labels), generator=generator).split(_BATCH_SIZE)
    ]
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.01, total_steps=len(batches))
    for batch in tqdm(batches, desc="training", unit=" batches", disable=None):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(_scale(digits.images[batch])), digits.labels[batch]).backward()
        optimizer.step()
        schedule.step()
