"""The reliability diagram."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from setvalued_torch.evaluation.drawing import canvas
from setvalued_torch.evaluation.probability_quality import Reliability


def draw_reliability(figure: Figure, variants: Mapping[str, Reliability]) -> None:
    figure.set_size_inches(9, 3.6)
    curve, counts = figure.subplots(1, 2)
    lines, labels = curve.plot([0, 1], [0, 1], "--", color=canvas.GREY, linewidth=1), ["perfect"]
    colors = cycle((canvas.ORANGE, canvas.BLUE, canvas.GREEN, canvas.PURPLE, canvas.RED, canvas.SKY))
    for place, ((name, bins), color) in enumerate(zip(variants.items(), colors, strict=False)):
        (filled,) = np.nonzero(bins.rows)
        rows, confidence, hits = (sums[filled] for sums in bins)
        lines += curve.plot(confidence / rows, hits / rows, "o-", color=color, markersize=4)
        labels.append(f"{canvas.shortened(name)} (calibration error {bins.error:.3f})")
        share = 0.8 / len(variants)  # of a bin's width
        left = (filled + 0.1 + place * share) / len(bins.rows)
        counts.bar(left, rows, share / len(bins.rows), color=color, align="edge")
    curve.set(xlabel="probability of the best label", ylabel="accuracy")
    counts.set(xlabel="probability of the best label", ylabel="rows", xlim=(0, 1), yscale="log", ylim=(0.7, None))
    canvas.plain_ticks(counts.yaxis)
    canvas.legend_as_typed(figure, lines, labels)
