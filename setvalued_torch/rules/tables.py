"""Answer a DataFrame: put its columns in the order of the fit, and the result back in the table's."""

from collections.abc import Callable
from typing import Any

from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import Array, as_tensor
from setvalued_torch.inputs.class_names import in_class_order
from setvalued_torch.rules.mask_guard import MaskGuard


def beside_rows(noise: Array | None, strata: Array | int | str | None) -> dict[str, Any]:
    """The keywords of a call. Only those that were given, since a subclass's `forward` may take the scores alone."""
    return {name: value for name, value in (("noise", noise), ("strata", strata)) if value is not None}


def answer_table(
    answer: Callable[..., Any], scores: Any, beside: dict[str, Any], names: Any, masks: MaskGuard, order_matters: bool
) -> Any:
    """`answer` gives a mask or a `Prediction` for a tensor. `names` are the classes of the fit, if they are known."""
    known = list(in_class_order(names, len(names))) if names else frames.numbering(len(frames.column_names(scores)))
    table = frames.table_of(scores, known, order_matters=order_matters)
    table.check_rows(**beside)
    result = answer(as_tensor("scores", table.values), **beside)
    result = result.as_in(table) if isinstance(result, Prediction) else frames.in_own_order(result, table.order)
    masks.note_table(result.sets if isinstance(result, Prediction) else result, table.is_reordered)
    return result
