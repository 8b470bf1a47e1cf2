"""The parts of a recipe, and the passes of the fits, against the portable path."""

import math

import pytest
import torch

pytest.importorskip("triton")

from setvalued_torch.kernels import portable, sets
from setvalued_torch.kernels.arithmetic import IMPOSSIBLE
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton import fits
from setvalued_torch.kernels.triton.sets import label_sets as fused_sets
from tests.catalogue import draw, seeded

THREE, EDGES = torch.tensor([0.0123, 0.0678, 0.3456], dtype=torch.float64), torch.tensor([-0.5, 0.4])
FREQUENCIES = torch.rand(10, generator=seeded(0), dtype=torch.float64).index_fill(0, torch.tensor(3), 0)
RECIPES = {
    "by stratum": Recipe(True, THREE, shared_by="stratum"),
    "by difficulty": Recipe(True, THREE, min_size=1, shared_by="difficulty", edges=EDGES),
    "one level": Recipe(True, THREE[:1], shared_by="difficulty", edges=EDGES[:0]),
    "APS by difficulty": Recipe(False, THREE, adaptive=True, total_is_one=True, shared_by="difficulty", edges=EDGES),
    "APS with a cap": Recipe(True, 0.1234, pointwise_error=0.4567, max_size=4, adaptive=True),
    "frequencies": Recipe(True, 0.3456, pointwise_error=0.4567, max_size=6, frequencies=FREQUENCIES),
    "frequencies by class": Recipe(False, FREQUENCIES.flip(0), shared_by="class", frequencies=FREQUENCIES),
    "everything": Recipe(True, -math.inf),
    "nothing": Recipe(True, math.inf),
    "a function": Recipe(True, 0.2345, function=torch.sqrt),
}


def scores_for(recipe, classes=10, rows=200):
    logits, labels = draw(rows, classes, ties=True)
    logits[::4, 2:5] = -math.inf
    return logits if recipe.from_logits else logits.softmax(1), labels


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_sets(device, recipe, launches):
    scores, strata = scores_for(recipe)[0], torch.arange(200, dtype=torch.int32) % 5 - 1  # some are out of range
    found = sets.label_sets(scores.to(device), recipe, strata=strata.to(device))
    assert torch.equal(found.cpu(), portable.label_sets(scores, recipe, -1, None, strata))
    assert bool(launches) == (recipe.function is None)


@pytest.mark.parametrize(
    "recipe",
    [RECIPES["frequencies"], RECIPES["a function"], Recipe(False, pointwise_error=0), Recipe(True, min_size=2)],
)
def test_conformity_for_fits(device, recipe):
    scores, labels = scores_for(recipe)
    found = sets.label_conformity(scores.to(device), labels.to(device), recipe)
    torch.testing.assert_close(found.cpu(), portable.label_conformity(scores, labels, recipe))
    values, floors = sets.contested_conformity(scores.to(device), recipe)
    torch.testing.assert_close((values.cpu(), floors), portable.contested_conformity(scores, recipe))


def test_fits_see_nan_for_a_row_with_no_softmax(device):
    logits = torch.tensor([[0, math.nan], [0, math.inf], [-math.inf, -math.inf], [0, -math.inf]], device=device)
    labels, recipe = torch.zeros(4, dtype=torch.int64, device=device), Recipe(True)
    for values in (
        fits.label_conformity(logits, labels, recipe),
        fits.label_standing(logits, labels, recipe)[1],
        fits.contested_conformity(logits, recipe)[0][:, 0],
    ):
        assert values.isnan().tolist() == [True, True, True, False]


@pytest.mark.parametrize("classes", [10, 9000])
@pytest.mark.parametrize("from_logits", [True, False])
def test_difficulty(device, classes, from_logits):
    logits = draw(8, classes, ties=True)[0]
    logits[0, -1], logits[1, 1:], logits[2], logits[3] = 104, -math.inf, 3, logits[3].sort().values
    scores = logits if from_logits else logits.softmax(1)
    found = sets.row_difficulty(scores.to(device), from_logits).cpu()
    torch.testing.assert_close(found, portable.row_difficulty(scores.double(), from_logits).float())
    assert found[1] == IMPOSSIBLE < found[0] < -80


def test_a_row_on_an_edge_has_the_level_that_the_fit_gave_it(device):
    logits = draw(20, 5000)[0].to(device)
    difficulty = fits.row_difficulty(logits, True)
    edges = difficulty.sort().values.cpu()
    recipe = Recipe(True, torch.tensor([-math.inf, math.inf] * 11)[:21], shared_by="difficulty", edges=edges)
    found = fused_sets(logits.T.contiguous(), recipe, 0, None, None)
    assert torch.equal(found[0], difficulty.argsort().argsort() % 2 == 0)


@pytest.mark.parametrize("inverse_temperature", [1e-6, 0.8, 1e6])
def test_the_temperatures_sums(device, inverse_temperature):
    logits, labels = scores_for(Recipe(True), 5000, rows=8)
    labels[0] = 3  # impossible
    found = fits.gap_moments(logits.to(device), labels.to(device), inverse_temperature)
    expected = portable.gap_moments(logits.double(), labels, inverse_temperature)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-20)
    assert found[3] == 7


@pytest.mark.parametrize(("low", "high"), [(0, math.inf), (0.25, 0.5), (1e-45, 1e-40), (2, 3)])
def test_a_counting_pass(device, low, high):
    values = (torch.rand(500, 301, generator=seeded(0)) * 64).round() / 64
    values[0, :4] = torch.tensor([-1, math.nan, 1e-42, -0.0])
    (found, above), (expected, expected_above) = (
        fits.values_within(values.T.to(device), low, high),
        portable.values_within(values, low, high),
    )
    assert torch.equal(found.cpu().sort().values, expected.sort().values)
    assert above == expected_above
