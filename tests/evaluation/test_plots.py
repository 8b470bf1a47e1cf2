"""What each picture shows is read back from its artists, and held to the library's own numbers."""

import sys
from functools import partial

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.text import Text
from torchmetrics import MetricCollection

import setvalued_torch as sv
from setvalued_torch.kernels import blocks
from setvalued_torch.metrics import SetCoverage, SetError, SetSize
from tests.catalogue import draw

LOGITS, LABELS = draw(400)
SETS = sv.Penalized(0.1)(LOGITS)
FORMULA = r"_$\bad$"  # matplotlib would hide it from a legend, and fail to typeset it


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def heights(axes):
    return [bar.get_height() for bar in axes.containers[0]]


def texts_once_drawn(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


def test_an_evaluation_shows_its_numbers():
    result = sv.evaluate(SETS, LABELS, strata=["x", "y"] * 200, target_error=0.2)
    style = dict(matplotlib.rcParams)
    sizes, by_size, by_class, by_stratum = result.plot().axes
    occurring = result.size_counts > 0
    assert heights(sizes) == pytest.approx((result.size_counts[occurring] / 400).tolist())
    assert heights(by_size) == pytest.approx((1 - result.coverage_by_size[occurring]).tolist())
    assert heights(by_class) == result.class_error.tolist()
    assert heights(by_stratum) == result.stratum_error.tolist()
    assert [line.get_ydata()[0] for line in by_stratum.lines[-2:]] == [result.error, 0.2]
    assert dict(matplotlib.rcParams) == style


def test_many_classes_are_ranked():
    logits, labels = draw(2000, 40)
    result = sv.evaluate(sv.TopK(2)(logits), labels)
    by_class = result.plot().axes[2]
    assert by_class.patches[0].get_data().values.tolist() == sorted(result.class_error.tolist(), reverse=True)
    assert f"(class {int(result.class_error.argmax())})" in by_class.get_xlabel()


def test_the_reliability_diagram_shows_the_calibration_error():
    curve, counts = sv.plot_reliability(2 * LOGITS, LABELS, bins=7).axes
    confidence, accuracy = curve.lines[1].get_data()
    shown = np.average(abs(confidence - accuracy), weights=heights(counts))
    assert shown == pytest.approx(sv.expected_calibration_error(2 * LOGITS, LABELS, bins=7))


def test_the_error_size_curves_pass_through_the_rules(monkeypatch):
    def reached(rule):
        result = sv.evaluate(rule.fit(LOGITS, LABELS)(LOGITS), LABELS)
        return [result.error, result.mean_size]

    monkeypatch.setattr(blocks, "CPU_BLOCK_ENTRIES", 1500)
    pixels, masks = LOGITS.view(4, 100, 10).movedim(-1, 1), LABELS.view(4, 100)
    mark = sv.evaluate(SETS, LABELS)
    lines = sv.plot_error_size(pixels, masks, {"mine": mark}, dim=1).axes[0].lines
    top_k, pointwise, threshold, marked = (line.get_xydata().tolist() for line in lines)
    assert top_k == [reached(sv.TopK(k)) for k in range(1, 11)]
    assert [pointwise[0], pointwise[-1]] == [reached(sv.PointwiseError(error)) for error in (1e-5, 0.99)]
    for error, size in threshold[::40]:
        assert [error, size] == reached(sv.AverageError(error, guarantee="plugin"))
    assert marked == [[mark.error, mark.mean_size]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "plot",
    [
        lambda: sv.evaluate(SETS, LABELS).plot([FORMULA] * 10),
        lambda: sv.evaluate(SETS, LABELS, strata=[FORMULA] * 400).plot(),
        lambda: sv.evaluate(SETS, LABELS, strata=[f"{FORMULA}{row % 40}" for row in range(400)]).plot(),
        lambda: sv.plot_reliability({FORMULA: LOGITS, "other": LOGITS / 2}, LABELS),
        lambda: sv.plot_error_size(LOGITS, LABELS, {FORMULA: sv.evaluate(SETS, LABELS)}),
        lambda: SetError(average="none", stratum_names=["a", FORMULA]).plot(torch.rand(2))[0],
        lambda: SetError(average="none", stratum_names=["a", FORMULA]).plot([torch.rand(2)] * 3)[0],
    ],
    ids=["classes", "strata", "many strata", "reliability", "marks", "metric", "metric over time"],
)
def test_names_are_drawn_as_typed(plot):
    assert any(FORMULA in text for text in texts_once_drawn(plot()))


@pytest.mark.slow
@pytest.mark.parametrize("scores", [9 * torch.eye(2), -9 * torch.eye(2), torch.zeros(2, 2)], ids=str)
def test_scores_that_are_all_right_all_wrong_or_all_equal(scores):
    result = sv.evaluate(scores > 0, [0, 1])
    for figure in (
        result.plot(),
        sv.plot_reliability(scores, [0, 1]),
        sv.plot_error_size(scores, [0, 1], {"": result}),
    ):
        assert {"error", "accuracy", "mean size"} & set(texts_once_drawn(figure))


def test_metrics_plot_as_torchmetrics_own_do():
    collection = MetricCollection([SetCoverage(), SetError(10, "none"), SetSize()])
    steps = [collection(SETS[rows], LABELS[rows]) for rows in (slice(200), slice(200, None))]
    for (_, axes), value in zip(collection.plot(), collection.compute().values(), strict=True):
        assert (heights(axes) if value.ndim else axes.lines[0].get_ydata().item()) == value.tolist()
    _, axes = collection["SetSize"].plot([step["SetSize"] for step in steps])
    assert axes.lines[0].get_ydata().tolist() == [step["SetSize"] for step in steps]
    assert axes.get_ylim()[1] > max(step["SetSize"] for step in steps) > 1


def test_a_metric_of_many_classes_ranks_those_seen_and_has_no_legend_to_hide_them():
    logits, labels = draw(2000, 40)
    metric, sets = SetCoverage(40, "none"), sv.TopK(2)(logits)
    steps = [metric(sets[rows], labels[rows]) for rows in (labels > 20, labels > 0)]
    own_axes = pyplot.subplots()[1]
    assert metric.plot(ax=own_axes) == (None, own_axes)
    assert own_axes.patches[0].get_data().values.tolist() == sorted(metric.compute()[1:].tolist())
    assert own_axes.get_legend() is None
    highest, _, lowest = (line.get_ydata().tolist() for line in metric.plot(steps)[1].lines)
    assert (highest, lowest) == ([steps[0][21:].max(), steps[1][1:].max()], [steps[0][21:].min(), steps[1][1:].min()])


@pytest.mark.parametrize("given", [torch.as_tensor, torch.Tensor.numpy, torch.Tensor.tolist])
@pytest.mark.slow
def test_pictures_and_metrics_do_not_depend_on_the_default_device(given):
    logits, labels, sets = map(given, (LOGITS, LABELS, SETS))
    metric = SetError(average="none", num_strata=10)

    def shown():
        figures = (
            sv.plot_reliability(logits, labels),
            sv.plot_error_size(logits, labels),
            sv.evaluate(sets, labels).plot(),
        )
        lines = [line.get_xydata().tolist() for figure in figures for axes in figure.axes for line in axes.lines]
        return lines, heights(metric.plot(metric(sets, labels, strata=labels))[1])

    expected = shown()
    with torch.device("meta"):
        assert shown() == expected


@pytest.mark.parametrize(
    "plot",
    [
        sv.evaluate(SETS, LABELS).plot,
        partial(sv.plot_reliability, LOGITS, LABELS),
        partial(sv.plot_error_size, LOGITS, LABELS),
        SetError().plot,
        partial(SetError(2, "none").plot, torch.zeros(2)),
    ],
    ids=["evaluation", "reliability", "error and size", "metric", "metric by class"],
)
def test_without_matplotlib_the_remedy_is_named(plot, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ModuleNotFoundError, match=r"needs matplotlib.*\[experiments\]"):
            plot()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sv.evaluate(SETS, LABELS).plot(["one"]), "1 class names for 10 classes"),
        (lambda: SetError(3, "none").plot(torch.zeros(2)), "a result of compute"),
        (lambda: sv.plot_reliability({}, LABELS), "no scores"),
        (lambda: sv.plot_error_size(SETS, LABELS), "pass real logits"),
        (lambda: sv.plot_error_size(LOGITS, LABELS, {"sets": SETS}), "evaluate"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure_open(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
    assert pyplot.get_fignums() == []
