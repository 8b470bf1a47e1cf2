"""Remember which weights and which head a fit was made with, and say so when it meets others."""

import json
import zlib
from operator import attrgetter
from typing import Any

from torch import nn
from torch.nn.parameter import is_lazy

from setvalued_torch.errors import StaleFitWarning, warn
from setvalued_torch.fitting.state_buffer import StateBuffer
from setvalued_torch.fitting.state_encoding import version_of
from setvalued_torch.rules.spec import RuleState
from setvalued_torch.scaling.scaling import ScalingState
from setvalued_torch.wrapper.fingerprint import Fingerprint, differs
from setvalued_torch.wrapper.network import Selector, head_of


def note_origin(scaling: StateBuffer[ScalingState], fingerprint: Fingerprint | None, rule: RuleState) -> None:
    """Note in a wrapper's scaling which weights gave this threshold. The note lapses when the rule is fitted again."""
    if fingerprint is not None:
        scaling.amend(network=fingerprint, network_of=_mark(rule))


def known_fingerprint(scaling: ScalingState, rule: RuleState) -> Fingerprint | None:
    """A rule that was read from a file without its wrapper has the fingerprint itself."""
    return scaling.network if scaling.network_of == _mark(rule) else rule.network


def warn_of_other_weights(network: nn.Module, scaling: ScalingState, rule: RuleState) -> bool:
    """Warn if the network is not the one that was calibrated, and return whether it warned."""
    if are_other := differs(known_fingerprint(scaling, rule), network):
        warn(
            "This calibration was made with other weights than this network has, so its bound may not hold. "
            "Load the weights that it was made with, or calibrate again.",
            StaleFitWarning,
        )
    return are_other


def warn_of_other_head(network: nn.Module, select: Selector | None, rule: RuleState) -> None:
    """Two functions cannot be compared, and a network that passes stored scores on has no heads."""
    if rule.head in (None, head_of(select)) or callable(select) or isinstance(network, nn.Identity):
        return
    given = "a function" if isinstance(rule.head, dict) else repr(rule.head)
    warn(
        f"This calibration was made with {given} as select_logits, and this classifier has {select!r}, so it may "
        "read another head, for which the bound does not hold. Pass the same select_logits, or calibrate again.",
        StaleFitWarning,
    )


class WeightsVersion:
    """Tells, in a few microseconds, that a network has been trained, loaded or replaced since this was made.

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
    """Takes a fingerprint only when the fit or the weights have changed, and warns once for each fit."""

    def __init__(self) -> None:
        self._fit: object = None
        self._version: WeightsVersion | None = None

    def accept(self, network: nn.Module, fit: object) -> None:
        self._fit, self._version = fit, WeightsVersion(network)

    def is_due(self, network: nn.Module, fit: object) -> bool:
        return fit is not self._fit or ((version := self._version) is not None and not version.still_holds(network))

    def compare(self, network: nn.Module, fit: object, scaling: ScalingState, rule: RuleState) -> None:
        if getattr(network, "_is_replica", False):  # nn.DataParallel's copies list no weights
            return
        self._fit, self._version = fit, None
        if known_fingerprint(scaling, rule) is not None and not warn_of_other_weights(network, scaling, rule):
            self.accept(network, fit)


def _mark(rule: RuleState) -> int:
    return zlib.crc32(json.dumps(rule.threshold).encode())
