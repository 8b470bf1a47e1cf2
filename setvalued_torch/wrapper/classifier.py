"""A network, a temperature and a rule, as one module."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any, Literal, Self

from torch import Tensor, nn
from tqdm.auto import tqdm

from setvalued_torch.checks.arguments import number, whole
from setvalued_torch.checks.inputs import Array, Block, checked_batch
from setvalued_torch.errors import NotFittedError
from setvalued_torch.fitting.pool import Pool
from setvalued_torch.fitting.sample import Sample
from setvalued_torch.fitting.spill import Columns
from setvalued_torch.fitting.state import State, Stateful, host_tensor
from setvalued_torch.fitting.stream import Stream
from setvalued_torch.kernels.blocks import is_traced
from setvalued_torch.kernels.likelihood import tempered_scores
from setvalued_torch.rules.aps import APS
from setvalued_torch.rules.error_rule import ErrorRule
from setvalued_torch.rules.prediction import Prediction
from setvalued_torch.rules.rule import Rule, ThresholdRule
from setvalued_torch.scaling.temperature import best_temperature
from setvalued_torch.wrapper.calibration_file import read_calibration, write_calibration
from setvalued_torch.wrapper.network import (
    Selector,
    call_network,
    evaluating,
    inputs_and_labels,
    logits_in,
    on_device_of,
    refuse_lone_batch,
    samples_before_padding,
)

Unpack = Callable[[Any], tuple[Any, Any]]


class SetValuedClassifier(Stateful):
    """Makes `network` answer with the label sets of `rule`.

    `temperature` is a number, or `"fit"` to have `calibrate` fit it. `select_logits` is the key, attribute,
    position or function that finds the logits in the network's output, where that is not plain to see.
    `metadata` is a dict of your own, such as class names, that travels in the calibration file.

    >>> import torch, setvalued_torch as sv
    >>> logits = torch.tensor([[4.0, 0.0, 0.0], [1.0, 0.9, 0.8]])
    >>> model = SetValuedClassifier(nn.Identity(), sv.AverageSize(2)).calibrate([logits], progress=False)
    >>> model(logits)
    tensor([[ True, False, False],
            [ True,  True,  True]])
    """

    _was_stale: bool

    def __init__(
        self,
        network: nn.Module,
        rule: Rule,
        temperature: float | Literal["fit"] = 1.0,
        *,
        select_logits: Selector | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network is a {type(network).__name__}; pass an nn.Module that returns logits.")
        if not isinstance(rule, Rule):
            raise TypeError(f"rule={rule!r} is not a rule; pass one such as AverageError(0.05).")
        self.network, self.rule, self.select_logits = network, rule, select_logits
        self.temperature = temperature
        self.metadata: dict[str, Any] = {}
        self.register_load_state_dict_post_hook(_note_readiness)

    @property
    def temperature(self) -> float:
        """T, or NaN until it is fitted. After setting it, a fitted threshold needs `calibrate` again."""
        return self._temperature

    @temperature.setter
    def temperature(self, value: float | Literal["fit"]) -> None:
        if isinstance(value, str) and value != "fit":
            raise ValueError(f"temperature={value!r} is not allowed; give a number above 0, or 'fit'.")
        fits = isinstance(value, str)
        self._restore({"temperature": math.nan if fits else number("temperature", value), "fits_temperature": fits})

    def forward(self, inputs: Any = None, *more: Any, noise: Array | None = None, **named: Any) -> Tensor:
        """The sets as a bool mask. `noise` goes to APS or RAPS, and everything else to the network."""
        self._check_ready()
        scores = self._tempered(logits_in(call_network(self.network, inputs, more, named), self.select_logits))
        return self.rule(scores) if noise is None else self._noisy_rule()(scores, noise)

    def predict(self, inputs: Any = None, *more: Any, noise: Array | None = None, **named: Any) -> Prediction:
        """The sets with their probabilities, from the network in eval mode. A bad row is named."""
        self._check_ready()
        rule = self.rule
        with evaluating(self.network) as network:
            logits = self._logits(network, inputs, more, named)
        if not rule.from_logits or self._temperature != 1:  # tempering hides whether the rows sum to 1
            checked_batch(logits, None, dim=rule.dim, from_logits=rule.from_logits, ignore_index=rule.ignore_index)
        scores = self._tempered(logits)
        return rule.predict(scores) if noise is None else self._noisy_rule().predict(scores, noise)

    def calibrate(
        self,
        loader: Iterable[Any],
        *,
        sync: bool = False,
        unpack: Unpack | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Fit the temperature, if asked to, and the rule, in one pass of the network over `loader`.

        A batch is inputs, (inputs, labels), or a dict with `labels`; `unpack` makes (inputs, labels) of any
        other. A rule with a guarantee and a fitted temperature each get a random half of the rows, drawn
        from `seed`. `sync` pools the rows of all ranks. If anything fails, the previous calibration stays.
        """
        pool = Pool(sync)
        with closing(Stream()) as stream, pool.failing_together():
            seed = whole("seed", seed, 0)
            self._collect(loader, stream, pool, unpack, progress)
            sample, temperature = stream.sample(pool), self._temperature
            if self._fits_temperature:
                for_temperature, sample = self._shares(sample, seed)
                temperature = best_temperature(for_temperature, self.rule.from_logits)
                sample = sample.map(self._kept_at(temperature))
            elif self.rule._summariser() is None:
                sample = sample.map(self._kept_at(temperature))
            state = self.rule._solve(sample)
        self.rule._restore(state | {"temperature": temperature})
        self._restore(self._state() | {"temperature": temperature})
        return self

    def save_calibration(self, path: str | os.PathLike[str]) -> None:
        """Write the rule, its threshold and the temperature, but no weights, as JSON."""
        self._check_ready()
        write_calibration(path, self.rule, self._state(), self.metadata)

    @classmethod
    def from_calibration(
        cls, network: nn.Module, path: str | os.PathLike[str], *, select_logits: Selector | None = None
    ) -> Self:
        """Wrap the network that the file was calibrated with."""
        rule, state, metadata = read_calibration(path)
        model = cls(network, rule, select_logits=select_logits)
        model._restore(state)
        model.metadata = metadata
        return model

    def extra_repr(self) -> str:
        return "temperature='fit'" if math.isnan(self._temperature) else f"temperature={self._temperature:.6g}"

    def _collect(
        self, loader: Iterable[Any], stream: Stream, pool: Pool, unpack: Unpack | None, progress: bool
    ) -> None:
        refuse_lone_batch(loader)
        # Rows shrink to the rule's summaries at once, unless the temperature is still to be found.
        is_summarised = not self._fits_temperature and self.rule._summariser() is not None
        summarise = self._kept_at(self._temperature) if is_summarised else None
        own_samples = samples_before_padding(loader) if pool.is_shared else None
        batches = tqdm(loader, "Calibrating", unit="batch", leave=False, disable=not progress or pool.rank > 0)
        seen = 0
        with evaluating(self.network) as network, batches:
            for position, batch in enumerate(batches):
                inputs, labels = unpack(batch) if unpack else inputs_and_labels(batch, network)
                if labels is None and (self._fits_temperature or self.rule.needs_labels):
                    raise ValueError(
                        "This calibration needs labels, and a batch has none. Have the loader give "
                        "(inputs, labels) or a dict with 'labels', or pass unpack=."
                    )
                logits = self._logits(network, inputs, (), {})
                try:
                    checked = self.rule._checked(logits, labels, None, stream.count == 0)
                except ValueError as error:
                    raise ValueError(f"Batch {position}, which starts at sample {seen}: {error}") from None
                stream.add(checked if own_samples is None else checked.first(max(0, own_samples - seen)), summarise)
                seen += len(logits)

    def _shares(self, sample: Sample, seed: int) -> tuple[Sample, Sample]:
        """The rows for the temperature and for the rule. A guarantee needs rows that T has not seen."""
        if not isinstance(self.rule, ErrorRule) or self.rule.guarantee == "plugin":
            return sample, sample
        if sample.count < 2:
            raise ValueError("One row cannot fit both a temperature and a threshold; give more rows.")
        return sample.split(sample.count // 2, seed)

    def _kept_at(self, temperature: float) -> Callable[[Block], Columns]:
        """A function from a block of raw rows to what the rule keeps of them at this temperature."""
        summarise = self.rule._summariser()

        def kept(block: Block) -> Columns:
            tempered = Block(tempered_scores(block[0], temperature, self.rule.from_logits, -1), *block[1:])
            return summarise(tempered) if summarise else tempered

        return kept

    def _logits(self, network: nn.Module, inputs: Any, more: tuple[Any, ...], named: dict[str, Any]) -> Tensor:
        more = tuple(on_device_of(network, part) for part in more)
        output = call_network(network, on_device_of(network, inputs), more, on_device_of(network, named))
        return logits_in(output, self.select_logits)

    def _tempered(self, logits: Tensor) -> Tensor:
        temperature = self._traced_temperature if is_traced() else self._temperature
        return tempered_scores(logits.detach(), temperature, self.rule.from_logits, self.rule.dim)

    def _noisy_rule(self) -> APS:
        if not isinstance(self.rule, APS):
            raise ValueError(f"{type(self.rule).__name__} draws nothing at random; leave out noise.")
        return self.rule

    def _is_stale(self) -> bool:
        """Whether the temperature is still to be fitted, or is not the one that the threshold was fitted at."""
        rule = self.rule
        if isinstance(rule, ThresholdRule) and rule._classes:
            return rule._fitted["temperature"] != self._temperature
        return math.isnan(self._temperature)

    def _check_ready(self) -> None:
        # A traced graph reads a flag, since comparing the numbers would recompile at every refit.
        if self._was_stale if is_traced() else self._is_stale():
            raise NotFittedError(
                "The temperature is not fitted yet, or is not the one that the threshold was fitted at; "
                "call calibrate(loader) first."
            )
        self.rule._ready_recipe()

    def _state(self) -> State:
        return {"temperature": self._temperature, "fits_temperature": self._fits_temperature}

    def _restore(self, state: State) -> None:
        self._temperature, self._fits_temperature = state["temperature"], bool(state["fits_temperature"])
        self._traced_temperature = host_tensor(self._temperature)
        _note_readiness(self)


def _note_readiness(model: SetValuedClassifier, *_: object) -> None:
    model._was_stale = model._is_stale()
