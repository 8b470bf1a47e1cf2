"""A network, a scaling and a rule, as one module."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

from torch import Tensor, nn

from setvalued_torch import _version_1
from setvalued_torch._public import public
from setvalued_torch.errors import InputWarning, NotFittedError, warn
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.fitting.compiled_checks import is_compiled, require_equal
from setvalued_torch.fitting.fittable import upgrade_entries
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.fitting.state_buffer import STATE_VERSION, Snapshot, StateBuffer, fits_locked, load_together
from setvalued_torch.fitting.state_encoding import has_values
from setvalued_torch.inputs.arguments import flag, not_allowed, number, whole
from setvalued_torch.inputs.arrays import Array, row_shape
from setvalued_torch.inputs.classes import Classes
from setvalued_torch.inputs.named_values import Names, names_in
from setvalued_torch.kernels.blocks import is_traced
from setvalued_torch.rules.calibration_file import read_calibration, write_calibration
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleState
from setvalued_torch.rules.tables import beside_rows
from setvalued_torch.scaling.scaling import Scale, Scaling, ScalingState
from setvalued_torch.scaling.temperature import TemperatureScaling
from setvalued_torch.scaling.vector import VectorScaling
from setvalued_torch.wrapper.batches import Unpack, split_off_strata
from setvalued_torch.wrapper.collection import Collector
from setvalued_torch.wrapper.distributed import gathering_shards
from setvalued_torch.wrapper.eval_mode import in_eval_mode, set_mode, without_ddp
from setvalued_torch.wrapper.fingerprint import Fingerprint, fingerprint_of
from setvalued_torch.wrapper.joint_fit import JointFit
from setvalued_torch.wrapper.loaders import LoaderPass
from setvalued_torch.wrapper.mismatches import refuse_mismatch
from setvalued_torch.wrapper.network import ScoreReader, Selector, call_network, head_of, on_device_of
from setvalued_torch.wrapper.tokens import may_be_padded, real_rows, real_tokens_of_call
from setvalued_torch.wrapper.weights_check import WeightsWatch, known_fingerprint, note_origin, warn_of_other_head

_STALE = "The temperature is not the one that the threshold was fitted at; call calibrate(loader) first."
_PARTS = ("network", "scaling", "rule")
_REORDERED = (
    "The table has its columns in another order than metadata['class_names'], which it replaces. Tensors and arrays "
    "are now taken in the table's order; to keep the other, select the columns in it."
)


class _FitInUse(NamedTuple):
    """The scaling and the threshold that were in force at one moment. A call uses these, whatever happens meanwhile."""

    rule: Rule
    scale: Scale
    rule_snapshot: Snapshot[RuleState]


@public
class SetValuedClassifier(nn.Module):
    """A network and a rule as one `nn.Module`, which takes the network's inputs and answers with sets of labels.

    The network always runs in eval mode, and each of its layers gets its own mode back afterwards. It may return a
    tensor, an object with `.logits`, a dict with `"logits"` or `"out"`, or a tuple or dict with one tensor besides a
    loss. A single logit for each input, as `BCEWithLogitsLoss` trains it, counts as the score of class 1 of two.

    Args:
        network: Your trained classifier.
        rule: The rule that makes the sets, such as `AverageError(0.05)`.
        temperature: A number that the logits are divided by, or `"fit"` to have `calibrate` find the best one.
        scaling: A correction to use in place of the temperature, such as `VectorScaling()`. `calibrate` fits it, and
            it takes the rule's `dim` and `from_logits`.
        select_logits: Where the logits are, if the network returns something else than the above: a key, an
            attribute's name, a position, or a function of the output.

    Attributes:
        network, scaling, rule: The three parts, in the order that a call runs them.
        temperature: The temperature in use, or NaN until it is fitted. If you change it or the scaling, a fitted rule
            raises `NotFittedError` until you calibrate again.
        metadata: A dict for your own JSON values. It is saved in the calibration file, but not in the `state_dict`.
        class_names: The names under `metadata["class_names"]`, or else those that the rule has.

    Methods:
        calibrate, forward, predict, collect, save_calibration, from_calibration

    Example:
        >>> import torch
        >>> import setvalued_torch as sv
        >>> network, inputs = torch.nn.Identity(), torch.tensor([[4.0, 0.0, 0.0], [1.0, 0.9, 0.8]])
        >>> model = sv.SetValuedClassifier(network, sv.AverageSize(2)).calibrate([inputs], progress=False)
        >>> model(inputs)
        tensor([[ True, False, False],
                [ True,  True,  True]])
    """

    scaling: Scaling
    _gives_logits: bool | None = None
    """What the network gives, where that is not what the rule takes."""
    _scores_checked: Scale | None = None
    """The fit that the kind of the network's scores was last checked against."""
    _is_select_stored = False

    def __init__(
        self,
        network: nn.Module,
        rule: Rule,
        temperature: float | Literal["fit"] = 1.0,
        *,
        scaling: Scaling | None = None,
        select_logits: Selector | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network is a {type(network).__name__}; pass an nn.Module that returns logits.")
        if not isinstance(rule, Rule):
            raise TypeError(f"rule={rule!r} is not a rule; pass one such as AverageError(0.05).")
        if not isinstance(scaling, Scaling | None):
            raise TypeError(f"scaling={scaling!r} is not a scaling; pass VectorScaling() or TemperatureScaling().")
        if scaling is not None and temperature not in (1.0, "fit"):
            raise ValueError("A scaling fits its own temperature; give either temperature or scaling.")
        self.network, self.scaling, self.rule = network, scaling or TemperatureScaling(), rule
        self.select_logits = select_logits
        if scaling is None:
            self.temperature = temperature
        else:
            scaling.fitted.amend(fits_temperature=True)
        self.metadata: dict[str, Any] = dict(rule.metadata)

    @property
    def temperature(self) -> float:
        """T, or NaN until it is fitted. After setting it, a fitted threshold needs `calibrate` again."""
        return self.scaling.fitted.state.temperature

    @temperature.setter
    def temperature(self, value: float | Literal["fit"]) -> None:
        if not isinstance(self.scaling, TemperatureScaling):
            raise ValueError("This scaling's temperature belongs with its other numbers; call calibrate() instead.")
        if (fits := isinstance(value, str)) and value != "fit":
            raise not_allowed("temperature", value, "a number above 0, or 'fit'")
        temperature = math.nan if fits else number("temperature", value)
        with fits_locked():
            is_new = not fits and temperature != self.temperature
            self.scaling.fitted.store(ScalingState(temperature=temperature, fits_temperature=fits))
            if is_new:
                self._tell_rule_of_scaling()

    @property
    def class_names(self) -> Any:
        """Those in `metadata`, or else the rule's."""
        names = self.metadata.get("class_names")
        return names if isinstance(names, list | tuple | dict) else self.rule.class_names

    def forward(
        self, inputs: Any = None, *more: Any, noise: Array | None = None, strata: Any = None, **named: Any
    ) -> Tensor:
        """Run the network, and return the sets as a bool mask in the shape of its logits. Call it as `model(inputs)`.

        Args:
            inputs, more, named: The network's arguments. A dict of inputs, such as a tokenizer's, goes in by keyword.
            noise, strata: As for `Rule.forward`. They go to a rule that takes them.
        """
        fit = self._read_fit()
        rule = fit.rule
        inputs, named, strata = split_off_strata(inputs, named, strata, bool(rule.fit_spec.strata))
        network, reader = without_ddp(self.network), self._reader(rule)
        output = in_eval_mode(self.network, lambda: call_network(network, inputs, more, named))
        with self._pinned(fit):
            if reader.is_table(output):
                return self._on_table(self._sets, fit, output, beside_rows(noise, strata))
            scores = reader.scores_in(output, named if inputs is None else inputs)
            sets = self._sets(fit, scores, **beside_rows(noise, strata))
        if rule.fit_spec.padding_can_mislead and not is_traced() and not rule.mask_guard.padded_ndim:
            real = real_tokens_of_call(network, inputs, more, named)
            if may_be_padded(real, sets.numel() // sets.shape[rule.dim]):
                rule.mask_guard.padded_ndim = sets.ndim
        return sets

    def predict(
        self, inputs: Any = None, *more: Any, noise: Array | None = None, strata: Any = None, **named: Any
    ) -> Prediction:
        """Move the inputs to the network's device, run it, and return a `Prediction`. A row with NaN raises an error.

        Args:
            inputs, more, named, noise, strata: As for `SetValuedClassifier.forward`.
        """
        fit = self._read_fit()
        inputs, named, strata = split_off_strata(inputs, named, strata, bool(fit.rule.fit_spec.strata))
        network, reader = without_ddp(self.network), self._reader(fit.rule)
        inputs, named, *rest = on_device_of(network, dict(enumerate((inputs, named, *more)))).values()
        with gathering_shards(self, network) as call:
            output = in_eval_mode(self.network, lambda: call_network(call, inputs, tuple(rest), named))
        with self._pinned(fit):
            if reader.is_table(output):
                return self._on_table(self._prediction, fit, output, beside_rows(noise, strata))
            scores = reader.scores_in(output, named if inputs is None else inputs).detach()
            prediction = self._prediction(fit, scores, **beside_rows(noise, strata))
        real, rows = real_tokens_of_call(network, inputs, tuple(rest), named), row_shape(scores, fit.rule.dim)
        probe = None if rest or (named and inputs is not None) else partial(self._rows_for, fit.rule)
        return prediction.with_padding(real_rows(real, named if inputs is None else inputs, rows, probe))

    def calibrate(
        self,
        loader: Iterable[Any],
        *,
        sync: bool = False,
        unpack: Unpack | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Fit the rule, and any temperature or scaling that is to be fitted, in one pass over held-out data.

        A guarantee on the error needs rows that the scaling has not seen. So if both are fitted, each gets a random
        half of the rows. If anything fails, the previous calibration stays in force. It returns the classifier.

        Args:
            loader: Batches that the network was not trained on. A batch is inputs alone, `(inputs, labels)`,
                `(inputs, labels, strata)`, or a dict of inputs with `"labels"` or `"label"` and perhaps `"strata"`.
            sync: Pool the rows of all processes of a distributed job. All of them must make the call.
            unpack: A function that turns any other kind of batch into such a tuple or dict.
            seed: The seed of the random split into halves.
            progress: Whether to show a progress bar.
        """
        ranks, rule, fits = Ranks(sync), self.rule, bool(self.scaling.fitted.state.fits_temperature)
        with ranks.failing_together():
            fixed = None if fits else ScalingState(temperature=self.temperature)
            solver = JointFit(rule.fit_spec, self.scaling.fit_spec, fixed, whole("seed", seed, 0))
            run = LoaderPass(self, rule, self._reader(rule), ranks, unpack, progress)
            told = self._names()
            (scaling, state), columns = run.solve(loader, lambda _: solver, told, needs_labels=solver.needs_labels)
            fingerprint = fingerprint_of(self.network) if fits or rule.fit_spec.is_fitted else None
        kept_names = rule.class_names if len(rule.class_names or ()) == state.classes else None
        state = replace(state, class_names=columns or kept_names, head=head_of(self.select_logits))
        self._store_fit(replace(scaling, fits_temperature=fits), state, fingerprint)
        if columns and set(map(str, self.class_names)) == set(map(str, columns)):
            is_reordered = Classes(told.classes).names != Classes(columns).names
            if self.metadata.pop("class_names", None) is not None and is_reordered:
                warn(_REORDERED, InputWarning)
        return self

    def collect(
        self, loader: Iterable[Any], *, sync: bool = False, unpack: Unpack | None = None, progress: bool = True
    ) -> tuple[Any, ...]:
        """Run the network over held-out data, and return its scores and the labels, to fit any rule on later.

        Args:
            loader, unpack, progress: As for `SetValuedClassifier.calibrate`.
            sync: Give every process of a distributed job the rows of all.

        Returns:
            `(logits, labels)` on the CPU, with no temperature or scaling applied. There is a row for each input, token
            or pixel that is neither padding nor ignored. The labels are None if the loader has none. If the rule has
            `per_stratum`, the strata come third. If it has `unit="example"`, the first dimension counts the examples,
            and the shorter ones are padded with `ignore_index`.
        """
        ranks, rule = Ranks(sync), self.rule
        with ranks.failing_together():
            run = LoaderPass(self, rule, self._reader(rule), ranks, unpack, progress)
            collector = partial(Collector, rule.fit_spec.layout, strata=rule.fit_spec.strata)
            return run.solve(loader, collector, self._names(), needs_labels=rule.fit_spec.layout.unit == "example")[0]

    def save_calibration(self, path: str | os.PathLike[str]) -> None:
        """Save the rule, its fit, the scaling and `metadata`. Of the weights, only a fingerprint is saved.

        Args:
            path: The JSON file to write.
        """
        rule = self._read_fit().rule
        with fits_locked():
            scaling, scale, state = self.scaling.fitted.state, self.scaling.ready(), rule.fitted.for_saving().state
        state = state if rule.fit_spec.is_fitted else rule.fit_spec.under(scale, state)
        state = replace(state, head=head_of(self.select_logits)) if state.head is None else state
        fingerprint = known_fingerprint(scaling, state)
        if not fingerprint and (scaling.fits_temperature or rule.fit_spec.is_fitted):
            fingerprint = fingerprint_of(self.network)
        write_calibration(path, rule, state, scaling.to_json() | {"network": fingerprint}, self.metadata)

    @classmethod
    def from_calibration(
        cls,
        network: nn.Module,
        path: str | os.PathLike[str],
        *,
        select_logits: Selector | None = None,
        from_logits: bool | None = None,
    ) -> Self:
        """Wrap a network with a saved calibration.

        Args:
            network: The network that was calibrated. If its weights differ from those, you get a `StaleFitWarning`.
            path: A file that `save_calibration` or the command `setvalued fit` wrote.
            select_logits: The file remembers a key or a position, but cannot store a function. Pass that again here.
            from_logits: Whether this network gives logits. Set it if the calibration was fitted on probabilities and
                the network gives logits, or the other way round.
        """
        rule, scaling, metadata = read_calibration(path)
        model = cls(network, rule, select_logits=select_logits)
        if select_logits is None and isinstance(head := rule.fitted.state.head, str | int):
            model.select_logits, model._is_select_stored = head, True
        if scaling.weights is not None:
            model.scaling = VectorScaling()
        model.scaling.fitted.store(scaling)
        note_origin(model.scaling.fitted, scaling.network, rule.fitted.state)
        model._tell_rule_of_scaling()
        model.metadata = metadata
        model._gives_logits = None if from_logits is None else flag("from_logits", from_logits)
        if from_logits is not None:
            rule.fit_spec.check_source(from_logits)
        model._read_fit()
        return model

    def train(self, mode: bool = True) -> Self:
        self.training = flag("mode", mode)
        for child in self.children():
            set_mode(child, mode) if child is self.network else child.train(mode)
        return self

    def state_dict(self, *arguments: Any, **named: Any) -> Any:
        """The weights and the fit. It leaves out `metadata` with its class names, which `save_calibration` keeps."""
        with fits_locked():
            return super().state_dict(*arguments, **named)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS:
            refuse_mismatch(**{part: self._modules.get(part) for part in _PARTS} | {name: value}, changed=name)
        # Given a parameter or a module, nn.Module would register it and go past the property's checks.
        (object if name == "temperature" else nn.Module).__setattr__(self, name, value)
        if name in ("scaling", "rule"):
            self._align_scaling()
        elif name == "select_logits":
            self._is_select_stored, self._weights = False, WeightsWatch()  # The next call checks it against the fit.

    def __getstate__(self) -> dict[str, Any]:
        checks = ("_weights", "_scores_checked")
        plain = {name: value for name, value in super().__getstate__().items() if name not in checks}
        with fits_locked():  # The two modules are pickled one after the other, and a new fit may come between.
            fits = [buffer.for_saving().content for buffer in self._fits().values()]
        return plain | {"stored": {"version": STATE_VERSION, "fits": fits}}

    def __setstate__(self, plain: dict[str, Any]) -> None:
        plain = dict(plain)
        scaling = None if (stored := plain.pop("stored", {})) else _version_1.pickled_wrapper(plain)
        super().__setstate__(plain | {"_weights": WeightsWatch()})
        if scaling is not None:
            self.scaling = TemperatureScaling().train(self.training)
            self.scaling.fitted.restore(scaling)
            self._modules["rule"] = self._modules.pop("rule")  # the order of today's state_dict
        for buffer, content in zip(self._fits().values(), stored.get("fits", ()), strict=False):
            buffer.load(content)
        self._tell_rule_of_scaling()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, metadata: Any, *reports: Any) -> None:
        upgrade_entries(state_dict, prefix, prefix + "scaling.", settings={"name": TemperatureScaling.__name__})
        upgrade_entries(state_dict, prefix + "rule.", prefix + "rule.")
        super()._load_from_state_dict(state_dict, prefix, metadata, *reports)
        load_together(self._fits(prefix), state_dict, metadata, errors=reports[-1])
        self._tell_rule_of_scaling()  # Earlier releases did not.

    def _fits(self, prefix: str = "") -> dict[str, StateBuffer[Any]]:
        return {f"{prefix}{name}.fitted.bits": getattr(self, name).fitted for name in ("scaling", "rule")}

    def _names(self) -> Names:
        return names_in({"class_names": self.rule.class_names} | self.metadata)

    def _tell_rule_of_scaling(self) -> None:
        """A rule with a fitted threshold learns of it from `calibrate` alone."""
        rule, scale = self.rule, self.scaling.fitted.snapshot.eager
        if scale and not rule.fit_spec.is_fitted:
            state = rule.fit_spec.under(scale, rule.fitted.state)
            rule.fitted.amend(temperature=state.temperature, scale_mark=state.scale_mark)

    def _align_scaling(self) -> None:
        scaling, rule = self._modules.get("scaling"), self._modules.get("rule")
        if isinstance(scaling, Scaling) and isinstance(rule, Rule):
            scaling.read_as(rule.fit_spec.layout)

    def _store_fit(self, scaling: ScalingState, state: RuleState, fingerprint: Fingerprint | None) -> None:
        """Replace the scaling and the threshold in one step."""
        rule = self.rule
        with fits_locked():
            rule.store(state)
            self.scaling.store(scaling)
            if rule.fit_spec.is_fitted:
                rule.calibrated_by.add(self)
            # Other wrappers of this rule now have a threshold that belongs to this one's network.
            for wrapper in {self, *rule.calibrated_by}:
                if wrapper.rule is rule:
                    note_origin(wrapper.scaling.fitted, fingerprint, state)
            self._scores_checked = self.scaling.ready()
            self._weights.accept(self.network, self._scores_checked)

    def _read_fit(self) -> _FitInUse:
        """Read the scaling and the threshold in one step. Raises unless they were fitted together."""
        rule = self.rule
        with fits_locked():
            scaling, rule_snapshot = self.scaling.fitted.read(), rule.fitted.read()
        if rule.fit_spec.is_fitted and not is_compiled() and rule_snapshot.eager.scale_mark != scaling.eager.mark:
            raise NotFittedError(_STALE)
        if is_traced():
            return _FitInUse(rule, scaling.traced, rule_snapshot)
        if self._weights.is_due(self.network, scaling.eager):
            self._weights.compare(self.network, scaling.eager, scaling.state, rule_snapshot.state)
            warn_of_other_head(self.network, self.select_logits, rule_snapshot.state)
        return _FitInUse(rule, scaling.eager, rule_snapshot)

    def _pinned(self, fit: _FitInUse) -> AbstractContextManager[None]:
        """Make the rule use the threshold of `fit`. A compiled graph cannot, so it checks the one that it finds."""
        if is_compiled() and fit.rule.fit_spec.is_fitted:
            require_equal(fit.scale.mark, fit.rule.ready().scale_mark, self.scaling.fitted.seen, _STALE)
        return fit.rule.fitted.pinned(fit.rule_snapshot)

    def _on_table(self, answer: Callable[..., Any], fit: _FitInUse, table: Any, beside: dict[str, Any]) -> Any:
        return fit.rule.on_table(partial(answer, fit), table, beside, self.class_names, bool(fit.scale.vectors))

    def _sets(self, fit: _FitInUse, scores: Tensor, **beside: Any) -> Tensor:
        rule, scale, reader = fit.rule, fit.scale, self._reader(fit.rule)
        if not is_traced() and scale is not self._scores_checked and has_values(scores):
            reader.check(scores)
            self._scores_checked = scale
        return rule(scale.scores(reader.as_taken(scores), rule.fit_spec.layout), **beside)

    def _prediction(self, fit: _FitInUse, scores: Tensor, **beside: Any) -> Prediction:
        rule, scale, reader = fit.rule, fit.scale, self._reader(fit.rule)
        if (scaled := scale.scores(reader.as_taken(scores), rule.fit_spec.layout)) is not scores:
            reader.check_before_scaling(scores, is_first=scale is not self._scores_checked)
            self._scores_checked = scale
        return rule.predict(scaled, **beside).with_names(self.class_names)

    def _rows_for(self, rule: Rule, inputs: Any) -> tuple[int, ...]:
        output = in_eval_mode(self.network, lambda: call_network(without_ddp(self.network), inputs, (), {}))
        return self._reader(rule).rows_in(output)

    def _reader(self, rule: Rule) -> ScoreReader:
        gives_logits = rule.from_logits if self._gives_logits is None else self._gives_logits
        scored = self.metadata.get("scored_class")
        is_first = scored is not None and scored == (self.metadata.get("class_names") or ["0"])[0]
        return ScoreReader(
            gives_logits,
            rule.from_logits,
            rule.dim,
            is_first,
            self.select_logits,
            self._is_select_stored,
            rule.fit_spec.layout.multilabel,
        )
