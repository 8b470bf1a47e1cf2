"""MNIST: train a small seeded network, and store its logits on the test digits."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn
from tqdm import tqdm

from setvalued_torch.files.logits_file import Rows, count_classes, write_logits_file
from setvalued_torch.reproduction.mnist_files import Digits, read_mnist

_EPOCHS = 3
_BATCH_SIZE = 128


def write_mnist_logits(folder: Path, output: Path, *, seed: int, limit: int | None = None) -> dict[str, object]:
    """Train on the CPU, where the seed and the number of threads fix the network, and return the provenance."""
    train, test = read_mnist(folder)
    network = _train(train, torch.Generator().manual_seed(seed))
    with torch.inference_mode():
        logits = torch.cat([network(_scale(batch)) for batch in test.images[:limit].split(_BATCH_SIZE)])
    files = [f"t10k/{row:05d}" for row in range(len(logits))]
    counts = count_classes(train.labels.tolist(), 10)
    rows = Rows(files, test.labels[:limit].tolist(), list("0123456789"), class_counts=counts)
    provenance = {
        "model": "two-layer CNN",
        "weights": f"trained for {_EPOCHS} epochs with seed {seed}",
        "preprocessing": "pixels / 255",
        "precision": "float32",
        "dataset": "MNIST",
        "train_size": len(train.labels),
    }
    return write_logits_file(output, [logits.numpy()], rows, provenance)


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


def _train(digits: Digits, generator: torch.Generator) -> nn.Module:
    network = _build(generator)
    batches = [
        batch
        for _ in range(_EPOCHS)
        for batch in torch.randperm(len(digits.labels), generator=generator).split(_BATCH_SIZE)
    ]
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.01, total_steps=len(batches))
    for batch in tqdm(batches, desc="training", unit=" batches", disable=None):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(_scale(digits.images[batch])), digits.labels[batch]).backward()
        optimizer.step()
        schedule.step()
    return network.eval()
