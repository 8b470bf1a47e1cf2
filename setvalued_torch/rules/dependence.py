"""Notice a promise that counts as independent what is not."""

import math

from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.inputs.batch import Batch


def warn_of_dependence(first: Batch, unit: str | None, guarantee: str) -> None:
    shape = first.rows.shape[:-1]
    if unit == "example" and len(shape) == 1 and first.samples is None:
        warn(
            f"With unit='example', each of these {shape[0]} rows is an example of its own. If they are tokens or "
            "pixels, do not flatten them; if they are independent, leave out unit.",
            GuaranteeWarning,
        )
    if unit is None and guarantee == "pac" and math.prod(shape) > (first.samples or math.prod(shape[:1])):
        text = (
            "$guarantee= counts every row as independent, and the pixels of an image or the tokens of a text are "
            "not, so it would fail far more often than $delta. Pass $unit=[[, or unit='row' if they are independent]]."
        )
        warn(Message(text, guarantee=guarantee, unit="example"), GuaranteeWarning)
