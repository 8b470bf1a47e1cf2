"""See which weights a calibration file remembers."""

import json
import tempfile
import warnings
from pathlib import Path

from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw


def _calibration_of(network):
    with tempfile.TemporaryDirectory() as folder:
        sv.SetValuedClassifier(network, sv.FBeta().fit(draw(20)[0])).save_calibration(file := Path(folder, "file"))
        return json.loads(file.read_text())


def fingerprint_of(network):
    """As a calibration file holds it."""
    return _calibration_of(network).get("network")


def differs(fingerprint, network):
    """Whether a calibration file with this fingerprint warns of other weights when it is loaded around the network."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sv.StaleFitWarning)
        (file := Path(folder, "file")).write_text(json.dumps(_calibration_of(nn.Identity()) | {"network": fingerprint}))
        sv.SetValuedClassifier.from_calibration(network, file)
    return any(warning.category is sv.StaleFitWarning for warning in caught)
