"""The CPU path, the portable path and the float64 reference give the same sets."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import setvalued_torch as sv
from setvalued_torch.kernels import blocks
from setvalued_torch.kernels.arithmetic import placed_like
from tests import reference
from tests.catalogue import RULES, draw, every_rule, noise_for, same_state, seeded, sets_of, use_portable_kernels

SHAPES = [(600, 10), (300, 130), (60, 777), (40, 1000), (9, 9000), (9000, 10)]
WIDE_RULES = {
    "top-1": partial(sv.TopK, 1),
    "top-5": partial(sv.TopK, 5),
    "pointwise": partial(sv.PointwiseError, 0.1),
    "pointwise-tiny": partial(sv.PointwiseError, 1e-6),
    "pointwise-large": partial(sv.PointwiseError, 0.8),
    "size": partial(sv.AverageSize, 3, min_size=1, max_size=7),
    "hybrid-error": partial(sv.AverageError, 0.4, max_pointwise_error=0.5, min_size=2),
    "aps": partial(sv.APS, 0.4),
    "raps": partial(sv.RAPS, 0.4, penalty=0.02, k_reg=2),
}


def assert_matches_reference(rule, scores, slack):
    """Only a label within rounding of a boundary may differ."""
    noise = noise_for(rule, len(scores))
    sets = rule(scores, **noise).numpy()
    assert not (reference.sets(rule, scores, **noise, slack=-slack) & ~sets).any()
    assert not (sets & ~reference.sets(rule, scores, **noise, slack=slack)).any()


@every_rule
@pytest.mark.parametrize("scale", [1e-5, 1e-2, 1, 30, 1e4])
def test_sets_match_the_reference_at_every_scale(new_rule, scale, path):
    rule = new_rule().fit(*draw(500))
    assert_matches_reference(rule, draw(300, seed=1, scale=scale)[0], slack=2e-6)


@every_rule
@pytest.mark.parametrize("ties", [False, True])
def test_float64_stays_float64(new_rule, ties, path):
    logits, labels = draw(500)
    assert_matches_reference(new_rule().fit(logits.double(), labels), draw(300, seed=1, ties=ties)[0].double(), 1e-13)


@every_rule
@pytest.mark.parametrize("from_logits", [True, False])
def test_thresholds_match_the_reference(new_rule, from_logits, path):
    logits, labels = draw(700)
    scores = logits.double() if from_logits else logits.double().softmax(-1)
    rule = new_rule(from_logits=from_logits)
    noise = noise_for(rule, 700)
    rule.fit(scores, labels, **noise)
    if not isinstance(rule, sv.TopK | sv.PointwiseError | sv.Penalized) and new_rule is not RULES["raps-tuned"]:
        np.testing.assert_allclose(rule.threshold, reference.threshold(rule, scores, labels, **noise), rtol=1e-11)
    assert_matches_reference(rule, scores, 1e-13)


@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")
@pytest.mark.parametrize("new_rule", WIDE_RULES.values(), ids=WIDE_RULES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(("scale", "ties"), [(1e-7, False), (0.4, True), (3, False), (3, True), (12, False)])
@pytest.mark.slow
def test_paths_agree_to_the_bit(new_rule, shape, scale, ties, monkeypatch):
    logits, labels = draw(*shape, scale=scale, ties=ties)
    logits[1, ::3] = logits[2, 1:] = -torch.inf
    rule = new_rule().fit(logits, labels)
    sets = sets_of(rule, logits)
    assert_matches_reference(rule, logits, 1e-5)
    use_portable_kernels(monkeypatch)
    assert same_state(new_rule().fit(logits, labels), rule)
    assert torch.equal(sets_of(rule, logits), sets)


@every_rule
def test_paths_agree_on_real_logits(new_rule, cifar100, monkeypatch):
    logits, labels = cifar100
    rule = new_rule().fit(logits[:5000], labels[:5000])
    sets = sets_of(rule, logits[5000:])
    use_portable_kernels(monkeypatch)
    assert same_state(new_rule().fit(logits[:5000], labels[:5000]), rule)
    assert torch.equal(sets_of(rule, logits[5000:]), sets)


@every_rule
@pytest.mark.parametrize("entries", [7, 100, 700])
@pytest.mark.slow
def test_blocks_change_nothing(new_rule, entries, path, monkeypatch):
    logits, labels = draw(240)
    images, masks = logits.view(4, 6, 10, 10).movedim(-1, 1).contiguous(), labels.view(4, 6, 10)
    whole = new_rule().fit(logits, labels)
    expected = sets_of(whole, logits)
    monkeypatch.setattr(blocks, "CPU_BLOCK_ENTRIES", entries)
    independent = {"unit": "row"} if new_rule is RULES["pac"] else {}
    rule = new_rule(dim=1, **independent).fit(images, masks)
    assert torch.equal(sets_of(rule, images).movedim(1, -1).reshape(-1, 10), expected)
    assert torch.equal(sets_of(whole, logits), expected)


@every_rule
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_widened(new_rule, dtype, path):
    logits, labels = draw(400)
    narrow = logits.to(dtype)
    with torch.autocast("cpu", dtype):
        rule = new_rule().fit(narrow, labels)
        sets = sets_of(rule, narrow)
    assert torch.equal(sets, sets_of(new_rule().fit(narrow.float(), labels), narrow.float()))


@pytest.mark.parametrize("classes", [3, 10, 21, 150, 1000])
@pytest.mark.parametrize("layout", ["rows", "pixels", "channels last", "bfloat16"])
def test_a_probability_equal_to_the_threshold_is_admitted_in_any_layout(classes, layout):
    # Many rows lie within a rounding of the threshold, where a shortcut through other arithmetic would show.
    logits = draw(1, classes)[0] + torch.randn(4096, 1, generator=seeded(1))
    if layout == "bfloat16":
        logits = logits.bfloat16()
    probabilities = logits.float().softmax(-1)
    threshold = float(probabilities[:, 1].median())
    if layout in ("pixels", "channels last"):
        pixels = logits.view(2, 32, 64, classes).movedim(-1, 1)
        sets = sv.Penalized(threshold, dim=1)(pixels.contiguous() if layout == "pixels" else pixels).movedim(1, -1)
    else:
        sets = sv.Penalized(threshold)(logits)
    assert torch.equal(sets.reshape(-1, classes), probabilities >= threshold)


class NoFloat64OnAccelerator(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not (isinstance(result, torch.Tensor) and result.dtype == torch.float64 and result.is_cuda), function
        return result


@every_rule
@pytest.mark.parametrize(("shape", "dim"), [((5, 10), -1), ((2, 10, 4, 4), 1), ((900_000, 10), 1)])
def test_prediction_on_fake_cuda_never_waits_for_the_device(new_rule, shape, dim):
    model = sv.SetValuedClassifier(torch.nn.Identity(), new_rule(dim=dim), "fit")
    model.calibrate([draw(600)], progress=False)
    with FakeTensorMode(allow_non_fake_inputs=True), NoFloat64OnAccelerator():
        sets = model(torch.empty(shape, device="cuda", dtype=torch.float16))
    assert (sets.shape, sets.dtype, sets.device.type) == (shape, torch.bool, "cuda")


@pytest.mark.cuda
@every_rule
def test_cuda_matches_the_reference(new_rule):
    logits, labels = draw(3000, ties=True)
    rule = new_rule().fit(logits.cuda(), labels.cuda())
    noise = noise_for(rule, len(logits))
    sets = rule(logits.cuda(), **noise).cpu().numpy()
    assert not (reference.sets(rule, logits, **noise, slack=-1e-5) & ~sets).any()
    assert not (sets & ~reference.sets(rule, logits, **noise, slack=1e-5)).any()


@pytest.mark.parametrize(("device", "may_skip_waiting"), [("cuda", True), ("mps", False), ("xpu", False)])
def test_only_cuda_takes_thresholds_without_blocking(device, may_skip_waiting):
    class Copies(torch.Tensor):
        def to(self, target, non_blocking=False):
            return self if isinstance(target, torch.dtype) else (target.type, non_blocking)

    scores = SimpleNamespace(dtype=torch.float32, device=torch.device(device), is_cuda=device == "cuda")
    assert placed_like(torch.zeros(3).as_subclass(Copies), scores) == (device, may_skip_waiting)
