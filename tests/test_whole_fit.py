"""A call uses one fit from start to end, even if the fit is replaced while it runs."""

import asyncio
import copy
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pandas as pd
import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw

LOGITS, LABELS = draw(2000)
OLD, NEW = [(LOGITS, LABELS)], [(LOGITS * 5, LABELS)]  # the second needs five times the temperature


class Interrupted(nn.Module):
    """Passes its input on, after it has run `meanwhile` once."""

    meanwhile = None

    def forward(self, logits):
        meanwhile, self.meanwhile = self.meanwhile, None
        if meanwhile:
            meanwhile()
        return logits


def calibrated(batches):
    return sv.SetValuedClassifier(Interrupted(), sv.AverageError(0.1), "fit").calibrate(batches, progress=False)


@pytest.mark.parametrize(
    "answer",
    [
        lambda model: model(LOGITS),
        lambda model: model.predict(LOGITS).sets,
        lambda model: model(pd.DataFrame(LOGITS.numpy())),
    ],
    ids=["call", "predict", "table"],
)
def test_a_calibration_while_the_network_runs_does_not_reach_that_call(answer):
    model = calibrated(OLD)
    model.network.meanwhile = lambda: model.calibrate(NEW, progress=False)
    old, new = answer(calibrated(OLD)), answer(calibrated(NEW))
    assert not torch.equal(old, new)
    assert torch.equal(answer(model), old)
    assert torch.equal(answer(model), new)


def through_file(model, path):
    model.save_calibration(path)
    return sv.SetValuedClassifier.from_calibration(Interrupted(), path)


def through_state_dict(model, _):
    other = sv.SetValuedClassifier(Interrupted(), sv.AverageError(0.1), "fit")
    other.load_state_dict(model.state_dict())
    return other


@pytest.mark.parametrize(
    "copied",
    [lambda model, _: model, through_file, through_state_dict, lambda model, _: copy.deepcopy(model)],
    ids=["calls", "files", "state_dicts", "copies"],
)
@pytest.mark.parametrize("swap", ["calibrate", "load_state_dict"])
def test_four_serving_threads_see_only_whole_fits(swap, copied, tmp_path, request):
    request.addfinalizer(partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1e-5)
    model, is_done, rows = calibrated(OLD), threading.Event(), LOGITS[:200]
    fits = [(batches, calibrated(batches)) for batches in (NEW, OLD)]

    def serve(name):
        sizes = set()
        while not (sizes and is_done.is_set()):
            sizes.add(int(copied(model, tmp_path / name)(rows).sum()))
        return sizes

    with ThreadPoolExecutor(4) as pool:
        served = pool.map(serve, "abcd")
        try:
            for batches, other in fits * 30:
                if swap == "calibrate":
                    model.calibrate(batches, progress=False)
                else:
                    model.load_state_dict(other.state_dict())
        finally:
            is_done.set()
    assert set().union(*served) <= {int(other(rows).sum()) for _, other in fits}


def test_a_state_dict_that_is_refused_changes_neither_half():
    model = calibrated(OLD)
    other = sv.SetValuedClassifier(Interrupted(), sv.AverageError(0.2), "fit").calibrate(NEW, progress=False)
    with pytest.raises(RuntimeError, match="same arguments"):
        model.load_state_dict(other.state_dict())
    assert torch.equal(model(LOGITS), calibrated(OLD)(LOGITS))


def test_a_compiled_call_with_a_graph_break_refuses_a_mixed_fit():
    model = calibrated(OLD)
    model.network.meanwhile = torch.compiler.disable(lambda: model.calibrate(NEW, progress=False))
    with pytest.raises(sv.NotFittedError, match="not the one that the threshold was fitted at"):
        torch.compile(model, backend="eager")(LOGITS)


def test_a_subclass_that_tracks_in_its_forward_sees_its_own_steps():
    class SelfTracking(sv.AverageSize):
        def forward(self, logits):
            for _ in range(2):
                self.track(super().forward(logits), rate=0.5)
            return super().forward(logits)

    called, predicted = (SelfTracking(2).fit(LOGITS) for _ in range(2))
    assert torch.equal(predicted.predict(LOGITS / 2).sets, called(LOGITS / 2))
    assert predicted.threshold == called.threshold


def test_a_hook_may_fit_or_load_the_rule_that_it_is_called_on():
    other = sv.AverageSize(2).fit(LOGITS / 5)
    for change in (lambda rule: rule.fit(LOGITS / 5), lambda rule: rule.load_state_dict(other.state_dict())):
        bare, wrapped = sv.AverageSize(2), sv.AverageSize(2).fit(LOGITS)
        for rule in (bare, wrapped):
            rule.register_forward_pre_hook(lambda rule, _, change=change: change(rule) and None)
        assert torch.equal(bare.predict(LOGITS).sets, other(LOGITS))
        assert torch.equal(sv.SetValuedClassifier(nn.Identity(), wrapped).predict(LOGITS).sets, other(LOGITS))


def test_a_task_that_a_hook_starts_sees_later_fits():
    rule, tasks = sv.AverageSize(2).fit(LOGITS), []

    async def threshold():
        return rule.threshold

    async def call_and_refit():
        rule.register_forward_hook(lambda *_: tasks.append(asyncio.create_task(threshold())))
        rule.predict(LOGITS)
        rule.fit(LOGITS / 5)
        return await tasks[0]

    assert asyncio.run(call_and_refit()) == sv.AverageSize(2).fit(LOGITS / 5).threshold


def test_a_subclass_may_have_attributes_of_common_names():
    rule = sv.AverageSize(2)
    rule.spec = rule.masks = rule.state = rule.layout = {"site": "a"}
    copied = copy.deepcopy(rule.fit(LOGITS))
    assert copied.spec == {"site": "a"}
    assert torch.equal(copied.predict(LOGITS).sets, sv.AverageSize(2).fit(LOGITS)(LOGITS))


def test_the_checks_of_a_compiled_fit_stay_out_of_cuda_graphs():
    """A replay runs no Python, and Inductor cannot hand one host tensor both to a graph and to a check."""
    for check in (torch.ops.setvalued_state.unchanged, torch.ops.setvalued_state.equal):
        assert torch.Tag.cudagraph_unsafe in check.default.tags
    scale = calibrated(OLD).scaling.fitted.read().traced
    assert scale.mark.data_ptr() != scale.temperature.data_ptr()
