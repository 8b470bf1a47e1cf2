"""Estimate how the mix of classes has changed, from unlabelled rows (Saerens, Latinne and Decaestecker, 2002)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import Batch, InputLayout, RawBatch, RowData
from setvalued_torch.scaling.scaling import Scale
from setvalued_torch.scaling.vector import VectorScaling

MOST_STEPS = 5000
MOST_IN_FLOAT64 = 2**22  # probabilities. More are held in float32, which halves the time of a step.
TOLERANCES = {torch.float64: 1e-10, torch.float32: 1e-6}
REMEMBERED_STEPS = 10


class Shift(NamedTuple):
    class_weight: Tensor
    mix: Tensor
    old_mix: Tensor


def estimate_shift(
    logits: Array,
    labels: Array,
    new_logits: Array,
    *,
    dim: int = -1,
    from_logits: bool = True,
    ignore_index: int = -100,
) -> Shift:
    """Estimate how much more common each class has become, from new rows that have no labels.

    Give the result's `class_weight` to `AverageError`, `APS` or `RAPS`, and fit on the labelled rows again. The weights
    are an estimate, so that fit has no guarantee, and it mends nothing but a change in the mix of classes.

    Args:
        logits, labels: Labelled rows that the network was not trained on, such as the calibration rows.
        new_logits: The scores of recent rows.
        dim, from_logits, ignore_index: How to read the scores and labels, as for `Rule`.

    Returns:
        A named tuple of tensors with an entry for each class. `old_mix` and `mix` are the classes' shares before and
        now, and `class_weight` is how many times as common each has become.

    Example:
        >>> import setvalued_torch as sv
        >>> logits, labels = [[2.0, 0.0]] * 100 + [[0.0, 2.0]] * 100, [0] * 90 + [1] * 100 + [0] * 10
        >>> shift = sv.estimate_shift(logits, labels, [[2.0, 0.0]] * 260 + [[0.0, 2.0]] * 740)
        >>> shift.mix.round(decimals=2).tolist(), shift.class_weight.round(decimals=1).tolist()
        ([0.2, 0.8], [0.4, 1.6])
    """
    layout = InputLayout(dim, from_logits, ignore_index)
    scale = VectorScaling(dim=dim, from_logits=from_logits, ignore_index=ignore_index).fit(logits, labels).ready()
    old = layout.batch(RawBatch(logits, RowData(labels)))
    classes = old.rows.shape[-1]
    new = layout.batch(RawBatch(new_logits), needs_labels=False, known=old.class_names or frames.numbering(classes))
    if new.rows.shape[-1] != classes or not new.size:
        raise ValueError(
            f"The new scores have shape {tuple(new.rows.shape)}; give some rows with the same {classes} classes."
        )
    old_mix = sum(block.sum(0).cpu().double() for block in _probabilities(old, scale)) / old.size
    dtype = torch.float64 if new.rows.numel() <= MOST_IN_FLOAT64 and not new.rows.is_mps else torch.float32
    blocks = [block.to(dtype) for block in _probabilities(new.checked(), scale)]

    def step(weights: Tensor) -> Tensor:
        """Share each new row among the classes as these weights say. The counts are drawn towards no change."""
        given = weights.to(blocks[0])
        counts = weights * sum(((block @ given).reciprocal() @ block).cpu().double() for block in blocks)
        return ((counts / old_mix).nan_to_num(0, 0) + classes) / (new.size + classes)

    weights = _fixed_point(step, torch.ones(classes, dtype=torch.float64, device="cpu"), TOLERANCES[dtype])
    return Shift(weights, weights * old_mix / (weights * old_mix).sum(), torch.as_tensor(old_mix))


def _probabilities(batch: Batch, scale: Scale) -> Iterator[Tensor]:
    layout = InputLayout(from_logits=batch.from_logits)
    return (scale.logits(batch.block(index).scores, layout).softmax(-1) for index in batch.indices())


def _fixed_point(step: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Tensor:
    """Repeat a step on positive numbers, with Anderson's acceleration on their logarithms while that helps."""
    point = start
    results: list[np.ndarray] = []
    moves: list[np.ndarray] = []
    for _ in range(MOST_STEPS):
        result = step(point)
        move = (result / point).log().numpy()
        if abs(move).max() < tolerance:
            break
        if moves and move @ move > 4 * moves[-1] @ moves[-1]:
            point, results, moves = torch.from_numpy(np.exp(results[-1])), [], []
            continue
        results, moves = [*results[-REMEMBERED_STEPS:], result.log().numpy()], [*moves[-REMEMBERED_STEPS:], move]
        shares = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=1e-8)[0]
        point = torch.from_numpy(np.exp(results[-1] - (shares @ np.diff(results, axis=0)).clip(-2, 2)))
    return result
