"""Compiled, exported and ONNX models give the eager sets, at other batch sizes and with ties."""

import copy

import onnxruntime
import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounter

import setvalued_torch as sv
from tests.catalogue import RULES, draw, every_rule, noise_for

# Raised inside torch by its own compiler and exporter.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")]


def calibrated(rule):
    model = sv.SetValuedClassifier(nn.Identity(), rule, "fit")
    return model.calibrate([draw(600)], progress=False).eval()


def batches():
    for rows in (1, 5, 200):
        logits = torch.cat([draw(rows, seed=rows)[0], draw(rows, seed=rows, scale=0.7, ties=True)[0]])[-rows * 2 + 1 :]
        yield logits
    yield torch.tensor([[0.0] * 10, [torch.nan] + [0] * 9, [1, torch.inf] + [0] * 8, [-torch.inf] * 8 + [0, 0]])


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@every_rule
def test_one_graph_and_no_recompilation_after_a_refit(new_rule):
    model, counter = calibrated(new_rule()), CompileCounter()
    compiled, logits = torch.compile(model, fullgraph=True, backend=counter), draw(300, seed=9)[0]
    for epoch in range(1, 4):
        model.calibrate([draw(600, seed=epoch, scale=1 + epoch)], progress=False)
        assert torch.equal(copy.deepcopy(model)(logits), compiled(logits))
    assert counter.frame_count == 1


@pytest.mark.parametrize("name", ["top-k", "hybrid-error", "per-class", "raps-tuned"])
def test_inductor_gives_the_eager_sets(name):
    model = calibrated(RULES[name]())
    # Trying out each instruction set, and precompiling headers, take far longer than these few kernels do.
    options = {"cpp.vec_isa_ok": True, "cpp_cache_precompile_headers": False}
    twin, compiled = copy.deepcopy(model), torch.compile(model, fullgraph=True, dynamic=True, options=options)
    for logits in list(batches())[1:]:
        assert torch.equal(compiled(logits), twin(logits))


def test_a_compiled_model_refuses_a_stale_threshold():
    model = calibrated(sv.AverageSize(2))
    compiled = torch.compile(model, backend="eager")
    compiled(draw(5)[0])
    model.temperature = 3.0
    with pytest.raises(sv.NotFittedError):
        compiled(draw(5)[0])


def export_arguments(model):
    noise, batch = noise_for(model.rule, 7), {0: torch.export.Dim("batch")}
    return {"args": (draw(7)[0],), "kwargs": noise, "dynamic_shapes": dict.fromkeys(["inputs", *noise], batch)}


@every_rule
def test_export_with_a_dynamic_batch(new_rule, tmp_path):
    model = calibrated(new_rule())
    torch.export.save(torch.export.export(model, **export_arguments(model)), tmp_path / "model.pt2")
    exported = torch.export.load(tmp_path / "model.pt2").module()
    for logits in batches():
        noise = noise_for(model.rule, len(logits))
        assert torch.equal(exported(logits, **noise), model(logits, **noise))


def test_named_inputs_are_exported_as_one_dict():
    model = calibrated(sv.AverageSize(2))
    shapes = [{"input": {0: torch.export.Dim("batch")}}]
    exported = torch.export.export(model, ({"input": draw(7)[0]},), dynamic_shapes=shapes).module()
    assert torch.equal(exported({"input": draw(50)[0]}), model(input=draw(50)[0]))


def test_an_exported_rule_goes_on_drawing_its_own_noise():
    model = calibrated(sv.APS(0.1))
    twin = copy.deepcopy(model)
    exported = torch.export.export(model, (draw(7)[0],), dynamic_shapes=[{0: torch.export.Dim("batch")}]).module()
    for logits in batches():
        assert torch.equal(exported(logits), twin(logits))


@pytest.mark.filterwarnings("ignore:.*axis name")
@every_rule
def test_onnx_runtime_gives_the_eager_sets(new_rule, tmp_path):
    model = calibrated(new_rule())
    torch.onnx.export(model, f=tmp_path / "model.onnx", verbose=False, **export_arguments(model))
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    for logits in batches():
        noise = noise_for(model.rule, len(logits))
        (sets,) = session.run(None, {name: value.numpy() for name, value in {"inputs": logits, **noise}.items()})
        assert torch.equal(torch.from_numpy(sets), model(logits, **noise))


class NeedingDynamo(nn.Module):
    """Makes the exporter fall back on its second way of capturing a graph."""

    def forward(self, logits):
        if torch.onnx.is_in_onnx_export():  # which only Dynamo takes to be false
            raise NotImplementedError
        return logits


@pytest.mark.parametrize("network", [nn.Identity(), NeedingDynamo()], ids=["plain", "fallback"])
def test_onnx_draws_fresh_noise_on_every_call(network, tmp_path):
    model = sv.SetValuedClassifier(network, sv.APS(0.1)).calibrate([draw(5000)], progress=False).eval()
    sure = torch.eye(10)[:1] * 20
    torch.onnx.export(model, (sure,), tmp_path / "model.onnx", verbose=False)
    onnxruntime.set_seed(0)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    kept = [session.run(None, {"inputs": sure.numpy()})[0][0, 0] for _ in range(2000)]
    assert sum(kept) / 2000 == pytest.approx(model.rule.threshold, abs=0.03)
