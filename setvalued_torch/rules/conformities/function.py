"""A user's own conformity."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from setvalued_torch.fitting.state import State
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.conformities.probability import Probability


@dataclass(frozen=True)
class Function(Probability):
    conformity: Callable[[Tensor], Tensor]
    least, most = -math.inf, None

    def completed(self, recipe: Recipe, numbers: State) -> Recipe:
        return recipe._replace(function=self._checked)

    def _checked(self, probabilities: Tensor) -> Tensor:
        values = self.conformity(probabilities.clone())  # which may be the user's own scores
        if not isinstance(values, Tensor) or values.shape != probabilities.shape or values.is_complex():
            given = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise ValueError(
                f"The conformity function gave {given} for probabilities of shape {tuple(probabilities.shape)}; "
                "have it return a tensor with a real number for each label."
            )
        return values.detach().to(probabilities.dtype)
