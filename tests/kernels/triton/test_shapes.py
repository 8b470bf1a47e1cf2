"""Widths, strides and types: none may change a row's set."""

import math
from functools import partial

import pytest
import torch

pytest.importorskip("triton")

import setvalued_torch as sv
from setvalued_torch.kernels import portable
from setvalued_torch.kernels.noise import Draw, drawn_noise
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.triton import fits, layout
from setvalued_torch.kernels.triton.sets import label_sets as fused_sets
from tests import reference
from tests.catalogue import draw, noise_for, seeded
from tests.kernels.triton.hard_inputs import VIEWS

APS = Recipe(True, 0.2345, adaptive=True, total_is_one=True, penalty=Penalty(0.001, 2))


def rows_of(classes):
    """Steep, flat, tied, equal, nearly all masked, and rising, so that each tile brings a new best."""
    logits = torch.randn(6, classes, generator=seeded(classes)) * torch.tensor([4, 0.5, 2, 0, 1, 3])[:, None]
    logits[2].round_()
    logits[4, : -min(classes - 1, 5)] = -math.inf
    logits[5] = logits[5].sort().values
    return logits


@pytest.mark.parametrize("classes", [2, 3, 4096, 4097])
def test_narrow_and_wide_rows(device, classes):
    logits = rows_of(classes)
    for rule in sv.TopK(1), sv.TopK(classes - 1), sv.PointwiseError(0.1357), sv.Penalized(0.9 / classes):
        found = rule(logits.to(device)).cpu().numpy()
        assert (reference.sets(rule, logits, slack=-1e-6) <= found).all()
        assert (found <= reference.sets(rule, logits, slack=1e-6)).all()


def test_the_widest_rows(device):
    logits, rule = rows_of(262_144)[[0, 3, 4]], sv.PointwiseError(0.1357)
    found = fused_sets(logits.to(device), Recipe(True, pointwise_error=rule.error), -1, None, None).cpu().numpy()
    assert (reference.sets(rule, logits, slack=-1e-6) <= found).all()
    assert (found <= reference.sets(rule, logits, slack=1e-6)).all()


def misleading(classes):
    """The labels that are sampled are far above the others, or far below; or most labels have one of two values."""
    logits = torch.randn(4, classes, generator=seeded(0))
    is_sampled = torch.arange(classes) % (classes // (classes // 64)) < 24
    logits[0] += 3 * is_sampled
    logits[1] -= 3 * is_sampled
    logits[2] = logits[2].sign()
    logits[3, 40:] = -1e4
    return logits


@pytest.mark.parametrize(
    "recipe",
    [Recipe(True, 0.0, min_size=2, max_size=2500), APS._replace(penalty=Penalty(1e-5, 2), pointwise_error=0.4567)],
    ids=["counts", "masses"],
)
def test_a_misleading_sample_changes_no_set(device, recipe):
    logits = misleading(5000)
    found = fused_sets(logits.to(device), recipe, 1, None, None)
    assert torch.equal(found.cpu(), portable.label_sets(logits, recipe, 1, None, None))


def test_a_fit_bounds_wide_rows_with_a_program_for_each(device, monkeypatch):
    monkeypatch.setattr(layout, "INTERPRETED_ENTRIES", layout.WIDEST_TILE // 2)
    logits, recipe = rows_of(4100)[1:3], Recipe(True, min_size=2, max_size=200)
    values, floors = fits.contested_conformity(logits.to(device), recipe)
    torch.testing.assert_close((values.cpu(), floors), portable.contested_conformity(logits, recipe))


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_any_strides(device, view):
    scores, dim = view((torch.randn(3, 21, 4, 6, generator=seeded(0)) * 4).round().div(2).to(device))
    strata = torch.randint(3, scores.select(dim, 0).shape, generator=seeded(1))
    recipe = APS._replace(threshold=torch.tensor([0.0567, 0.2345, 0.5678]), shared_by="stratum")
    found = fused_sets(scores, recipe, dim, Draw(5, 7), strata)
    assert found.is_contiguous()
    assert torch.equal(found.cpu(), portable.label_sets(scores.cpu(), recipe, dim, Draw(5, 7), strata))


@pytest.mark.parametrize("shape", [(20, 10), (1, 21, 40)])
def test_the_tiles_of_a_gpu(device, shape, monkeypatch):
    monkeypatch.setattr(layout, "INTERPRETED_ENTRIES", 128 if len(shape) == 2 else 1024)
    scores = torch.randn(shape, generator=seeded(0))
    found = fused_sets(scores.to(device), APS, 1, Draw(0, 0), None)
    assert torch.equal(found.cpu(), portable.label_sets(scores, APS, 1, Draw(0, 0), None))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int32])
def test_other_types_count_as_their_float32(device, dtype):
    scores = draw(40, 21)[0].to(dtype)
    if dtype.is_floating_point:
        scores[:8] = (scores[:8].float().round() * torch.finfo(dtype).tiny / 16).to(dtype)
    found = fused_sets(scores.to(device), APS, 1, Draw(1, 2), None)
    assert torch.equal(found.cpu(), portable.label_sets(scores.float(), APS, 1, Draw(1, 2), None))


@pytest.mark.parametrize("strides", [(2**30 + 8, 1), (1, 2**30 + 8)], ids=["between rows", "between classes"])
def test_offsets_past_31_bits(device, strides):
    # Only the pages that are written take memory on the host. A GPU needs the whole 4 GB.
    scores = torch.empty_strided((3, 3), strides, dtype=torch.float16, device=device)
    scores.copy_(torch.eye(3).flip(0))
    assert torch.equal(fused_sets(scores, Recipe(True, min_size=1), 1, None, None), scores.bool())
    assert fits.label_standing(scores, torch.tensor([2, 1, 0], device=device), Recipe(True))[2].tolist() == [1, 1, 1]


@pytest.mark.parametrize("classes", [21, 4100])
@pytest.mark.parametrize("start", [2**32 - 2, "on the device"])
def test_drawn_noise_is_that_of_every_path(device, classes, start):
    scores = draw(32, classes, scale=0.5)[0]
    scores[:4, ::2] = -0.0
    noise = Draw(2**40 + 3, torch.tensor(2**33, device=device) if isinstance(start, str) else start)
    u = drawn_noise(scores.to(device), noise)
    # With so high a threshold, the best label is in exactly if u is under one half.
    best = scores.softmax(1).amax(1)
    recipe = Recipe(True, 1 - best / 2, adaptive=True, total_is_one=True, shared_by="stratum")
    found = fused_sets(scores.to(device), recipe, 1, noise, torch.arange(32))
    assert torch.equal(found.any(1), u < 0.5)


KINDS = {
    "error": sv.AverageError,
    "aps": sv.APS,
    "fixed raps": partial(sv.RAPS, penalty=0.003, k_reg=1, randomized=False),
}


@pytest.mark.parametrize(("kind", "classes"), [*((kind, 70) for kind in KINDS), ("aps", 4100)])
def test_the_row_that_set_the_threshold_is_covered_in_any_layout(device, kind, classes):
    logits, labels = (part.to(device) for part in draw(29, classes, scale=3))
    logits, rule = logits.half().float(), KINDS[kind](0.3)
    noise = noise_for(rule, 29)
    sets = rule.fit(logits, labels, **noise)(logits, **noise)
    assert sets[range(29), labels].sum() == 21
    assert torch.equal(rule(logits.half().T.contiguous().T, **noise), sets)
    assert torch.equal(rule(logits[:3], **{name: u[:3] for name, u in noise.items()}), sets[:3])
