"""Train on scikit-learn's digits with plain PyTorch, and recalibrate and log the sets after each epoch.

python scripts/train_with_sets.py
torchrun --nproc-per-node 2 scripts/train_with_sets.py
"""

import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset, random_split
from torchmetrics import MetricCollection

import setvalued_torch as sv
from setvalued_torch.metrics import AverageKAccuracy, SetError, SetSize

EPOCHS = 8


def train(rank: int, ranks: int, device: torch.device) -> None:
    torch.manual_seed(0)
    pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    training, calibration, validation = random_split(TensorDataset(pixels.float() / 16, digits), [0.4, 0.35, 0.25])
    shuffler: DistributedSampler = DistributedSampler(training, ranks, rank)
    training_loader = DataLoader(training, 32, sampler=shuffler)
    # A range shares out the rows without the repeats that DistributedSampler pads with.
    calibration_loader = DataLoader(calibration, 128, sampler=range(rank, len(calibration), ranks))
    validation_loader = DataLoader(validation, 128, sampler=range(rank, len(validation), ranks))

    network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)).to(device)
    trainee = nn.parallel.DistributedDataParallel(network) if ranks > 1 else network
    optimizer = torch.optim.Adam(network.parameters(), lr=0.005)
    rule = sv.AverageError(0.05)
    model = sv.SetValuedClassifier(network, rule, temperature="fit")
    of_sets = MetricCollection({"error": SetError(), "size": SetSize(), "worst class": SetError(10, "worst")}).to(
        device
    )
    average_2 = AverageKAccuracy(2, from_logits=False)

    for epoch in range(1, EPOCHS + 1):
        shuffler.set_epoch(epoch)
        for images, labels in training_loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(trainee(images.to(device)), labels.to(device)).backward()
            optimizer.step()

        model.calibrate(calibration_loader, sync=True, progress=False)
        for images, labels in validation_loader:
            prediction = model.predict(images)
            of_sets.update(prediction.sets, labels)
            average_2.update(prediction.probabilities, labels)
        figures = {"threshold": rule.threshold, **of_sets.compute(), "average-2 accuracy": average_2.compute()}
        of_sets.reset()
        average_2.reset()
        if rank == 0:
            print(f"epoch {epoch}", *(f"{name} {value:.3f}" for name, value in figures.items()), sep="   ")


if __name__ == "__main__":
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if device.type == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    if ranks > 1:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    train(rank, ranks, device)
    if ranks > 1:
        dist.destroy_process_group()
