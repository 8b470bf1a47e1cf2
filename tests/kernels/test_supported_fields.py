"""A fast kernel takes only the recipes whose fields it knows. The portable path gets the rest."""

import pickle
import re

import pytest
import torch

from setvalued_torch.kernels import portable, sets
from setvalued_torch.kernels.recipe import Recipe, SupportedFields
from tests.catalogue import draw
from tests.kernels.recipes import recipes


@pytest.mark.parametrize(
    "field",
    [{"min_size": 1}, {"pointwise_error": 0.0}, {"adaptive": True}, {"shared_by": "class"}, {"edges": torch.zeros(0)}],
    ids=str,
)
def test_a_field_that_is_set_must_be_named(field):
    recipe = Recipe(True, 0.1, **field)
    assert not SupportedFields("from_logits threshold").cover(recipe)
    assert SupportedFields(" ".join(["from_logits", "threshold", *field])).cover(recipe)


def test_a_default_that_was_pickled_is_still_the_default():
    recipe = pickle.loads(pickle.dumps(Recipe(True, 0.1)))
    assert SupportedFields("from_logits threshold").cover(recipe)


@pytest.mark.parametrize("rows", [1, 400])
def test_the_cpu_kernels_take_every_recipe_of_today(rows, monkeypatch):
    """Otherwise the tests that hold them to the portable path would compare that path with itself."""
    handed_on, (logits, labels) = [], draw(rows)
    monkeypatch.setenv("SETVALUED_KERNELS", "cpu")
    for name in ("label_sets", "label_conformity", "label_standing", "contested_conformity"):
        monkeypatch.setattr(portable, name, lambda *_, name=name: handed_on.append(name))
    for recipe in recipes(10).values():
        sets.label_sets(logits, recipe, strata=labels % 3)
        sets.label_conformity(logits, labels, recipe)
        sets.label_standing(logits, labels, recipe)
        sets.contested_conformity(logits, recipe)
    assert handed_on == []


@pytest.fixture
def with_a_new_field(package, in_new_process):
    """Runs a program on a copy of the package whose `Recipe` has one more field, which the `recipes` set."""
    file = package / "kernels/recipe.py"
    file.write_text(re.sub(r"(?s)(class Recipe\b.*?\n)(    def )", r"\1    gate: float = 0.0\n\2", file.read_text()))
    start = """
import torch
from setvalued_torch.kernels import portable, sets
from setvalued_torch.kernels.recipe import Recipe
forms = [{"threshold": 0.1}, {"min_size": 2}, {"pointwise_error": 0.1}, {"threshold": 0.1, "adaptive": True}]
recipes = [Recipe(True, **form, gate=0.5) for form in forms]
logits, labels = torch.arange(4000.0).view(400, 10), torch.zeros(400, dtype=torch.int64)
"""
    return lambda program, **variables: in_new_process(start + program, **variables).split()


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["cpu", "triton"])
def test_a_new_field_sends_sets_and_fits_to_the_portable_path(kernels, with_a_new_field):
    if kernels == "triton":
        pytest.importorskip("triton")
    program = """
sets.label_sets(logits, recipes[0]._replace(gate=0.0))  # Triton's trial needs the real portable path
for name in ("label_sets", "label_conformity", "label_standing", "contested_conformity"):
    setattr(portable, name, lambda *_: "portable")
print(sets.label_sets(logits, recipes[0]._replace(gate=0.0)).sum().item())
for recipe in recipes:
    print(sets.label_sets(logits[:1], recipe), sets.label_sets(logits, recipe))
    print(sets.label_conformity(logits, labels, recipe), sets.label_standing(logits, labels, recipe))
    print(sets.contested_conformity(logits, recipe))
"""
    assert with_a_new_field(program, SETVALUED_KERNELS=kernels, TRITON_INTERPRET="1") == ["800", *["portable"] * 20]


@pytest.mark.slow
def test_a_new_field_is_not_dropped_by_the_operator_of_a_compiled_model(with_a_new_field):
    program = """
portable.traced_sets = lambda scores, recipe, *_: scores > recipe.gate
compiled = torch.compile(lambda: [sets.label_sets(logits, each) for each in recipes], fullgraph=True, backend="eager")
print(*(torch.equal(found, logits > 0.5) for found in compiled()))
"""
    assert with_a_new_field(program) == ["True"] * 4


@pytest.mark.slow
def test_a_new_field_that_the_row_loops_know_keeps_clear_of_their_shortcuts(with_a_new_field):
    program = """
from setvalued_torch.kernels import cpu, recipe
from setvalued_torch.kernels.cpu import sets as cpu_sets
cpu.LOOP_FIELDS = recipe.SupportedFields(" ".join(Recipe._fields))
cpu_sets._by_rows = lambda call, scores, *_: print(len(scores))
for each in recipes:
    sets.label_sets(logits[:1], each), sets.label_sets(logits, each)
"""
    assert with_a_new_field(program) == ["1", "400"] * 4
