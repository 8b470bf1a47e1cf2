"""Every kind of recipe in compiled and exported graphs."""

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.kernels.noise import Draw, next_draw
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.sets import label_sets, label_standing
from tests.catalogue import seeded
from tests.kernels.recipes import numbers, recipes, usable_logits, with_unusable_rows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

FEW = ("frequencies-strata", "raps-difficulty")  # torch.export takes a second for each


class Sets(torch.nn.Module):
    def __init__(self, chosen, dim=-1):
        super().__init__()
        self.recipes, self.dim = list(chosen), dim

    def forward(self, scores, strata):
        return [label_sets(scores, recipe, self.dim, Draw(2**63 + 1, 11), strata) for recipe in self.recipes]


class Drawing(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("counter", torch.tensor(0))
        self.refit(0.5)

    def refit(self, threshold):
        penalty = Penalty(numbers(0.01)[0], numbers(1)[0])
        self.recipe = Recipe(True, numbers(threshold)[0], adaptive=True, penalty=penalty, total_is_one=True)

    def forward(self, scores):
        return label_sets(scores, self.recipe, noise=next_draw(3, self.counter, scores.shape[0]))


def inputs(dim=-1):
    scores = with_unusable_rows(usable_logits(10))
    strata = torch.randint(-1, 4, (len(scores),), generator=seeded(1))
    return (scores, strata) if dim == -1 else (scores.view(4, 21, 10).movedim(2, 1).contiguous(), strata.view(4, 21))


def in_onnx(module, given, dynamo, file):
    runtime = pytest.importorskip("onnxruntime")
    names = ["scores", "strata"][: len(given)]
    torch.onnx.export(module.eval(), given, file, input_names=names, dynamo=dynamo, verbose=False)
    session = runtime.InferenceSession(file)
    feed = {port.name: given[names.index(port.name)].numpy() for port in session.get_inputs()}
    return lambda: session.run(None, feed)


def assert_same_sets(names, found, expected):
    assert [name for name, *pair in zip(names, found, expected, strict=True) if not np.array_equal(*pair)] == []


def test_a_compiled_model_calls_the_operator():
    graphs, module = [], Sets(recipes(10).values(), dim=1)
    compiled = torch.compile(module, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert_same_sets(recipes(10), compiled(*inputs(1)), module(*inputs(1)))
    assert graphs[0].code.count("ops.setvalued.label_sets") == len(recipes(10)) - 1  # all but the user's function


def test_a_compiled_model_draws_on_and_follows_a_refit():
    eager, model, scores = Drawing(), Drawing(), torch.zeros(50, 4)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(scores), eager(scores))
    with torch.compiler.set_stance("fail_on_recompile"):
        for threshold in (0.3, 0.6):
            eager.refit(threshold), model.refit(threshold)
            assert torch.equal(compiled(scores), eager(scores))


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_has_plain_operations(strict):
    module = Sets(recipes(10)[name] for name in FEW)
    program = torch.export.export(module, inputs(), strict=strict)
    assert "ops.setvalued" not in program.graph_module.code
    assert_same_sets(FEW, program.module()(*inputs()), module(*inputs()))


@pytest.mark.parametrize(("dynamo", "dim"), [(False, -1), (False, 1), (True, 1)])
def test_onnx_gives_the_eager_sets(dynamo, dim, tmp_path):
    chosen = recipes(10)
    # The runtime's softmax has other last bits, which decide where a probability is 1/10 or is subnormal.
    for name in ("threshold", "floor-and-cap", "strata", "difficulty", "function", "pointwise", "aps"):
        recipe = chosen[name]
        field = "threshold" if recipe.pointwise_error is None else "pointwise_error"
        chosen[name] = recipe._replace(**{field: getattr(recipe, field) * 1.01})
    if dynamo:
        chosen = {name: chosen[name] for name in FEW}
    module = Sets(chosen.values(), dim)
    assert_same_sets(chosen, in_onnx(module, inputs(dim), dynamo, tmp_path / "sets.onnx")(), module(*inputs(dim)))


@pytest.mark.parametrize("dynamo", [False, True])
def test_onnx_draws_afresh_for_equal_rows(dynamo, tmp_path):
    model = Drawing()
    model.refit(0.875)
    run = in_onnx(model, (torch.zeros(2000, 4),), dynamo, tmp_path / "drawing.onnx")
    first, second = run()[0][:, 0], run()[0][:, 0]
    assert 0.44 < first.mean() < 0.56
    assert 0.44 < (first == second).mean() < 0.56


def test_onnx_sums_the_tails_of_an_overconfident_classifier(data_dir, tmp_path):
    with np.load(data_dir / "scores/mnist.npz") as arrays:
        logits, labels = torch.from_numpy(arrays["probabilities"]).float().log() * 3, torch.from_numpy(arrays["labels"])
    recipe = Recipe(True, adaptive=True)
    tails, probabilities, _ = label_standing(logits, labels.long(), recipe)
    below = (tails - (probabilities * 2.0**60).long()).unique()
    assert below[40] < 2**7  # which a double cannot tell from 0 beside a whole row
    module = Sets([recipe._replace(threshold=40.5 / 2**60, penalty=penalty) for penalty in (None, Penalty(0.5, 3))])
    module.forward = lambda scores: [label_sets(scores, recipe) for recipe in module.recipes]
    for found, expected in zip(in_onnx(module, (logits,), False, tmp_path / "aps.onnx")(), module(logits), strict=True):
        assert (found != expected.numpy()).any(1).mean() < 1e-3


def test_onnx_gives_the_eager_sets_of_aps_on_overconfident_digits(tmp_path):
    datasets, models = (pytest.importorskip(f"sklearn.{name}") for name in ("datasets", "linear_model"))
    pixels, labels = datasets.load_digits(return_X_y=True)
    classifier = models.LogisticRegression(C=1000, max_iter=2000).fit(pixels[:800], labels[:800])
    logits = torch.from_numpy(classifier.decision_function(pixels[800:])).float()
    rule = sv.APS(0.1, randomized=False).fit(logits[:500], labels[800:1300])
    (found,) = in_onnx(rule, (logits[500:],), False, tmp_path / "digits.onnx")()
    assert np.array_equal(found, rule(logits[500:]))
