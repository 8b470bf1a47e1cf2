"""What the fits need to know of a matrix of rows, from compiled loops."""

import math

import numpy as np
import torch
from torch import Tensor

from setvalued_torch.kernels import portable
from setvalued_torch.kernels.arithmetic import IMPOSSIBLE, logits_of, widened
from setvalued_torch.kernels.blocks import Index, block_at
from setvalued_torch.kernels.cpu.block import Block
from setvalued_torch.kernels.cpu.buffers import packed, softmax_of
from setvalued_torch.kernels.cpu.loops import losses, sums
from setvalued_torch.kernels.cpu.loops.lanes import LANES
from setvalued_torch.kernels.cpu.threads import each_block
from setvalued_torch.kernels.recipe import Recipe

SHORT_ROW = 40  # classes; up to here, the loops that take sixteen rows at a time are faster
FLOAT32 = np.dtype(np.float32)


def label_conformity(scores: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    own, all_labels = _column(scores), labels.numpy()

    def work(index: Index, rows: slice) -> None:
        block = Block(block_at(scores, index), recipe)
        places = np.arange(0, block.scores.size, scores.shape[1]) + all_labels[rows]
        if recipe.function is None and recipe.frequencies is not None:  # divide only the true label's probability
            with np.errstate(all="ignore"):
                frequencies = recipe.frequencies.numpy().astype(block.real)[all_labels[rows]]
                own[rows] = _nan_as_passing(block.probabilities.take(places) / frequencies, block.probabilities[:, 0])
        else:
            own[rows] = _conformity(block).take(places)
        if recipe.max_size is not None:
            own[rows][~block.top(recipe.max_size).take(places)] = -math.inf
        if (floor := block.floor()) is not None:
            own[rows][floor.take(places)] = math.inf

    each_block(work, scores, threaded=recipe.function is None)
    return torch.from_numpy(own)


def label_standing(scores: Tensor, labels: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    columns = np.empty(len(scores), np.int64), _column(scores), np.empty(len(scores), np.int64)
    all_labels = labels.long().numpy()

    def work(index: Index, rows: slice) -> None:
        block = Block(block_at(scores, index), recipe)
        kind, parts = (recipe.from_logits, recipe.total_is_one), (column[rows] for column in columns)
        sums.standing(block.real)(block.scores, block.probabilities, all_labels[rows], *kind, *parts)

    each_block(work, scores)
    tails, probabilities, ranks = map(torch.from_numpy, columns)
    return tails, probabilities, ranks


def contested_conformity(scores: Tensor, recipe: Recipe) -> tuple[Tensor, int]:
    block = Block(scores, recipe)
    values = torch.from_numpy(_conformity(block))
    if recipe.max_size is not None:
        values = values.where(torch.from_numpy(block.top(recipe.max_size)), -1)
    if (floor := block.floor()) is None:
        return values, 0
    return values.masked_fill(torch.from_numpy(floor), -1), int(np.count_nonzero(floor))


def row_difficulty(scores: Tensor, from_logits: bool) -> Tensor:
    difficulty = _column(scores)

    def work(index: Index, rows: slice) -> None:
        logits = packed(logits_of(block_at(scores, index), from_logits)).numpy()
        others, gaps = np.empty_like(logits), difficulty[rows]
        sums.without_best(logits.dtype)(logits, others, gaps)
        with np.errstate(invalid="ignore"):
            gaps -= torch.from_numpy(softmax_of(torch.from_numpy(others))).amax(-1).log().numpy()

    each_block(work, scores)
    return torch.from_numpy(np.fmax(difficulty, IMPOSSIBLE, out=difficulty))


def are_unsure(scores: Tensor, from_logits: bool, level: float | Tensor) -> Tensor:
    """One quick pass estimates each row's confidence. Where that is too close to call, it is computed exactly."""
    if scores.dtype == torch.float64:  # the loop's eˣ is only as exact as float32
        return -row_difficulty(scores, from_logits) <= level
    estimates = _column(scores)

    def work(index: Index, rows: slice) -> None:
        logits = packed(logits_of(block_at(scores, index), from_logits)).numpy()
        losses.confidences(logits.dtype)(logits, estimates[rows])

    each_block(work, scores)
    confidence = torch.from_numpy(estimates).clamp_(max=-IMPOSSIBLE)
    rounding = (confidence.abs() + scores.shape[1] + 64) * (4 * torch.finfo(torch.float32).eps)
    if len(doubtful := ((confidence - level).abs() <= rounding).nonzero()[:, 0]):
        confidence[doubtful] = -row_difficulty(scores[doubtful], from_logits)
    return confidence <= level


def values_within(values: Tensor, low: float, high: float) -> tuple[Tensor, int]:
    flat = widened(values).numpy().ravel()
    found = np.empty_like(flat)
    kept, above = sums.values_within(flat.dtype)(flat, low, high, found)
    return torch.from_numpy(found[:kept].copy()), above


def gap_moments(logits: Tensor, labels: Tensor, inverse_temperature: float) -> Tensor:
    if logits.dtype == torch.float64:  # the loop's eˣ is only as exact as float32
        return portable.gap_moments(logits, labels, inverse_temperature)
    parts: dict[int, np.ndarray] = {}
    all_labels = labels.long().contiguous().numpy()

    def work(index: Index, rows: slice) -> None:
        block, found = widened(block_at(logits, index)), parts.setdefault(rows.start, np.zeros(4))
        if block.shape[1] > SHORT_ROW:
            loop, block = losses.gap_moments, packed(block)
        else:
            loop, block = losses.gap_moments_by_class, block.T if block.stride(0) == 1 else packed(block.T)
        loop(FLOAT32)(block.numpy(), all_labels[rows], inverse_temperature, found)

    each_block(work, logits)
    moments = sum((parts[start] for start in sorted(parts)), np.zeros(4))  # a fixed order, so threads change no bit
    return torch.from_numpy(moments / [1, inverse_temperature, inverse_temperature**2, 1])


def vector_loss_sums(
    logits: Tensor, labels: Tensor, temperature: float, vectors: Tensor, with_curvature: bool
) -> Tensor:
    if logits.dtype == torch.float64:  # the loop's eˣ is only as exact as float32
        return portable.vector_loss_sums(logits, labels, temperature, vectors, with_curvature)
    values, lines = packed(logits).numpy(), (6 if with_curvature else 3, logits.shape[1])
    weights, biases = vectors.numpy().astype(values.dtype)
    scratch, found = np.zeros((2 + lines[0], lines[1] + LANES), values.dtype), np.zeros(lines)
    losses.vector_sums(values.dtype)(values, labels.long().numpy(), 1 / temperature, weights, biases, scratch, found)
    return torch.from_numpy(found)


def _column(scores: Tensor) -> np.ndarray:
    return np.empty(len(scores), np.float64 if scores.dtype == torch.float64 else np.float32)


def _conformity(block: Block) -> np.ndarray:
    recipe = block.recipe
    if recipe.from_logits and recipe.function is None and recipe.frequencies is not None:
        frequencies = recipe.frequencies.numpy().astype(block.real)
        if frequencies.min() >= np.finfo(block.real).tiny:  # then the division makes no NaN of its own
            is_needed_again = recipe.pointwise_error is not None
            return np.divide(block.probabilities, frequencies, out=None if is_needed_again else block.probabilities)
    return portable.fitted_conformity(torch.from_numpy(block.probabilities), recipe).numpy()


def _nan_as_passing(conformity: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """NaN passes every threshold, unless it comes from a row with no softmax."""
    return np.where(np.isnan(conformity) & ~np.isnan(probabilities), math.inf, conformity)
