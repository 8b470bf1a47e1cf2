"""The paper's figure 4: how many calibration rows does a threshold need?"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import BLUE, ORANGE, RED, plain_ticks
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.average import AverageSize
from setvalued_torch.study import sweeps
from setvalued_torch.study.chance import Chance
from setvalued_torch.study.data import Split, StudyData
from setvalued_torch.study.drawing import columns, grouped
from setvalued_torch.study.experiment import (
    HOLDS,
    UNDECIDED,
    Claim,
    Experiment,
    verdict,
)

SIZE, PLUGIN, MARGINAL = "average size", "average error, plugin", "average error, marginal"
_DRAWS = 10  # in each split
_SAMPLE_SIZES = 12
_FEW_ROWS = 500  # The verdict looks at the three sample sizes nearest to this.
_SETTLED = 0.1  # the most that a settled size strays from its mean, on average, as a share of it


class SampleSizeResult(NamedTuple):
    """What thresholds fitted on `rows` rows reach on the measuring half, over the draws of all splits."""

    rule: str
    bound: float
    rows: int
    error_mean: float
    error_std: float
    size_mean: float
    size_std: float


def run(data: StudyData) -> Experiment:
    available = min(len(split.fitting) for split in data.splits)
    fewest = min(max(10, data.rows_needed), available // 2)
    counts = np.unique(np.geomspace(fewest, available, _SAMPLE_SIZES).round().astype(int)).tolist()
    generator = np.random.default_rng([data.seed, 2])
    # Axes: the count of rows, the rule, error or size, and the draw.
    reached = np.concatenate([_reached(data, split, counts, generator) for split in data.splits], axis=-1)
    results = [
        SampleSizeResult(rule, data.size if rule == SIZE else data.error, rows, *_spread(errors), *_spread(sizes))
        for rows, by_rule in zip(counts, reached, strict=True)
        for rule, (errors, sizes) in zip((SIZE, PLUGIN, MARGINAL), by_rule, strict=True)
    ]
    return Experiment(
        "How many rows does a threshold need?",
        f"Mean ± standard deviation over {reached.shape[-1]} calibration samples of each size. The plugin threshold "
        "is the paper's. The marginal one is the library's default, which keeps the error bound on average.",
        results,
        partial(_draw, size=data.size, error=data.error, classes=data.n_classes),
        figure=4,
        claims=[_size_settles(data, results, counts, reached)],
    )


def _reached(data: StudyData, split: Split, counts: list[int], generator: np.random.Generator) -> np.ndarray:
    to_size = AverageSize(data.size, from_logits=data.from_logits)
    conformity = sweeps.fitting_conformity(split, Recipe(data.from_logits))
    # With few splits, the largest samples would all be the same rows, and seem to have no spread, unless they are
    # drawn with replacement. That raises the error by half a row's worth, which shows only where rows are few.
    replace = len(data.splits) < _DRAWS
    reached = []
    for rows in counts:
        draws = [generator.choice(len(split.fitting), rows, replace) for _ in range(_DRAWS)]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The comparison table warns of ties.
            thresholds = [to_size.fit(split.fitting.scores[draw]).threshold for draw in draws]
        for guarantee in ("plugin", "marginal"):
            thresholds += [sweeps.error_threshold(conformity[draw], data.error, guarantee) for draw in draws]
        sizes = split.raw.threshold_sizes(thresholds)
        by_threshold = split.raw.misses(sizes).mean(0), sizes.mean(0)
        reached.append(np.stack([values.reshape(-1, _DRAWS) for values in by_threshold], axis=1))
    return np.array(reached)


def _spread(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1))


def _size_settles(data: StudyData, results: list[SampleSizeResult], counts: list[int], reached: np.ndarray) -> Claim:
    """The error that a quantile reaches swings alike on any scores, even on noise, so it cannot carry a verdict.

    How far the sets swing does depend on the scores, so the verdict is on that.
    """
    claim = "A size settles with few rows. An error swings more, and is too high on few rows."
    size, plugin = results[3:5]  # The second sample size: on the first, the plugin threshold covers every row.
    evidence = (
        f"On {size.rows:,} rows, a size bound of {size.bound:g} gives {size.size_mean:.2f} ± {size.size_std:.2f}, and "
        f"an error bound of {plugin.bound:g} gives {plugin.error_mean:.4f} ± {plugin.error_std:.4f}."
    )
    if counts[-1] < _FEW_ROWS:
        return Claim(claim, UNDECIDED, f"{evidence} A verdict takes samples of {_FEW_ROWS} rows.")
    tested = np.sort(abs(np.log(np.divide(counts, _FEW_ROWS))).argsort()[:3])
    sizes = reached[tested, :2, 1]
    typical = sizes.mean(-1, keepdims=True)
    swings = (abs(sizes - typical) / np.where(typical > 0, typical, 1)).transpose(0, 2, 1).reshape(-1, 2)
    chance = Chance(np.arange(len(swings)), data.seed)  # Here it is the samples that are independent.
    by_size, by_error = chance.means(swings).T
    evidence += (
        f" On {counts[tested[0]]:,} to {counts[tested[-1]]:,} rows, the mean set size swings by {by_size[0]:.1%} under "
        f"the size bound, and by {by_error[0]:.1%} under the error bound."
    )
    settles = verdict(chance.signs(_SETTLED - by_size))
    if settles == HOLDS and chance.signs(by_error - by_size) <= 0:
        return Claim(claim, UNDECIDED, f"{evidence} The size settles, but chance could explain any lead that it has.")
    return Claim(claim, settles, evidence)


def _draw(figure: Figure, reached: Sequence[SampleSizeResult], size: float, error: float, classes: int) -> None:
    figure.set_size_inches(10, 6)
    panels = figure.subplots(2, 2, sharex=True)
    colors = {SIZE: BLUE, PLUGIN: ORANGE, MARGINAL: BLUE}
    for rule, rows in grouped(reached, "rule").items():
        for axes, quantity in zip(panels[:, int(rule != SIZE)], ("error", "size"), strict=True):
            count, mean, std = columns(rows, "rows", f"{quantity}_mean", f"{quantity}_std")
            axes.plot(count, mean, "o-", color=colors[rule], markersize=3, label=rule.rpartition(", ")[2])
            most = 1 if quantity == "error" else classes
            low, high = (mean - std).clip(min=0), (mean + std).clip(max=most)
            axes.fill_between(count, low, high, color=colors[rule], alpha=0.2, linewidth=0)
            axes.set_ylabel("error reached" if quantity == "error" else "mean size reached")
    for axes, bound in ((panels[1, 0], size), (panels[0, 1], error)):
        axes.axhline(bound, color=RED, linestyle="--", linewidth=1.2, label="the bound")
        axes.legend()
    for axes in panels[0]:
        top = 1.1 * max(axes.dataLim.ymax, error)
        axes.set_ylim(-top / 50, top)  # An error of 0 would otherwise hide in the axis.
    panels[0, 0].set_title(f"average size {size:g}")
    panels[0, 1].set_title(f"average error {error:g}")
    for axes in panels[1]:
        axes.set(xscale="log", xlabel="calibration rows")
        plain_ticks(axes.xaxis)
