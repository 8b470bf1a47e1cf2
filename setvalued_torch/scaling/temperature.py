"""Temperature scaling, fitted to the optimum of the likelihood."""

import math
from dataclasses import dataclass

import numpy as np

from setvalued_torch._public import public
from setvalued_torch.errors import GuaranteeWarning, warn
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.state import AsNumber
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.batch import Block, InputLayout
from setvalued_torch.kernels.arithmetic import logits_of
from setvalued_torch.kernels.likelihood import gap_moments
from setvalued_torch.kernels.multilabel import binary_gap_moments, binary_logits
from setvalued_torch.scaling.scaling import Scale, Scaling, ScalingSpec, ScalingState

BOUND = 1e6  # T stays between its inverse and itself
LAST_NEWTON_STEP = 5e-4  # relative; what is left after such a step is of the order of its square
NARROWEST_BRACKET = 1e-5


@public
class TemperatureScaling(Scaling):
    """Corrects a network that is too sure, or not sure enough, by dividing its logits by one number.

    The fit finds the number, called the temperature, that makes the true labels most likely. A call returns logits,
    in float32 at least, even if it is given probabilities. It has `fit`, `update`, `finalize` and `reset` as a `Rule`
    does. To put it between a network and a rule, give `SetValuedClassifier` the argument `temperature="fit"`.

    Args:
        temperature: The value to use until a fit replaces it. Above 1, it makes the probabilities less sure.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`. With
            `multilabel`, the fit minimises the binary log loss of all the labels that are known.

    Attributes:
        temperature: The value in use.

    Example:
        >>> import setvalued_torch as sv
        >>> logits, labels = [[4.0, 0.0]] * 4, [0, 0, 0, 1]  # 98 % sure, but right in 75 % of the rows
        >>> scaling = sv.TemperatureScaling().fit(logits, labels)
        >>> round(scaling.temperature, 3), scaling([4.0, 0.0]).softmax(-1)
        (3.641, tensor([0.7500, 0.2500]))
    """

    def __init__(
        self,
        temperature: float = 1.0,
        *,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        spec = TemperatureSpec(InputLayout(dim, from_logits, ignore_index, multilabel=multilabel))
        super().__init__(spec, ScalingState(temperature=number("temperature", temperature)))

    @property
    def temperature(self) -> float:
        return self.fitted.state.temperature

    @temperature.setter
    def temperature(self, value: float) -> None:
        self.fitted.store(ScalingState(temperature=number("temperature", value)))

    def extra_repr(self) -> str:
        return "temperature='fit'" if math.isnan(self.temperature) else f"temperature={self.temperature:.6g}"


@dataclass(frozen=True)
class TemperatureSpec(ScalingSpec):
    def solve(self, sample: Sample) -> ScalingState:
        return ScalingState(temperature=best_temperature(sample, self.layout))

    def ready(self, state: ScalingState, as_number: AsNumber) -> Scale | None:
        if math.isnan(state.temperature):  # a wrapper is still to fit it
            return None
        # Two tensors, since a CUDA graph takes in the first, and a check outside it reads the second.
        return Scale(as_number(state.temperature), mark=as_number(state.temperature))


def best_temperature(sample: Sample, layout: InputLayout) -> float:
    """The T at which the gap to the best logit is, on average, what the true labels have.

    The loss is convex in 1/T, and this is where its slope is zero. The mean gap is close to a power of T, so
    Newton's method runs on the logarithms of both, with bisection when a step is wild.
    """
    low, high = -math.log(BOUND), math.log(BOUND)
    position, last_step = 0.0, math.inf  # the position is log(1/T)
    while high - low > NARROWEST_BRACKET:
        true, mean, variance = _moments(sample, layout, math.exp(position))
        if true == mean == 0 and last_step == math.inf and _moments(sample, layout, 1 / BOUND)[1] == 0:
            return 1.0  # no temperature changes rows of equal or of one-hot scores
        low, high = (low, position) if true > mean else (position, high)
        step = math.inf
        if true > 0 and mean > 0 and variance > 0:
            step = max(-2.0, min(2.0, mean * math.log(mean / true) / (variance * math.exp(position))))
        if abs(step) < LAST_NEWTON_STEP:
            return _rounded(math.exp(-position - step))
        if not low < position + step < high or abs(step) > 0.75 * last_step:
            step = (low + high) / 2 - position
        position, last_step = _rounded(position + step), abs(step)

    if abs(position) < math.log(BOUND) - 2 * NARROWEST_BRACKET:
        return _rounded(math.exp(-position))
    temperature, cause = (
        (1 / BOUND, "every label is the best of its row")
        if position > 0
        else (BOUND, "the scores do no better than chance")
    )
    warn(
        f"The temperature hit its bound of {temperature:g}, as when {cause}. Check the labels, or add rows.",
        GuaranteeWarning,
    )
    return temperature


def _moments(sample: Sample, layout: InputLayout, inverse_temperature: float) -> list[float]:
    def of_block(block: Block) -> np.ndarray:
        scores, labels, from_logits = block.scores, block.beside.labels, layout.from_logits
        if layout.multilabel:
            return binary_gap_moments(binary_logits(scores, from_logits), labels, inverse_temperature).numpy()
        return gap_moments(logits_of(scores, from_logits), labels, inverse_temperature, sample.entries).numpy()

    sums = sum(sample.each(of_block), np.zeros(4))
    *moments, rows = sample.ranks.sum(sums).tolist()
    if rows == 0:
        raise ValueError("Every true label has probability 0, which no temperature changes; check the labels.")
    return moments


def _rounded(value: float) -> float:
    """To float32, which drops the last bits: those depend on the order of the batches."""
    return float(np.float32(value))
