"""The paper's figure 7: error against size for every formulation."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from setvalued_torch.evaluation.drawing import LabelledCurve, LineStyle, draw_labelled_curves
from setvalued_torch.evaluation.ranking import Curve, log_spaced_sizes
from setvalued_torch.rules.average import FBeta
from setvalued_torch.study import candidates, sweeps
from setvalued_torch.study.candidates import F_BETA, Candidate, ScoreScaling
from setvalued_torch.study.comparison import measure
from setvalued_torch.study.data import StudyData, distinct_bounds
from setvalued_torch.study.drawing import RULE_STYLES, columns, grouped
from setvalued_torch.study.experiment import IMAGENET, MNIST, PLANTCLEF, Claim, Experiment, verdict
from setvalued_torch.study.sweeps import SweepPoint

_BETAS = (0.5, 1.0, 2.0, 4.0, 8.0)
_STEPS = 40
_CLOSE = 0.25  # An error is close to the best if it lies within this share of the way from there to top-k.
_LEVEL = 1.25  # Two errors are level up to this ratio.
_PAPERS = (sweeps.AVERAGE_SIZE, sweeps.AVERAGE_ERROR, sweeps.POINTWISE_ERROR, sweeps.TOP_K)  # the widest line first
_REFERENCE = LineStyle("#bbb", width=3.5)


def run(data: StudyData) -> Experiment:
    cap, floor = f" (k = {data.max_size})", f" (ε = {data.max_pointwise_error:g})"
    second_bounds = {
        sweeps.HYBRID_SIZE: cap,
        sweeps.CAPPED_ERROR: cap,
        sweeps.HYBRID_ERROR: floor,
        sweeps.FLOORED_SIZE: floor,
        F_BETA: "",
    }
    return Experiment(
        "All formulations on one plane",
        "What each rule reaches as its bound varies; lower and further left is better. The first panel is the paper's "
        "figure. Average size and average error are both a threshold on the probabilities, so they trace one curve, "
        "which the other panels repeat in grey. Hollow marks bound each class, stratum or level of difficulty.",
        _curves(data) + _marks(data),
        partial(_draw, second_bounds=second_bounds, least_end=max(data.zoom, data.error)),
        figure=7,
        claims=_claims(data),
    )


def _curves(data: StudyData) -> list[SweepPoint]:
    sizes = distinct_bounds([*np.geomspace(0.5, data.n_classes, _STEPS).round(2), *np.linspace(0.9, 1.2, 16)])
    errors = distinct_bounds(
        float(f"{error:.2g}") for error in np.geomspace(min(data.zoom, data.error) / 20, 0.9, _STEPS)
    )
    cap, floor = data.max_size, data.max_pointwise_error
    return [
        *sweeps.top_k(data, log_spaced_sizes(data.n_classes)).points(),
        *sweeps.pointwise_error(data, errors).points(),
        *sweeps.average_size(data, sizes).points(),
        *sweeps.average_error(data, errors).points(),
        *sweeps.average_size(data, distinct_bounds(min(size, cap) for size in sizes), cap=cap).points(),
        *sweeps.average_error(data, errors, floor=floor).points(),
        *sweeps.average_error(data, errors, cap=cap).points(),
        *sweeps.average_size(data, sizes, floor=floor).points(),
    ]


def _marks(data: StudyData) -> list[SweepPoint]:
    """Points for the rules that have no sweep, fitted at a few bounds each."""
    listed = [
        (
            beta,
            Candidate(candidates.NO_BOUND, F_BETA, FBeta(beta, from_logits=data.from_logits), ScoreScaling.TEMPERATURE),
        )
        for beta in _BETAS
    ]
    for error in sorted({data.error, *data.zoomed_errors}):
        listed += [(error, candidate) for candidate in candidates.unswept_error_rules(data, error)]
    bound_of = {candidates.VECTOR_SCALED: data.error, candidates.COUNTED_SIZE: data.size}
    listed += [(bound_of[each.name], each) for each in candidates.candidates(data) if each.name in bound_of]
    points = []
    for bound, candidate in listed:
        misses, sizes, _ = measure(data, candidate)
        points.append(SweepPoint(candidate.name, bound, float(misses.mean()), float(sizes.mean())))
    return points


def _claims(data: StudyData) -> list[Claim]:
    """Set point-wise error, at a few bounds, against the other two curves at the same mean sizes."""
    pointwise = sweeps.pointwise_error(data, data.zoomed_errors)
    sizes = pointwise.sizes.mean(0).tolist()
    # Between two whole sizes, top-k is a mix of both.
    top_k_misses = (data.stacked(lambda split: split.raw.ranks)[:, None] - np.array(sizes)).clip(0, 1)
    own, top_k, threshold = (
        data.chance.means(misses.mean(1))
        for misses in (pointwise.misses, top_k_misses, sweeps.average_size(data, sizes).misses)
    )
    evidence = (
        f"At mean sizes from {min(sizes):,.2f} to {max(sizes):,.2f}, the point-wise rule errs on {own[0]:.4f}, "
        f"top-k on {top_k[0]:.4f}, and average size on {threshold[0]:.4f}."
    )
    best = np.minimum(top_k, threshold)
    level = np.minimum(_LEVEL * top_k - own, _LEVEL * own - top_k)
    tests = [
        ("Point-wise error is close to the best curve.", best + _CLOSE * (top_k - best) - own, MNIST),
        ("Point-wise error lies above top-k.", own - top_k, IMAGENET),
        ("Point-wise error is level with top-k.", level, PLANTCLEF),
    ]
    return [Claim(claim, verdict(data.chance.signs(gain)), evidence, dataset) for claim, gain, dataset in tests]


def _draw(figure: Figure, points: Sequence[SweepPoint], second_bounds: dict[str, str], least_end: float) -> None:
    figure.set_size_inches(9.5, 13)
    rows_of = grouped(points, "rule")
    curves = {
        rule: LabelledCurve(
            rule + second_bounds.get(rule, ""), Curve(*columns(rows, "error", "mean_size")), RULE_STYLES[rule]
        )
        for rule, rows in rows_of.items()
    }
    reference = curves[sweeps.AVERAGE_SIZE]._replace(style=_REFERENCE)
    papers = [curves.pop(rule) for rule in _PAPERS]
    hybrids = [curves.pop(rule) for rule in second_bounds if rule in curves]
    panels = {
        "The paper's four formulations": papers,
        "Hybrids and F-beta": [reference, *hybrids],
        "Rules beyond the paper": [reference, *curves.values()],
    }
    end = max(least_end, rows_of[sweeps.TOP_K][0].error, rows_of[F_BETA][_BETAS.index(1)].error)
    for part, (title, labelled) in zip(figure.subfigures(len(panels), squeeze=False).flat, panels.items(), strict=True):
        axes = draw_labelled_curves(part, labelled, end)
        axes.set_title(title)
        axes.set_xticks([tick for tick in axes.get_xticks() if not 0 < tick < end / 40])  # Those would overlap.
    _label_betas(figure.axes[1], rows_of[F_BETA])


def _label_betas(axes: Axes, points: list[SweepPoint]) -> None:
    """Write β under each F-beta marker, unless the text would overlap the previous one."""
    axes.set_ylim(bottom=axes.get_ylim()[0] / 1.3)
    room, last = np.sqrt(axes.get_xlim()[1]) / 20, np.inf
    for point in points:
        if np.sqrt(last) - np.sqrt(point.error) > room and point.mean_size > 0:
            position, last = (point.error, point.mean_size), point.error
            axes.annotate(f"β = {point.bound:g}", position, (0, -13), textcoords="offset points", ha="right", size=8)
