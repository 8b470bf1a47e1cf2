import sys
from importlib import import_module

import numpy as np
import pytest
import torch

from tests.study.made_up import calibrated


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, a child may inherit its parent's peak")
def test_it_reports_a_missed_target_and_the_childs_own_memory(monkeypatch, pytestconfig):
    monkeypatch.syspath_prepend(pytestconfig.rootpath / "scripts")
    study = import_module("benchmarks.study")
    monkeypatch.setattr(study, "_sort_seconds", lambda _: 1e-6)
    ballast = np.ones(1_500_000_000, dtype=np.uint8)
    *_, time, memory = study.run(*map(torch.from_numpy, calibrated(100)))
    assert time.endswith("| 30 | **no** |")
    assert 0.05 < float(memory.split("|")[2]) < ballast.nbytes / 1e9
