"""Remember which weights a fit was made with, and say so when it meets others."""

import json
import zlib

from torch import nn

from setvalued_torch.errors import warn
from setvalued_torch.fitting.state import State
from setvalued_torch.wrapper.fingerprint import Fingerprint, differs


def origin(fingerprint: Fingerprint | None, rule: State) -> State:
    """The entries to keep in a scaling's state. They hold for this threshold alone, as the rule may be refitted."""
    return {} if fingerprint is None else {"network": fingerprint, "network_of": _mark(rule)}


def known_fingerprint(scaling: State, rule: State) -> Fingerprint | None:
    return scaling.get("network") if scaling.get("network_of") == _mark(rule) else None


def warn_of_other_weights(network: nn.Module, scaling: State, rule: State) -> None:
    if differs(known_fingerprint(scaling, rule), network):
        warn(
            "This calibration was made with other weights than this network has, so its bound may not hold. "
            "Load the weights that it was made with, or calibrate again."
        )


def _mark(rule: State) -> int:
    return zlib.crc32(json.dumps(rule.get("threshold")).encode())
