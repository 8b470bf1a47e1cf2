"""What rules and scalings have in common as modules: their arguments, `fit` and `update`, and their pickles."""

import inspect
import reprlib
from contextlib import closing
from dataclasses import replace
from typing import Any, ClassVar, Self

from torch import nn

from setvalued_torch import _version_1
from setvalued_torch.errors import SetupWarning, warn
from setvalued_torch.fitting.pipeline import PendingFit
from setvalued_torch.fitting.ranks import Ranks, has_peers
from setvalued_torch.fitting.state import State
from setvalued_torch.fitting.state_buffer import STATE_VERSION, StateBuffer
from setvalued_torch.fitting.state_encoding import ROOM, as_bits, framed
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import RawBatch, RowData
from setvalued_torch.inputs.named_values import names_in


class Fittable(nn.Module):
    """A module that is fitted to rows, and keeps the result in its child `fitted`.

    `spec` is a `Solver` and a `StateSpec`. `arguments` make the module again, and are its read-only attributes.
    Users subclass it, so its attributes avoid names that they might choose.
    """

    _UNFITTED: ClassVar[str]
    """What follows the name of the class in the error for a call before the fit."""

    def __init__(self, spec: Any, state: State, arguments: dict[str, Any]) -> None:
        super().__init__()
        name, parameters = type(self).__name__, inspect.signature(library_class_of(self)).parameters
        self.fit_spec = spec
        self._pending: PendingFit[State] | None = None
        self.arguments = {keyword: arguments[keyword] for keyword in parameters if keyword in arguments}
        self.__dict__.update(self.arguments)
        self._defaults = {keyword: parameters[keyword].default for keyword in self.arguments}
        settings = {"name": name} | spec.settings(self.arguments)
        self.fitted: StateBuffer[Any] = StateBuffer(
            spec, state, settings, settings | self._defaults, f"{name} {self._UNFITTED}"
        )

    @property
    def needs_labels(self) -> bool:
        return self.fit_spec.needs_labels

    def fit(
        self,
        logits: Array,
        labels: Array | None = None,
        noise: Array | None = None,
        strata: Array | int | None = None,
        *,
        sample_weight: Array | None = None,
    ) -> Self:
        """Fit on these rows alone, and return the fitted object. If the fit fails, the previous one stays in force.

        Args:
            logits: The scores of rows that the network was not trained on.
            labels: The true class of each row, as a number from 0, one-hot, or a name if the classes have names.
            noise, strata: As for `Rule.forward`. A scaling takes neither.
            sample_weight: For `AverageError`, `APS` and `RAPS`: how many times as common rows like each one will be
                among new inputs. Only their ratios matter. The bound holds if no new row weighs more than the heaviest.
        """
        with closing(self._new_fit()) as fit:
            fit.borrow(RawBatch(logits, RowData(labels, noise, strata, sample_weight=sample_weight)))
            self.store(replace(fit.solve(Ranks(sync=False)), class_names=fit.class_names))
        return self.reset()

    def update(
        self,
        logits: Array,
        labels: Array | None = None,
        noise: Array | None = None,
        strata: Array | int | None = None,
        *,
        sample_weight: Array | None = None,
    ) -> Self:
        """Add a batch of rows to the fit that `finalize` will make.

        An update that fails changes nothing, so the batch can be sent again. In a job with several processes, a bad
        batch raises its error in `finalize`, so that all processes stop together.

        Args:
            logits, labels, noise, strata, sample_weight: As for `Rule.fit`.
        """
        fit = self._pending = self._pending or self._new_fit()
        is_first = fit.count == 0
        fit.add(
            RawBatch(logits, RowData(labels, noise, strata, sample_weight=sample_weight)), defers_errors=has_peers()
        )
        if is_first and self.fit_spec.is_fitted and not self.fitted.state.is_blank:
            self.fitted.amend(is_refitting=True)
        return self

    def finalize(self, sync: bool = False) -> Self:
        """Fit on all batches given to `update`, and forget them. The result is that of `fit` on the same rows.

        Args:
            sync: Pool the batches of all processes of a distributed job. All of them must make the call.
        """
        ranks, self._pending = Ranks(sync), self._pending or self._new_fit()
        try:
            with ranks.failing_together():
                state = self._pending.solve(ranks)
            self.store(replace(state, class_names=self._pending.class_names))
        finally:
            self.reset()
        return self

    def reset(self) -> Self:
        """Forget the batches given to `update`. The last fit stays in force."""
        if self._pending is not None:
            self._pending.close()
            self._pending = None
            self.fitted.amend(is_refitting=None)
        return self

    def _new_fit(self) -> PendingFit[State]:
        return PendingFit(self.fit_spec, names_in(getattr(self, "metadata", None)))

    def store(self, state: State) -> None:
        self.fitted.store(state)
        if len(self.fitted.bits) > 8 * self.fit_spec.room and not state.class_names:
            warn(
                "This fit is larger than the buffer that was set aside for it, so tools that copy buffers in place "
                "(an EMA copy, a distributed checkpoint, from_pretrained) will find another shape than they expect. "
                "Make such copies after the fit, or use load_state_dict or the calibration file.",
                SetupWarning,
            )

    def extra_repr(self) -> str:
        given = {name: value for name, value in self.arguments.items() if value != self._defaults[name]}
        return ", ".join(
            f"{name}={reprlib.repr(value) if isinstance(value, tuple | dict) else repr(value)}"
            for name, value in given.items()
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("arguments", ()):
            raise AttributeError(f"Changing {name} would leave the fit stale; make a new {type(self).__name__}.")
        # Given a parameter or a module, nn.Module would register it and go past the property's checks.
        is_property = isinstance(getattr(type(self), name, None), property)
        (object if is_property else nn.Module).__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        internal = ("fit_spec", "arguments", "_pending", "_defaults", *self.arguments)
        plain = {name: value for name, value in super().__getstate__().items() if name not in internal}
        plain["_modules"] = {name: module for name, module in self._modules.items() if name != "fitted"}
        stored = {"version": STATE_VERSION, "arguments": self.arguments, "content": self.fitted.for_saving().content}
        return plain | {
            "stored": stored | {"beside": self.fitted.bits.new_empty(0), "fit": self._pending and self._pending.saved()}
        }

    def __setstate__(self, plain: dict[str, Any]) -> None:
        library_class, plain = library_class_of(self), dict(plain)
        stored = plain.pop("stored", None) or _version_1.pickled(plain, library_class)
        if stored["version"] > STATE_VERSION:
            raise ValueError(f"The pickle has format version {stored['version']}; upgrade setvalued_torch.")
        library_class.__init__(self, **stored["arguments"])
        fitted = self.fitted
        super().__setstate__(plain | {"_modules": {"fitted": fitted, **plain["_modules"]}})
        fitted.training = self.training
        if "content" in stored:
            fitted.load(stored["content"], stored["beside"].device)
        else:
            fitted.restore(stored["state"])
        self._pending = stored["fit"] and self._new_fit().resume(stored["fit"])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_entries(state_dict, prefix, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def upgrade_entries(state_dict: dict[str, Any], old_prefix: str, prefix: str, **changes: Any) -> None:
    """Turn a fit as the first release stored it into the buffer of the module at `prefix`."""
    if document := _version_1.taken_from(state_dict, old_prefix):
        state_dict[prefix + "fitted.bits"] = as_bits(framed(document | changes), ROOM)


def library_class_of(module: Fittable) -> Any:
    """The class of ours that the module is, or that a user's class extends."""
    return next(cls for cls in type(module).__mro__ if cls.__module__ == "setvalued_torch")
