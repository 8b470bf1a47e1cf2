"""APS and RAPS keep their bound when every request loads the file anew."""

from functools import partial

import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw
from tests.wrapper.workers import in_forks

pytestmark = pytest.mark.slow


def answer(file, rows):
    return sv.SetValuedClassifier.from_calibration(nn.Identity(), file)(torch.as_tensor(rows)).tolist()


def saved(rule, logits, labels, folder):
    model = sv.SetValuedClassifier(nn.Identity(), rule).calibrate([(logits, labels)], progress=False)
    model.save_calibration(folder / "calibration.json")
    return folder / "calibration.json"


@pytest.mark.parametrize(("kind", "rows_per_load"), [(sv.APS, 1), (sv.APS, 10), (sv.RAPS, 1)])
def test_a_fresh_load_for_each_request(kind, rows_per_load, cifar100, tmp_path):
    logits, labels = cifar100
    file = saved(kind(0.1), logits[:5000], labels[:5000], tmp_path)
    sets = [row for request in logits[5000:6500].split(rows_per_load) for row in answer(file, request)]
    assert sv.evaluate(torch.tensor(sets), labels[5000:6500]).error == pytest.approx(0.1, abs=0.025)


def test_forked_workers_answer_as_fresh_loads_do(tmp_path):
    file, requests = saved(sv.APS(0.1), *draw(600), tmp_path), draw(24, seed=1)[0][:, None].tolist()
    expected = [answer(file, request) for request in requests]
    assert in_forks(partial(answer, file), requests) == expected
