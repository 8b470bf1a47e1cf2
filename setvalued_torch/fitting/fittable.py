"""The module around a method: its arguments, its fit, and the ways in which that is stored."""

import inspect
import reprlib
from contextlib import closing
from typing import Any, Self

from torch import nn

from setvalued_torch import _version_1
from setvalued_torch.errors import SetupWarning, warn
from setvalued_torch.fitting.pipeline import PendingFit
from setvalued_torch.fitting.ranks import Ranks, has_peers
from setvalued_torch.fitting.state import STATE_VERSION, FittedState, State
from setvalued_torch.fitting.state_encoding import ROOM, as_bits, framed
from setvalued_torch.inputs.arrays import Array
from setvalued_torch.inputs.batch import RawBatch


class Fittable(nn.Module):
    """`method` is a `Solver` and `Stored`. `arguments` make it again, and are the module's read-only attributes."""

    def __init__(self, spec: Any, state: State, arguments: dict[str, Any]) -> None:
        super().__init__()
        parameters = inspect.signature(_library_class(self)).parameters
        self.spec = spec
        self._fit: PendingFit | None = None
        self.arguments = {name: arguments[name] for name in parameters if name in arguments}
        self.__dict__.update(self.arguments)
        self._defaults = {name: parameters[name].default for name in self.arguments}
        settings = {"name": type(self).__name__} | spec.settings(self.arguments)
        self.fitted = FittedState(spec, state, settings, settings | self._defaults)

    @property
    def needs_labels(self) -> bool:
        return self.spec.needs_labels

    def fit(
        self, logits: Array, labels: Array | None = None, noise: Array | None = None, strata: Array | int | None = None
    ) -> Self:
        """Fit to these rows alone. If that fails, the previous fit stays."""
        with closing(PendingFit(self.spec)) as fit:
            fit.borrow(RawBatch(logits, labels, noise, strata=strata))
            self.store(fit.solve(Ranks(sync=False)))
        return self.reset()

    def update(
        self, logits: Array, labels: Array | None = None, noise: Array | None = None, strata: Array | int | None = None
    ) -> Self:
        """Add a batch to the next `finalize`. With several processes, a bad batch raises there, on all."""
        fit = self._fit = self._fit or PendingFit(self.spec)
        is_first = fit.count == 0
        fit.add(RawBatch(logits, labels, noise, strata=strata), defers_errors=has_peers())
        if is_first and self.spec.is_fitted and self.fitted.state.get("classes") != 0:
            self.fitted.amend(is_refitting=True)  # so that a copy of the state knows itself to be outdated
        return self

    def finalize(self, sync: bool = False) -> Self:
        """Fit to the batches given to `update`, and let go of them. `sync` pools the batches of all ranks."""
        ranks, self._fit = Ranks(sync), self._fit or PendingFit(self.spec)
        try:
            with ranks.failing_together():
                state = self._fit.solve(ranks)
            self.store(state)
        finally:
            self.reset()
        return self

    def reset(self) -> Self:
        """Forget the batches given to `update`. The last fit stays in force."""
        if self._fit is not None:
            self._fit.close()
            self._fit = None
            self.fitted.amend(is_refitting=None)
        return self

    def store(self, state: State) -> None:
        self.fitted.store(state)
        if len(self.fitted.bits) > 8 * self.spec.room and "class_names" not in state:
            warn(
                "This fit is larger than the buffer that was set aside for it, so tools that copy buffers in place "
                "(an EMA copy, a distributed checkpoint, from_pretrained) will find another shape than they expect. "
                "Make such copies after the fit, or use load_state_dict or the calibration file.",
                SetupWarning,
            )

    def extra_repr(self) -> str:
        given = {name: value for name, value in self.arguments.items() if value != self._defaults[name]}
        return ", ".join(
            f"{name}={reprlib.repr(value) if isinstance(value, tuple) else repr(value)}"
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
        internal = ("spec", "arguments", "_fit", "_defaults", *self.arguments)
        plain = {name: value for name, value in super().__getstate__().items() if name not in internal}
        plain["_modules"] = {name: module for name, module in self._modules.items() if name != "fitted"}
        stored = {"version": STATE_VERSION, "arguments": self.arguments, "content": self.fitted.content()}
        return plain | {
            "stored": stored | {"beside": self.fitted.bits.new_empty(0), "fit": self._fit and self._fit.saved()}
        }

    def __setstate__(self, plain: dict[str, Any]) -> None:
        library_class, plain = _library_class(self), dict(plain)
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
            fitted.store(stored["state"])
        self._fit = stored["fit"] and PendingFit(self.spec).resume(stored["fit"])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if document := _version_1.taken_from(state_dict, prefix):
            state_dict[prefix + "fitted.bits"] = as_bits(framed(document), ROOM)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _library_class(module: Fittable) -> Any:
    """The class of ours that the module is, or that a user's class extends."""
    return next(cls for cls in type(module).__mro__ if cls.__module__ == "setvalued_torch")
