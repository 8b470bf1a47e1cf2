"""The compiled loops give the portable path's results, to the bit."""

import itertools
from collections import defaultdict
from types import SimpleNamespace

import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.kernels import blocks, cpu, likelihood, portable
from setvalued_torch.kernels.cpu import sets as cpu_sets
from setvalued_torch.kernels.cpu import threshold
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.rules.sequential_tests import confidence_margin
from tests.catalogue import draw, seeded
from tests.kernels.recipes import recipes, usable_logits, with_unusable_rows

every_type = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
logits_or_not = pytest.mark.parametrize("from_logits", [True, False])


@pytest.fixture(autouse=True)
def _few_rows_count_as_many(monkeypatch, threads_for_any_size):
    monkeypatch.setattr(cpu_sets, "WORTH_TILES", 16)
    monkeypatch.setattr(threshold, "FEW_ENTRIES", 0)


def scores_of(classes, from_logits, dtype):
    logits = usable_logits(classes).to(dtype)
    return logits if from_logits else logits.softmax(-1)


def assert_same_sets(scores, from_logits, dim=-1, noises=None):
    shape = scores.select(dim, 0).shape
    strata = torch.randint(-1, 4, shape, generator=seeded(1))
    for name, recipe in recipes(scores.shape[dim], from_logits).items():
        for noise in noises or [Draw(5, 2**32 - 9)] if recipe.adaptive else [None]:
            ours, plain = (path.label_sets(scores, recipe, dim, noise, strata) for path in (cpu, portable))
            assert torch.equal(ours, plain), name
            assert ours.is_contiguous(), name


def assert_same(ours, plain, name=None):
    torch.testing.assert_close(ours, plain, rtol=0, atol=0, equal_nan=True, msg=lambda text: f"{name}: {text}")


@every_type
@logits_or_not
@pytest.mark.parametrize("classes", [2, 10, 16, 40, 41, 333])
def test_sets(classes, from_logits, dtype):
    scores = with_unusable_rows(scores_of(classes, from_logits, dtype))
    noise = torch.rand(len(scores), generator=seeded(2)).round(decimals=1)
    assert_same_sets(scores, from_logits, noises=[None, noise, Draw(0, torch.tensor(7))])


@pytest.mark.parametrize(("classes", "dtype"), [(9001, torch.float32), (2500, torch.float64)], ids=str)
def test_sets_of_wide_rows(classes, dtype):
    assert_same_sets(usable_logits(classes, rows=1).to(dtype), from_logits=True)


