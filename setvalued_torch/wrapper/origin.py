"""Remember which weights a fit was made with, and say so when it meets others."""

from operator import attrgetter
from typing import Any

from torch import nn
from torch.nn.parameter import is_lazy

from setvalued_torch.errors import warn
from setvalued_torch.fitting.bits import version_of
from setvalued_torch.fitting.state import FittedState, State
from setvalued_torch.wrapper.fingerprint import Fingerprint, differs


def note_origin(fingerprint: Fingerprint | None, scaling: FittedState, rule: FittedState) -> None:
    """Kept with the threshold if there is one, so that a fit of the same rule elsewhere replaces it."""
    (rule if "threshold" in rule.state else scaling).amend(network=fingerprint)


def known_fingerprint(scaling: State, rule: State) -> Fingerprint | None:
    return (rule if "threshold" in rule else scaling).get("network")


def warn_of_other_weights(network: nn.Module, scaling: State, rule: State) -> bool:
    """Return whether it did."""
    if are_other := differs(known_fingerprint(scaling, rule), network):
        warn(
            "This calibration was made with other weights than this network has, so its bound may not hold. "
            "Load the weights that it was made with, or calibrate again."
        )
    return are_other


class Glance:
    """Tells, in a few microseconds, that a network has been trained, loaded or replaced since the glance was taken.

    It follows the first and the last weight, and the same among those that train.
    """

    def __init__(self, network: nn.Module) -> None:
        weights = dict(network.named_parameters())
        names, trained = list(weights), [name for name, weight in weights.items() if weight.requires_grad]
        self._getters = [attrgetter(name) for name in {*names[:1], *names[-1:], *trained[:1], *trained[-1:]}]
        self._seen = self._look(network)

    def still_holds(self, network: nn.Module) -> bool:
        return self._look(network) == self._seen

    def _look(self, network: nn.Module) -> list[Any]:
        try:
            weights = [getter(network) for getter in self._getters]
            return [id(network), *((id(weight), is_lazy(weight) or version_of(weight)) for weight in weights)]
        except AttributeError:
            return [id(network)]


class WeightsWatch:
    """Takes a fingerprint only when the known one or the weights have changed, and warns once for each fit."""

    def __init__(self) -> None:
        self._known: Fingerprint | None = None
        self._glance: Glance | None = None

    def vouch(self, network: nn.Module, known: Fingerprint | None) -> None:
        self._known, self._glance = known, Glance(network)

    def check(self, network: nn.Module, scaling: State, rule: State) -> None:
        if (known := known_fingerprint(scaling, rule)) is None:
            return
        if known is self._known and (self._glance is None or self._glance.still_holds(network)):
            return
        if getattr(network, "_is_replica", False):  # nn.DataParallel's copies list no weights
            return
        self._known, self._glance = known, None
        if not warn_of_other_weights(network, scaling, rule):
            self.vouch(network, known)
