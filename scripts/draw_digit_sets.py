"""Draw the README's picture: held-out digits of `setvalued demo`, from plain to doubtful, each with its set.

python scripts/draw_digit_sets.py docs/figures/sets-of-digits.png
"""

import argparse
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import setvalued_torch as sv
from setvalued_torch.cli.digits_demo import split_digits, trained_network
from setvalued_torch.evaluation.canvas import BLUE, GREY, SKY

ERROR = 0.02
SHOWN_SIZES = (1, 1, 2, 2, 3, 4)


def draw() -> Figure:
    training, calibration, test = split_digits()
    model = sv.SetValuedClassifier(trained_network(training), sv.AverageError(ERROR), temperature="fit")
    prediction = model.calibrate([calibration], progress=False).predict(test.images)
    answers, labels, result = prediction.labels(), test.labels.tolist(), sv.evaluate(prediction.sets, test.labels)
    best_guess = sv.evaluate(sv.TopK(1, from_logits=False)(prediction.probabilities), test.labels)

    surest_first = prediction.probabilities.amax(-1).argsort(descending=True, stable=True).tolist()
    shown: list[int] = []
    for size in SHOWN_SIZES:  # each of another digit; the surest image with one label, else the first with so many
        seen, rows = {labels[row] for row in shown}, surest_first if size == 1 else range(len(labels))
        shown.append(next(row for row in rows if len(answers[row]) == size and labels[row] not in seen))

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    panels = figure.subplots(2, len(shown), height_ratios=(3, 2))
    for (picture, bars), row in zip(panels.T, shown, strict=True):
        _draw_answer(picture, bars, test.images[row], labels[row], answers[row])
    figure.suptitle("One label where the image is plain, several where it is not", fontsize=14)
    figure.supxlabel(
        f"Asked to miss at most {ERROR:.0%} on average, the sets miss {result.error:.1%} of {result.count} held-out "
        f"digits, with {result.mean_size:.2f} labels each.\nThe best guess alone misses {best_guess.error:.1%}. "
        "Bars are probabilities, and the dark one is the true label's.",
        fontsize=10,
        color=GREY,
    )
    return figure


def _draw_answer(picture: Axes, bars: Axes, image: Tensor, label: int, ranked: list[tuple[int, float]]) -> None:
    picture.imshow(image.view(8, 8), cmap="gray_r")
    picture.set(xticks=[], yticks=[])
    picture.set_xlabel("{" + ", ".join(str(digit) for digit, _ in ranked) + "}", fontsize=14, color=BLUE, weight="bold")
    for place, (digit, chance) in enumerate(ranked):
        bars.barh(place, chance, color=BLUE if digit == label else SKY, alpha=1 if digit == label else 0.6)
        bars.text(-0.06, place, str(digit), ha="right", va="center", weight="bold" if digit == label else "normal")
        bars.text(chance + 0.04, place, f"{chance:.2f}", va="center", fontsize=8, color=GREY)
    bars.set(xlim=(-0.25, 1.4), ylim=(max(SHOWN_SIZES) - 0.5, -0.5))
    bars.set_axis_off()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Draw the demo's digits with their sets.")
    parser.add_argument("output", type=Path, help="the picture to write")
    draw().savefig(parser.parse_args().output, dpi=130)