LAYOUTS = {
    "pixels": lambda rows: (rows.view(2, 6, 7, -1).movedim(-1, 1).contiguous(), 1),
    "channels last": lambda rows: (rows.view(2, 6, 7, -1).movedim(-1, 1), 1),
    "classes first": lambda rows: (rows.T.contiguous(), 0),
    "every other entry": lambda rows: (rows.repeat_interleave(2, 1)[::2, ::2], -1),
    "padded": lambda rows: (rows.repeat(1, 2)[:, : rows.shape[1]], 1),
    "expanded": lambda rows: (rows[:1].expand(20, -1), -1),
    "bfloat16": lambda rows: (rows.bfloat16(), -1),
    "one row": lambda rows: (rows[5], 0),
    "no rows": lambda rows: (rows[:0], -1),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("classes", [21, 70])
@pytest.mark.parametrize("block_rows", [44, 1000])
def test_sets_in_any_layout_and_blocks(layout, classes, block_rows, monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_ROWS", block_rows)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    scores, dim = layout(with_unusable_rows(usable_logits(classes)))
    assert_same_sets(scores, True, dim)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@logits_or_not
def test_sets_of_a_few_rows(layout, from_logits, monkeypatch):
    monkeypatch.undo()
    scores, dim = layout(with_unusable_rows(scores_of(21, from_logits, torch.float32)))
    noise = torch.rand(scores.select(dim, 0).shape, dtype=torch.float64, generator=seeded(2))
    assert_same_sets(scores, from_logits, dim, [None, noise, Draw(1, 7)])


@pytest.mark.parametrize("classes", [10, 100])
def test_rows_within_a_rounding_of_a_boundary(classes):
    logits = draw(1, classes)[0] + torch.randn(600, 1, generator=seeded(1))
    labels, all_recipes = logits.argsort(-1)[:, -3], recipes(classes)
    near = {name: all_recipes[name] for name in ("floor-and-cap", "frequencies")}
    near = {
        name: recipe._replace(threshold=float(portable.label_conformity(logits, labels, recipe).median()))
        for name, recipe in near.items()
    }
    tail = float(portable.label_standing(logits, labels, all_recipes["aps"])[0].median()) / 2**60
    near["aps"] = all_recipes["aps"]._replace(threshold=tail)
    near["pointwise"] = all_recipes["pointwise"]._replace(pointwise_error=tail / (1 + 2**-21))
    edge = portable.row_difficulty(logits, True).unique()[:1].double()
    near["difficulty"] = all_recipes["difficulty"]._replace(edges=edge)
    for name, recipe in near.items():
        ours, plain = (path.label_sets(logits, recipe, -1, torch.zeros(600), None) for path in (cpu, portable))
        assert len(plain.unique(dim=0)) > 1, name
        assert torch.equal(ours, plain), name


@every_type
@logits_or_not
@pytest.mark.parametrize("classes", [2, 21, 333])
def test_what_fits_need(classes, from_logits, dtype, monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_ROWS", 100)
    scores = scores_of(classes, from_logits, dtype)
    labels = torch.randint(classes, (len(scores),), generator=seeded(0))
    assert_same(cpu.row_difficulty(scores, from_logits), portable.row_difficulty(scores, from_logits))
    for name, recipe in recipes(classes, from_logits).items():
        if recipe.adaptive:
            assert_same(*(path.label_standing(scores, labels, recipe) for path in (cpu, portable)), name)
        else:
            assert_same(*(path.label_conformity(scores, labels, recipe) for path in (cpu, portable)), name)
            assert_same(*(path.contested_conformity(scores, recipe) for path in (cpu, portable)), name)
    for bounds in [(0.0, torch.inf), (0.25, 0.5), (1.0, 1.0)]:
        assert_same(cpu.values_within(scores, *bounds), portable.values_within(scores, *bounds))


@pytest.mark.parametrize("inverse_temperature", [1e-3, 0.7, 50])
@pytest.mark.parametrize("classes", [2, 333])
def test_moments_are_those_of_float64(classes, inverse_temperature):
    logits, labels = draw(200, classes)
    logits[::3, 0] = -torch.inf
    exact = portable.gap_moments(logits.double(), labels, inverse_temperature)
    torch.testing.assert_close(cpu.gap_moments(logits, labels, inverse_temperature), exact, rtol=1e-6, atol=0)


@pytest.mark.parametrize("with_curvature", [False, True])
@pytest.mark.parametrize("classes", [2, 16, 333])
def test_vector_sums_are_those_of_float64(classes, with_curvature):
    logits, labels = draw(200, classes)
    logits[::3, 0] = -torch.inf
    vectors = torch.randn(2, classes, dtype=torch.float64, generator=seeded(1))  # weights of either sign
    exact = portable.vector_loss_sums(logits.double(), labels, 1.3, vectors, with_curvature)
    ours = cpu.vector_loss_sums(logits, labels, 1.3, vectors, with_curvature)
    assert ((ours - exact).abs() <= 1e-5 * exact.abs().amax(1, keepdim=True)).all()


@pytest.mark.parametrize("classes", [2, 17, 1000, 50_257])
def test_a_confidence_is_well_within_its_margin_and_every_path_puts_it_on_the_same_side(classes):
    logits = torch.randn(60, classes, generator=torch.Generator().manual_seed(0)) * torch.logspace(-2, 2.5, 60)[:, None]
    logits[::3].round_()
    logits[1, 1:], logits[2, 0], logits[4, 0], logits[5] = -torch.inf, torch.nan, torch.inf, -torch.inf
    exact, found = (-cpu.row_difficulty(each, True) for each in (logits.double(), logits))
    torch.testing.assert_close(found.double(), exact, atol=confidence_margin(classes) / 2, rtol=2**-22)
    for level in [found, found.nextafter(found - 1), found + 1, found - 1, float(found[7]), -torch.inf, torch.inf]:
        assert torch.equal(cpu.are_unsure(logits, True, level), found <= level)
        assert torch.equal(portable.are_unsure(logits, True, level), found <= level)


def test_the_loops_take_over_after_enough_work_or_for_a_large_call(monkeypatch):
    compiled, ticks, scores, recipe = [], itertools.count(), draw(100, 10)[0], Recipe(True, min_size=2)
    monkeypatch.setattr(cpu, "PATIENCE", 3)
    monkeypatch.setattr(cpu, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    monkeypatch.setattr(cpu, "_portable_seconds", defaultdict(float))
    monkeypatch.setattr(cpu, "_compiled", lambda _, name, *__: compiled.append(name))
    for _ in range(5):
        cpu.label_sets(scores, recipe, -1, None, None)
    cpu.row_difficulty(scores, True)
    assert compiled == ["label_sets"] * 2
    cpu.row_difficulty(scores[:1].expand(10**7, -1), True)
    cpu.row_difficulty(scores, True)
    assert compiled[2:] == ["row_difficulty"] * 2


@pytest.mark.parametrize("classes", [2, 21, 40, 41])
def test_moments_do_not_depend_on_the_layout(classes):
    logits, labels = draw(203, classes)
    assert_same(*(cpu.gap_moments(each, labels, 0.7) for each in (logits, logits.T.contiguous().T)))


@pytest.mark.parametrize("classes", [21, 70])
@pytest.mark.parametrize("scaling", [sv.TemperatureScaling, sv.VectorScaling])
def test_a_scaling_from_the_loops_is_that_of_tensor_operations(scaling, classes, monkeypatch):
    logits, labels = draw(3000, classes)
    small = scaling().fit(2 * logits, labels)
    monkeypatch.setattr(likelihood, "WORTH_LOOPS", 0)
    monkeypatch.setattr(portable, "gap_moments", None)
    monkeypatch.setattr(portable, "vector_loss_sums", None)
    torch.testing.assert_close(scaling().fit(2 * logits, labels)(logits), small(logits), rtol=1e-4, atol=1e-4)
