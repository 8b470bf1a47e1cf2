"""The list of the study's figures: for each, its file name, its title and caption, its numbers and how to draw it."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from setvalued_torch.evaluation.drawing import draw_reliability
from setvalued_torch.study import drawing
from setvalued_torch.study.classifier_quality import reliability_table
from setvalued_torch.study.findings import Findings
from setvalued_torch.study.sample_size import DRAWS


class FigureName(StrEnum):
    """What a figure's files are called."""

    RELIABILITY = "0-reliability"
    POINTWISE = "1-pointwise-bound"
    VOTES = "1-pointwise-votes"
    SAMPLE_SIZE = "2-sample-size"
    BY_SIZE_BOUND = "3-error-by-size-bound"
    BY_ERROR_BOUND = "4-size-by-error-bound"
    PLANE = "5-error-size-plane"
    BY_CLASS = "6-class-histograms"


class FigureSpec(NamedTuple):
    name: str
    title: str
    caption: str
    rows: Sequence[Any]
    draw: Callable[[Figure, Sequence[Any]], None]


def figure_specs(findings: Findings) -> list[FigureSpec]:
    setup = findings.setup
    no_offset = " The offset √(L/n) is left out: give the training set's size with --train-size."
    listed = [
        FigureSpec(
            FigureName.RELIABILITY,
            "Reliability",
            "Accuracy against the probability of the best label, and the rows in each bin. "
            "Below the diagonal, the classifier is overconfident.",
            reliability_table(findings.reliability),
            lambda figure, _: draw_reliability(figure, findings.reliability),
        ),
        FigureSpec(
            FigureName.POINTWISE,
            "1. Does the point-wise bound hold?",
            "One label does not show an example's own error, so the error of each class stands in for it. "
            "Where the bound holds, the quantiles over classes stay under the diagonal."
            + no_offset
            * (setup.offset is None),
            findings.pointwise.by_class,
            partial(drawing.draw_error_quantiles, quantity="error of a class", offset=setup.offset),
        ),
        FigureSpec(
            FigureName.VOTES,
            "The same, by the votes",
            "An example's true error is the share of its votes that its set leaves out. "
            "These are quantiles over examples. The last panel is the rule with a threshold for each level of "
            "difficulty, which bounds each level's mean error, not that of single ones. The others are the paper's.",
            findings.pointwise.by_row,
            partial(drawing.draw_error_quantiles, quantity="true error of an example", offset=setup.offset),
        ),
        FigureSpec(
            FigureName.SAMPLE_SIZE,
            "2. How much data does a threshold need?",
            f"Mean ± standard deviation over {DRAWS} calibration samples, drawn with replacement from the fitting "
            "half. The plugin threshold is the paper's; the marginal one is the library's default.",
            findings.sample_size,
            partial(drawing.draw_sample_size, setup=setup),
        ),
        FigureSpec(
            FigureName.BY_SIZE_BOUND,
            "3. Error against the size bound",
            "Top-k spends the same number of labels on every example. Average size moves them to the doubtful ones.",
            findings.error_by_size_bound,
            drawing.draw_error_by_size_bound,
        ),
        FigureSpec(
            FigureName.BY_ERROR_BOUND,
            "4. Size against the error bound",
            "The mean size under a bound on every example, and under a bound on their mean. A curve does not show "
            "whether its bound is kept: the CSV file and the next figure have the errors reached.",
            findings.size_by_error_bound,
            partial(drawing.draw_size_by_error_bound, zoom=setup.zoom),
        ),
        FigureSpec(
            FigureName.PLANE,
            "5. All formulations on one plane",
            "What each rule reaches as its bound varies; lower and further left is better. Average size and average "
            "error are both a threshold on the probabilities, so they trace one curve. Hollow marks bound each class, "
            "stratum or level of difficulty.",
            findings.plane,
            partial(drawing.draw_plane, setup=setup),
        ),
        FigureSpec(
            FigureName.BY_CLASS,
            "6. Error and size, class by class",
            "How many classes reach each error and mean size, on one colour scale. The dashed line is the bound.",
            findings.by_class,
            drawing.draw_class_histograms,
        ),
    ]
    return [spec for spec in listed if spec.rows]
