import sys
from importlib import import_module

import numpy as np
import pytest
import torch

from tests.study.made_up import calibrated


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, a child may inherit its parent's peak")
@pytest.mark.slow
def test_it_reports_the_time_in_sorts_and_the_childs_own_memory(monkeypatch, pytestconfig):
    monkeypatch.syspath_prepend(pytestconfig.rootpath / "scripts")
    study = import_module("benchmarks.study")
    monkeypatch.setattr(study, "_sort_seconds", lambda _: 1e-6)
    ballast = np.ones(1_500_000_000, dtype=np.uint8)
    seconds, sorts, gigabytes = map(float, study.run(*map(torch.from_numpy, calibrated(100)))[-1].split("|")[2:-1])
    assert sorts * 1e-6 == pytest.approx(seconds, abs=0.06)
    assert 0.05 < gigabytes < ballast.nbytes / 1e9
