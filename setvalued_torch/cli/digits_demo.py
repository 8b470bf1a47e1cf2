"""Every formulation on scikit-learn's digits: a small network, trained on the spot."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

import setvalued_torch as sv
from setvalued_torch.errors import require_extra

TRAINING_ROWS = 200  # few enough that the network is often unsure, so that some sets have several labels
CALIBRATION_ROWS = 1000
SHADES = " .:+#"


class Digits(NamedTuple):
    images: Tensor
    labels: Tensor


def formulations() -> list[tuple[str, sv.Rule]]:
    """The bound that each rule asks for, in words, and the rule."""
    return [
        ("size 2 each", sv.TopK(2)),
        ("a label costs 0.05", sv.Penalized(0.05)),
        ("error 0.05 each", sv.PointwiseError(0.05)),
        ("mean size 1.3", sv.AverageSize(1.3)),
        ("error 0.03", sv.AverageError(0.03)),
        ("best F1", sv.FBeta(1.0)),
        ("mean size 1.3, size 2 each", sv.AverageSize(1.3, max_size=2)),
        ("error 0.03, error 0.1 each", sv.AverageError(0.03, max_pointwise_error=0.1)),
        ("error 0.03, size 4 each", sv.AverageError(0.03, max_size=4)),
        ("mean size 1.5, error 0.1 each", sv.AverageSize(1.5, max_pointwise_error=0.1)),
        ("error 0.03", sv.APS(0.03)),
        ("error 0.03", sv.RAPS(0.03)),
    ]


def split_digits() -> list[Digits]:
    """The images to train on, to calibrate on and to measure on."""
    require_extra("sklearn", "The demo")
    from sklearn.datasets import load_digits

    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    parts = order.tensor_split([TRAINING_ROWS, TRAINING_ROWS + CALIBRATION_ROWS])
    return [Digits(pixels[part].float() / 16, labels[part]) for part in parts]


def trained_network(digits: Digits) -> nn.Module:
    with torch.random.fork_rng(devices=[]):  # New layers draw from the global generator.
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(digits.images), digits.labels).backward()
        optimizer.step()
    return network.eval()


def demo_lines() -> Iterator[str]:
    training, calibration, test = split_digits()
    network = trained_network(training)

    def calibrated(rule: sv.Rule) -> sv.SetValuedClassifier:
        return sv.SetValuedClassifier(network, rule, temperature="fit").calibrate([calibration], progress=False)

    best_guess = sv.evaluate(calibrated(sv.TopK(1))(test.images), test.labels)
    yield f"Digits: {TRAINING_ROWS} to train on, {CALIBRATION_ROWS} to calibrate on, {best_guess.count} held out."
    yield f"On the held-out images, the network's best guess has error {best_guess.error:.3f}. With sets:\n"
    yield f"{'rule':<50}{'bound asked for':<31}error  mean size  largest"
    for bound, rule in formulations():
        result = sv.evaluate(calibrated(rule)(test.images), test.labels)
        largest = int(result.size_counts.nonzero().max())
        yield f"{rule!r:<50}{bound:<31}{result.error:.3f}  {result.mean_size:9.2f}  {largest:7}"
    yield "\nA bound on a mean holds in expectation, so these few images may land on either side of it.\n"

    model = calibrated(sv.AverageError(0.03))
    doubtful = model.predict(test.images).probabilities.amax(-1).argsort()[:4]
    yield f"The most ambiguous images, and their sets under {model.rule!r}:\n"
    sets = model.predict(test.images[doubtful]).labels()
    panels = [_panel(test.images[row], int(test.labels[row]), own) for row, own in zip(doubtful, sets, strict=True)]
    for line in range(max(map(len, panels))):
        yield "".join(f"{panel[line] if line < len(panel) else '':<22}" for panel in panels).rstrip()


def _panel(image: Tensor, label: int, ranked: list[tuple[int, float]]) -> list[str]:
    shades = (image.view(8, 8) * (len(SHADES) - 1)).round().long().tolist()
    picture = ["".join(SHADES[shade] * 2 for shade in row) for row in shades]
    return picture + [f"  {digit}  p={chance:.2f}{'  true' * (digit == label)}" for digit, chance in ranked]
