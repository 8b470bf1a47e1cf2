"""Vector scaling, shrunk towards the temperature, so that it has nothing to tune."""

import math
import zlib
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.state import AsNumber
from setvalued_torch.fitting.state_encoding import ROOM_BY_CLASS
from setvalued_torch.inputs.batch import Block, InputLayout
from setvalued_torch.kernels.arithmetic import logits_of
from setvalued_torch.kernels.likelihood import loss_sums
from setvalued_torch.scaling.descent import minimum
from setvalued_torch.scaling.scaling import Scale, Scaling, ScalingSpec, ScalingState
from setvalued_torch.scaling.temperature import best_temperature

TOLERANCE = 1e-7  # of the mean log loss, which float32 does not resolve much finer
NOTABLE_HARM = 0.01  # a share of the loss


@public
class VectorScaling(Scaling):
    """Corrects a network that favours some classes, with a temperature and then a weight and a bias for each class.

    A call returns the logits `weights * log_softmax(logits / temperature) + biases`. The fit keeps the weights near 1
    and the biases near 0 unless there are many rows for each class, so there is nothing to tune. If they would mostly
    fit noise, only the temperature is used. It has `fit`, `update`, `finalize` and `reset` as a `Rule` does.

    Args:
        dim, from_logits, ignore_index: How to read the scores and labels, as for `Rule`.

    Attributes:
        temperature: The fitted temperature.
        weights, biases: The fitted tensors, with an entry for each class.

    Example:
        >>> import setvalued_torch as sv
        >>> logits, labels = [[2.0, 0.0]] * 400 + [[4.0, 0.0]] * 400, [1, 1, 1, 0] * 100 + [0, 0, 0, 1] * 100
        >>> sv.VectorScaling().fit(logits, labels)([[2.0, 0.0], [4.0, 0.0]]).argmax(-1)
        tensor([1, 0])
    """

    def __init__(self, *, dim: int = -1, from_logits: bool = True, ignore_index: int = -100) -> None:
        spec = VectorSpec(InputLayout(dim, from_logits, ignore_index))
        super().__init__(spec, ScalingState(fits_temperature=True))

    @property
    def temperature(self) -> float:
        return self.fitted.read().state.temperature

    @property
    def weights(self) -> Tensor:
        return torch.tensor(self.fitted.read().state.weights, device="cpu")

    @property
    def biases(self) -> Tensor:
        return torch.tensor(self.fitted.read().state.biases, device="cpu")


@dataclass(frozen=True)
class VectorSpec(ScalingSpec):
    room: ClassVar[int] = ROOM_BY_CLASS

    def solve(self, sample: Sample) -> ScalingState:
        temperature = best_temperature(sample, self.layout)
        vectors = _best_vectors(sample, self.layout.from_logits, temperature).round(7)  # shorter as text
        weights, biases = vectors.tolist()
        return ScalingState(temperature=temperature, weights=weights, biases=biases, fits_temperature=True)

    def check_stored(self, state: ScalingState) -> None:
        super().check_stored(state)
        weights, biases = np.asarray(state.weights, float), np.asarray(state.biases, float)
        are_vectors = weights.ndim == 1 and weights.shape == biases.shape and np.isfinite([weights, biases]).all()
        if not are_vectors and not math.isnan(state.temperature):
            raise ValueError("The saved weights and biases are not a finite number for each class; fit them again.")

    def ready(self, state: ScalingState, as_number: AsNumber) -> Scale | None:
        temperature, weights, biases = state.temperature, state.weights, state.biases
        if math.isnan(temperature) or weights is None or biases is None:
            return None
        mark = -1.0 - zlib.crc32(np.array([temperature, *weights, *biases], "<f8").data)  # unlike any temperature
        return Scale(as_number(temperature), as_number(mark), (as_number(weights), as_number(biases)))


def _best_vectors(sample: Sample, from_logits: bool, temperature: float) -> np.ndarray:
    """The weights and biases that minimise the summed log loss + L · (‖weights − 1‖² + ‖biases‖²)."""
    classes = sample.classes
    start = np.stack([np.ones(classes), np.zeros(classes)])

    def sums_at(vectors: np.ndarray, with_curvature: bool) -> np.ndarray:
        def of_block(block: Block) -> np.ndarray:
            logits, given = logits_of(block.scores, from_logits), torch.from_numpy(vectors)
            return loss_sums(logits, block.beside.labels, temperature, given, with_curvature, sample.entries).numpy()

        return sample.ranks.sum(sum(sample.each(of_block), np.zeros((6 if with_curvature else 3, classes))))

    def measure(vectors: np.ndarray) -> tuple[float, np.ndarray]:
        sums, shift = sums_at(vectors, with_curvature=False), vectors - start
        return sums[0].sum() + classes * np.vdot(shift, shift), sums[1:] + 2 * classes * shift

    first = sums_at(start, with_curvature=True)
    in_weight, mixed, in_bias = first[3] + 2 * classes, first[4], first[5] + 2 * classes
    determinant = in_weight * in_bias - mixed**2

    def newton_step(slope: np.ndarray) -> np.ndarray:
        """As if the classes did not interact, which leaves two equations for each."""
        solved = [in_bias * slope[0] - mixed * slope[1], in_weight * slope[1] - mixed * slope[0]]
        return np.stack(solved) / determinant

    best, penalised = minimum(measure, start, (first[0].sum(), first[1:3]), newton_step, TOLERANCE * sample.count)
    # A network that makes few mistakes gives few rows to learn from, however many there are. Each free number
    # that is fitted to noise then costs new rows half a unit of loss, so it must gain one here (Akaike's rule).
    gain = first[0].sum() - penalised + classes * np.vdot(best - start, best - start)
    free_numbers = np.sum(2 - 2 * classes * (in_weight + in_bias) / determinant)
    return start if gain < free_numbers and free_numbers / 2 > NOTABLE_HARM * first[0].sum() else best
