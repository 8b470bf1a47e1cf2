"""`plot_reliability` and `plot_error_size`. matplotlib is optional, so it is imported only when one is called."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

from setvalued_torch.errors import require_extra
from setvalued_torch.evaluation.evaluation import Evaluation
from setvalued_torch.evaluation.probability_quality import BINS, labelled_blocks, reliability_of
from setvalued_torch.evaluation.ranking import error_size_curves
from setvalued_torch.inputs.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_reliability(
    logits: Array | Mapping[str, Array],
    labels: Array,
    bins: int = BINS,
    *,
    dim: int = -1,
    from_logits: bool = True,
    ignore_index: int = -100,
) -> "Figure":
    """Draw how often the likeliest label is right against its probability, and return the matplotlib figure.

    A classifier whose probabilities are right lies on the diagonal. Plots need the `experiments` extra.

    Args:
        logits: The scores. To compare several scores of the same rows, pass a dict of them by name.
        labels: The true class of each row.
        bins: The number of equal ranges of probability.
        dim, from_logits, ignore_index: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> logits, labels = [[4.0, 0.0]] * 4, [0, 0, 0, 1]
        >>> scaled = sv.TemperatureScaling().fit(logits, labels)(logits)
        >>> sv.plot_reliability({"raw": logits, "scaled": scaled}, labels).savefig("reliability.png")
    """
    require_extra("matplotlib", "A plot")
    from setvalued_torch.evaluation import canvas, drawing

    variants = logits if isinstance(logits, Mapping) else {"these scores": logits}
    if not variants:
        raise ValueError("There are no scores to draw; give logits, or a dict of them by name.")
    binned = {
        name: reliability_of(labelled_blocks(scores, labels, dim, from_logits, ignore_index), bins, from_logits)
        for name, scores in variants.items()
    }
    return canvas.in_pyplot(partial(drawing.draw_reliability, variants=binned))


def plot_error_size(
    logits: Array,
    labels: Array,
    marks: Mapping[str, Evaluation] | None = None,
    *,
    dim: int = -1,
    from_logits: bool = True,
    ignore_index: int = -100,
) -> "Figure":
    """Draw the mean set size that each error costs on these rows, and return the matplotlib figure.

    There is a curve for `TopK`, one for `PointwiseError`, and one for a single threshold on the probabilities, which
    is what `AverageSize` and `AverageError` fit. Plots need the `experiments` extra.

    Args:
        logits, labels: The scores, and the true class of each row.
        marks: Results of `evaluate` by name. Each is drawn as a point.
        dim, from_logits, ignore_index: How to read the scores and labels, as for `Rule`.

    Example:
        >>> import setvalued_torch as sv
        >>> logits, labels = [[2.0, 1.0, 0.0]] * 4, [0, 0, 1, 2]
        >>> marks = {"top 2": sv.evaluate(sv.TopK(2)(logits), labels)}
        >>> sv.plot_error_size(logits, labels, marks).savefig("error-size.png")
    """
    require_extra("matplotlib", "A plot")
    from setvalued_torch.evaluation import canvas, drawing

    if marks is not None and not (
        isinstance(marks, Mapping) and all(hasattr(result, "mean_size") for result in marks.values())
    ):
        raise ValueError('The marks are not results by name; give a dict such as {"APS": evaluate(sets, labels)}.')
    points = {name: (result.error, result.mean_size) for name, result in (marks or {}).items()}
    curves = error_size_curves(partial(labelled_blocks, logits, labels, dim, from_logits, ignore_index), from_logits)
    return canvas.in_pyplot(partial(drawing.draw_error_size, curves=curves, marks=points))
