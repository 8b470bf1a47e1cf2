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
    """Draw accuracy against the best label's probability, and the rows in each bin, in a new pyplot figure.

    To compare several scores for the same rows, name them: `{"raw": logits, "scaled": scaling(logits)}`.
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
    """Draw the mean size that each error costs on these rows, in a new pyplot figure.

    The curves are those of `TopK`, of `PointwiseError`, and of one threshold on the probabilities, which is what
    `AverageSize` and `AverageError` fit. `marks` adds a point for each named result of `evaluate`.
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
