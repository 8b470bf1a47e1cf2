"""What the experiments' figures share: a style for each rule, and ways to read the rows that they are drawn from."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from setvalued_torch.evaluation.canvas import BLUE, GREEN, ORANGE, PURPLE, RED, SKY
from setvalued_torch.evaluation.drawing import LINE_STYLES, LineStyle
from setvalued_torch.study import candidates, sweeps

# Rules that trace nearly one curve differ in width, so that neither hides the other.
RULE_STYLES = {
    **LINE_STYLES,
    sweeps.AVERAGE_SIZE: LineStyle(SKY, width=3.5),
    sweeps.AVERAGE_ERROR: LineStyle(BLUE),
    sweeps.HYBRID_SIZE: LineStyle(ORANGE, "--"),
    sweeps.HYBRID_ERROR: LineStyle(PURPLE, "--"),
    sweeps.CAPPED_ERROR: LineStyle(RED, ":"),
    sweeps.FLOORED_SIZE: LineStyle("black", ":"),
    candidates.F_BETA: LineStyle("black", "", "*"),
    "APS": LineStyle(RED, "", "s"),
    "RAPS": LineStyle(ORANGE, "", "^"),
    "average error, per class": LineStyle(BLUE, "", "o", hollow=True),
    "APS, per class": LineStyle(RED, "", "s", hollow=True),
    "RAPS, per class": LineStyle(ORANGE, "", "^", hollow=True),
    candidates.PER_DIFFICULTY: LineStyle(GREEN, "", "D", hollow=True),
    candidates.PER_STRATUM: LineStyle("black", "", "v", hollow=True),
    candidates.OVER_GROUPS: LineStyle(GREEN, "", "P"),
    candidates.COUNTED_ERROR: LineStyle(PURPLE, "", "o"),
    candidates.COUNTED_SIZE: LineStyle(PURPLE, "", "p"),
    candidates.VECTOR_SCALED: LineStyle(BLUE, "", "X"),
}


def grouped(rows: Iterable[Any], field: str) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for row in rows:
        groups[getattr(row, field)].append(row)
    return groups


def columns(rows: Sequence[Any], *fields: str) -> list[np.ndarray]:
    return [np.array([getattr(row, field) for row in rows]) for field in fields]
