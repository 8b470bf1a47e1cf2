"""What all rules have in common."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from setvalued_torch.checks.arguments import whole
from setvalued_torch.checks.inputs import (
    Array,
    Block,
    as_tensor,
    checked_batch,
    class_count,
    refuse_negative_probabilities,
)
from setvalued_torch.errors import NotFittedError
from setvalued_torch.fitting.fittable import Fittable
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State, host_tensor
from setvalued_torch.kernels.arithmetic import probabilities_of
from setvalued_torch.kernels.blocks import is_plain_cpu, is_traced
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.sets import label_sets
from setvalued_torch.rules.prediction import Prediction


class Rule(Fittable):
    """Turns scores into label sets. Every rule is an `nn.Module` with these methods."""

    _size_arguments: tuple[str, ...] = ()
    """The arguments that count labels, and so cannot exceed the number of classes."""

    def __init__(self, dim: int, from_logits: bool, ignore_index: int) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self._classes = 0
        self._recipe: Recipe | None = None
        self._traced_recipe: Recipe | None = None

    @property
    def threshold(self) -> Any:
        """θ as a float; a tensor of one for each class with `per_class=True`; None if the rule has none."""
        threshold = self._ready_recipe().threshold
        return threshold.clone() if isinstance(threshold, Tensor) else threshold

    def forward(self, logits: Array) -> Tensor:
        """A bool mask with the shape and device of `logits`. A row with NaN or +inf gets the full set."""
        scores, recipe = self._prepared(logits)
        return label_sets(scores, recipe, self.dim)

    def predict(self, logits: Array) -> Prediction:
        """The sets with their probabilities. Unlike a call, this checks every value and names a bad row."""
        return self._predict(logits, self)

    def extra_repr(self) -> str:
        defaults = self._signature()
        arguments = self._arguments().items()
        return ", ".join(f"{name}={value!r}" for name, value in arguments if value != defaults[name].default)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ and name in self._signature():
            raise AttributeError(f"Changing {name} would leave the sets stale; make a new {type(self).__name__}.")
        super().__setattr__(name, value)

    @classmethod
    @functools.cache
    def _signature(cls) -> dict[str, inspect.Parameter]:
        named = inspect.signature(cls).parameters.items()
        return {name: p for name, p in named if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this rule again."""
        return {name: getattr(self, name) for name in self._signature()}

    def _settings(self) -> dict[str, Any]:
        return {"name": type(self).__name__, **self._arguments()}

    def _summariser(self) -> Callable[[Block], Columns] | None:
        return lambda block: (block.scores[:0, 0],)  # nothing, unless there is a threshold to fit

    def _solve(self, sample: Sample) -> State:
        return {"classes": sample.classes}

    def _state(self) -> State:
        return {"classes": self._classes}

    def _restore(self, state: State) -> None:
        self._classes = whole("classes", int(state["classes"]), 0)

    def _check_classes(self, classes: int) -> None:
        for name in self._size_arguments:
            if (size := getattr(self, name)) is not None and size > classes:
                raise ValueError(f"{name}={size:g} exceeds the {classes} classes; lower it, or check dim.")

    def _ready_recipe(self) -> Recipe:
        recipe = self._traced_recipe if is_traced() else self._recipe
        if recipe is None:
            raise NotFittedError(
                f"{type(self).__name__} has no threshold yet; call fit() first, or finalize() after update(), "
                "or calibrate() on its classifier."
            )
        return recipe

    def _prepared(self, logits: Array) -> tuple[Tensor, Recipe]:
        """The checks that do not wait for a device."""
        recipe = self._ready_recipe()
        scores = as_tensor("scores", logits)
        classes = class_count(scores, self.dim)
        if classes != self._classes:
            if self._classes:
                raise ValueError(
                    f"These scores have {classes} classes, but the rule was fitted on {self._classes}; "
                    "fit it again on this network, or check dim."
                )
            self._check_classes(classes)
        if not self.from_logits and not is_traced() and is_plain_cpu(scores):
            refuse_negative_probabilities(scores)
        return scores, recipe

    def _predict(self, logits: Array, sets_of: Callable[[Tensor], Tensor]) -> Prediction:
        batch = checked_batch(logits, None, dim=self.dim, from_logits=self.from_logits, ignore_index=self.ignore_index)
        scores = batch.rows.movedim(-1, self.dim)
        probabilities = probabilities_of(batch.rows, self.from_logits).movedim(-1, self.dim)
        return Prediction(sets_of(scores), probabilities, scores, self.dim)


class ThresholdRule(Rule):
    """A rule whose threshold comes from calibration rows."""

    per_class = False

    def __init__(self, dim: int, from_logits: bool, ignore_index: int) -> None:
        super().__init__(dim, from_logits, ignore_index)
        self._fitted: State = {"threshold": math.nan, "temperature": 1.0}

    def _bounds(self) -> Recipe:
        """The recipe without its fitted numbers."""
        return Recipe(self.from_logits)

    def _threshold_from(self, sample: Sample) -> State:
        """The threshold, and whatever else is fitted with it."""
        raise NotImplementedError

    def _recipe_from(self, fitted: State) -> Recipe:
        return self._bounds()._replace(threshold=fitted["threshold"])

    def _summariser(self) -> Callable[[Block], Columns] | None:
        return None

    def _solve(self, sample: Sample) -> State:
        # A classifier overwrites the temperature with the one that it applied to these rows.
        return {"classes": sample.classes, "temperature": 1.0, **self._threshold_from(sample)}

    def _state(self) -> State:
        return {**super()._state(), **self._fitted}

    def _restore(self, state: State) -> None:
        fitted = {name: state[name] for name in self._fitted}
        tensors = {name: host_tensor(value) for name, value in fitted.items()}
        classes = int(state["classes"])
        if classes:
            self._check_classes(classes)
            shapes = dict.fromkeys(fitted, ()) | {"threshold": (classes,) if self.per_class else ()}
            for name, tensor in tensors.items():
                if tensor.shape != shapes[name] or torch.isnan(tensor).any():
                    raise ValueError(f"The saved {name} does not suit {self!r}; fit it again.")
        super()._restore(state)
        self._fitted = fitted
        numbers = {name: tensor if tensor.ndim else float(tensor) for name, tensor in tensors.items()}
        self._recipe = self._recipe_from(numbers) if classes else None
        self._traced_recipe = self._recipe_from(tensors) if classes else None
