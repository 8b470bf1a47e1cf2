"""The figures of how well a bound is kept: point-wise, and with few calibration rows."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from setvalued_torch.evaluation.canvas import BLUE, ORANGE, RED, plain_ticks, round_ticks
from setvalued_torch.study import pointwise, sample_size
from setvalued_torch.study.figures.rows import columns, grouped
from setvalued_torch.study.findings import Setup
from setvalued_torch.study.pointwise import Spread
from setvalued_torch.study.sample_size import Reached


def draw_spreads(figure: Figure, spreads: Sequence[Spread], quantity: str, offset: float | None) -> None:
    variants = grouped(spreads, "variant")
    figure.set_size_inches(3.4 * len(variants) + 0.6, 3.9)
    panels = figure.subplots(1, len(variants), sharey=True)
    for axes, (variant, rows) in zip(panels, variants.items(), strict=True):
        bound, q10, q25, q50, q75, q90, mean = columns(rows, "bound", "q10", "q25", "q50", "q75", "q90", "mean")
        axes.fill_between(bound, q10, q90, color=BLUE, alpha=0.15, linewidth=0, label="10 to 90 %")
        axes.fill_between(bound, q25, q75, color=BLUE, alpha=0.3, linewidth=0, label="25 to 75 %")
        axes.plot(bound, q50, color=BLUE, label="median")
        axes.plot(bound, mean, ":", color="black", label="mean")
        axes.plot([0, bound[-1]], [0, bound[-1]], "--", color=RED, linewidth=1.2, label="the bound")
        title = f"{variant} {offset:.3g}" if variant == pointwise.WITH_OFFSET else variant
        axes.set(title=title, xlabel="error bound ε", xlim=(0, bound[-1]))
        axes.xaxis.set_major_locator(round_ticks())
    if pointwise.PER_DIFFICULTY in variants:  # Its empty sets have an error of 1, which would flatten the other panels.
        papers = [max(row.q90, row.mean, row.bound) for row in spreads if row.variant != pointwise.PER_DIFFICULTY]
        panels[0].set_ylim(0, min(1, 1.5 * max(papers)))
    panels[0].set_ylabel(quantity)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def draw_sample_size(figure: Figure, reached: Sequence[Reached], setup: Setup) -> None:
    figure.set_size_inches(10, 6)
    panels = figure.subplots(2, 2, sharex=True)
    colors = {sample_size.SIZE: BLUE, sample_size.PLUGIN: ORANGE, sample_size.MARGINAL: BLUE}
    for rule, rows in grouped(reached, "rule").items():
        for axes, quantity in zip(panels[:, int(rule != sample_size.SIZE)], ("error", "size"), strict=True):
            count, mean, std = columns(rows, "rows", f"{quantity}_mean", f"{quantity}_std")
            axes.plot(count, mean, "o-", color=colors[rule], markersize=3, label=rule.rpartition(", ")[2])
            most = 1 if quantity == "error" else setup.classes
            low, high = (mean - std).clip(min=0), (mean + std).clip(max=most)
            axes.fill_between(count, low, high, color=colors[rule], alpha=0.2, linewidth=0)
            axes.set_ylabel("error reached" if quantity == "error" else "mean size reached")
    for axes, bound in ((panels[1, 0], setup.size), (panels[0, 1], setup.error)):
        axes.axhline(bound, color=RED, linestyle="--", linewidth=1.2, label="the bound")
        axes.legend()
    for axes in panels[0]:
        axes.set_ylim(bottom=0)
    panels[0, 0].set_title(f"average size {setup.size:g}")
    panels[0, 1].set_title(f"average error {setup.error:g}")
    for axes in panels[1]:
        axes.set(xscale="log", xlabel="calibration rows")
        plain_ticks(axes.xaxis)
