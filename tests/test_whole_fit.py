"""A call uses one fit from start to end, even if the fit is replaced while it runs."""

import asyncio
import copy
import threading
from concurrent.futures import ThreadPoolExecutor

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


def test_calls_beside_a_thread_that_calibrates_give_one_fit_or_the_other():
    model, is_done = calibrated(OLD), threading.Event()
    expected = {int(calibrated(batches)(LOGITS[:200]).sum()) for batches in (OLD, NEW)}

    def serve():
        sizes = {int(model(LOGITS[:200]).sum())}
        while not is_done.is_set():
            sizes.add(int(model(LOGITS[:200]).sum()))
        return sizes

    with ThreadPoolExecutor(1) as pool:
        served = pool.submit(serve)
        try:
            for batches in [NEW, OLD] * 10:
                model.calibrate(batches, progress=False)
        finally:
            is_done.set()
    assert served.result() <= expected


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
