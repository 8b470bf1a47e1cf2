"""The sets are those of the network in eval mode, and each submodule gets its mode back."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import onnxruntime
import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw, same_state, seeded

# Raised inside torch by the compiler and the exporters.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning"
)

INPUTS, LABELS = draw(200)


class FunctionalDropout(nn.Module):
    def forward(self, inputs):
        return nn.functional.dropout(inputs, 0.5, self.training)


class Gate(nn.Module):
    """Holds a call inside the network until it is let go."""

    def __init__(self):
        super().__init__()
        self.reached, self.let_go = threading.Event(), threading.Event()

    def forward(self, inputs):
        self.reached.set()
        assert self.let_go.wait(60)
        return inputs


def new_network():
    network = nn.Sequential(nn.Linear(10, 10), nn.BatchNorm1d(10), nn.Dropout(0.5), FunctionalDropout())
    nn.init.normal_(network[0].weight, generator=seeded(0))
    nn.init.zeros_(network[0].bias)
    return network


def wrapped(network):
    return sv.SetValuedClassifier(network, sv.PointwiseError(0.1))


def modes(network):
    return [module.training for module in network.modules()]


SETS = sv.PointwiseError(0.1)(new_network().eval()(INPUTS))


@pytest.mark.parametrize("in_training", ["0123+", "1", "3", "+", "02+"], ids=lambda names: f"train {names}")
@pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")  # the network is untrained
def test_any_mix_of_modes(in_training, tmp_path):
    network = new_network()
    for name, module in network.named_modules():
        module.training = (name or "+") in in_training
    before, expected = copy.deepcopy(network), sv.AverageError(0.1).fit(new_network().eval()(INPUTS), LABELS)
    model = sv.SetValuedClassifier(network, sv.AverageError(0.1)).calibrate([(INPUTS, LABELS)], progress=False)
    model.save_calibration(tmp_path / "calibration.json")
    loaded = sv.SetValuedClassifier.from_calibration(network, tmp_path / "calibration.json")
    assert model.rule.threshold == expected.threshold
    for sets in (loaded(INPUTS), loaded.predict(INPUTS).sets):
        assert torch.equal(sets, expected(new_network().eval()(INPUTS)))
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        loaded(INPUTS[:, 1:])
    assert modes(network) == modes(before)
    assert same_state(network, before)


def test_a_module_with_two_parents_gets_its_own_mode_back():
    shared = nn.Dropout(0.5)
    network = nn.Sequential(nn.Sequential(shared), nn.Sequential(shared)).eval()
    network[1].training = True
    wrapped(network)(INPUTS)
    assert modes(network) == [False, False, False, True]


@pytest.mark.slow
def test_a_network_that_swaps_graphs_in_train():
    from torchvision.models.feature_extraction import create_feature_extractor

    network = create_feature_extractor(new_network(), {"3": "out"})
    assert torch.equal(wrapped(network)(INPUTS), SETS)
    assert (network(INPUTS)["out"] == 0).float().mean() > 0.7  # both dropouts run again


def test_many_threads():
    model = wrapped(new_network())
    with ThreadPoolExecutor(4) as threads:
        answers = threads.map(lambda call: model(INPUTS) if call % 2 else model.predict(INPUTS).sets, range(200))
        assert all(torch.equal(sets, SETS) for sets in answers)
    assert all(modes(model))


@pytest.mark.parametrize("first_out", [0, 1])
def test_two_wrappers_that_share_submodules(first_out):
    shared, gates = new_network(), [Gate(), Gate()]
    models, calls = [wrapped(nn.Sequential(gate, shared)) for gate in gates], []
    with ThreadPoolExecutor(2) as threads:
        for model, gate in zip(models, gates, strict=True):
            calls.append(threads.submit(model, INPUTS))
            assert gate.reached.wait(60)
        for at in (first_out, 1 - first_out):
            gates[at].let_go.set()
            assert torch.equal(calls[at].result(), SETS)
    assert all(modes(models[0]) + modes(models[1]))


def answer_during(action, model):
    gate = model.network[0]
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(model, INPUTS)
        assert gate.reached.wait(60)
        action()
        gate.let_go.set()
        return call.result()


@pytest.mark.parametrize("mode", [True, False])
def test_a_mode_set_during_a_call_comes_after_it(mode):
    model = wrapped(nn.Sequential(Gate(), new_network())).train(not mode)
    assert torch.equal(answer_during(lambda: model.train(mode), model), SETS)
    assert set(modes(model)) == {mode}


def test_training_the_network_itself_during_a_call_is_told_of():
    model = wrapped(nn.Sequential(Gate(), new_network()))
    with pytest.warns(sv.GuaranteeWarning, match="put in train mode during a call"):
        answer_during(model.network.train, model)


def exported(network):
    return torch.export.export(network, (INPUTS,)).module()


@pytest.mark.slow
@pytest.mark.parametrize(
    "capture",
    [
        lambda network: exported(network.eval()),
        lambda network: nn.Sequential(exported(network.eval()), nn.Dropout(0.5)),
        lambda network: torch.compile(network, backend="eager"),
    ],
    ids=["exported", "holds an exported", "compiled"],
)
def test_captured_networks(capture):
    model = wrapped(capture(new_network()))
    for set_mode in (lambda: model, model.eval, model.train):
        assert torch.equal(set_mode()(INPUTS), SETS)
    sized = sv.SetValuedClassifier(model.network, sv.AverageSize(2)).calibrate([{"x": INPUTS}], progress=False)
    assert sized.predict(INPUTS).sets.sum() == 400


@pytest.mark.slow
@pytest.mark.parametrize(("layer", "name"), [(1, "batch_norm"), (2, "dropout")])
def test_a_network_captured_in_train_mode_is_told_of(layer, name):
    with pytest.warns(sv.GuaranteeWarning, match=f"always runs {name} as in training"):
        wrapped(exported(new_network()[layer])).eval()(INPUTS)


def through_onnx(model, file, dynamo):
    torch.onnx.export(model, (INPUTS,), file, dynamo=dynamo, verbose=False, input_names=["inputs"])
    session = onnxruntime.InferenceSession(file, providers=["CPUExecutionProvider"])
    return lambda inputs: torch.from_numpy(session.run(None, {"inputs": inputs.numpy()})[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*side effects", "ignore:.*training mode")
@pytest.mark.parametrize(
    "capture",
    [
        lambda model, _: torch.compile(model, fullgraph=True, backend="aot_eager"),
        lambda model, _: exported(model),
        lambda model, _: torch.export.export(model, (INPUTS,), strict=True).module(),
        lambda model, file: through_onnx(model, file, dynamo=True),
        lambda model, file: through_onnx(model, file, dynamo=False),
    ],
    ids=["compile", "export", "strict export", "onnx", "onnx by torchscript"],
)
def test_a_graph_of_the_wrapper_is_of_eval_mode(capture, tmp_path):
    torch.compiler.reset()
    model = wrapped(new_network())
    graph = capture(model, tmp_path / "model.onnx")
    assert torch.equal(graph(INPUTS), SETS)
    assert all(modes(model))
    assert same_state(model.network, new_network())


class BreaksTheGraph(nn.Module):
    def forward(self, inputs):
        torch._dynamo.graph_break()
        return inputs


@pytest.mark.slow
def test_a_compiled_network_with_a_graph_break():
    torch.compiler.reset()
    model = wrapped(nn.Sequential(BreaksTheGraph(), new_network(), BreaksTheGraph()))
    compiled = torch.compile(model, backend="eager")
    for mode in (True, False, True):
        assert torch.equal(compiled.train(mode)(INPUTS), SETS)
        assert set(modes(model)) == {mode}
