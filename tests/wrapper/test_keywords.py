"""Strata, difficulty, class counts, examples, vector scaling and tracking, through the wrapper and its graphs."""

import copy

import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.wrapper.keywords import MODELS, calibrated, new_model, request, texts

# Raised inside torch by its own compiler and exporter.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:.*axis name")
every_model = pytest.mark.parametrize("name", MODELS)


@every_model
@pytest.mark.filterwarnings("ignore:SelectiveError counts every row")
def test_calibrating_is_fitting_the_bare_rule(name):
    rule, (logits, labels, strata) = MODELS[name]()[0], texts()
    model = calibrated(sv.SetValuedClassifier(nn.Dropout(0.5), copy.deepcopy(rule), 2.0))
    given = request(model, 50)
    rule.fit(logits / 2, labels, **({"strata": strata} if "strata" in given else {}))
    sets = model(**given)
    assert torch.equal(model.predict(**given).sets, sets)
    assert torch.equal(rule(given.pop("inputs") / 2, **given), sets)


@every_model
def test_the_file_and_the_state_dict_give_the_same_sets(name, tmp_path):
    model, loaded = calibrated(new_model(name)), new_model(name)
    model.save_calibration(tmp_path / "calibration.json")
    loaded.load_state_dict({key: tensor.half() for key, tensor in model.state_dict().items()})
    given = request(model, 50)
    for twin in (loaded, sv.SetValuedClassifier.from_calibration(nn.Identity(), tmp_path / "calibration.json")):
        assert torch.equal(twin(**given), model(**given))


@every_model
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_row_is_named_at_any_call(bad, name):
    model = calibrated(new_model(name))
    given = request(model, 5)
    given["inputs"][3, 2, 1] = bad
    assert model(**given)[3, 2].all()
    with pytest.raises(ValueError, match=r"row \(3, 2\)"):
        model.predict(**given)


def test_strata_in_dicts_reach_the_rule_and_not_the_network():
    logits, labels, strata = texts()
    model, expected = new_model("strata"), calibrated(new_model("strata"))(logits, strata=strata)
    model.calibrate([{"input": logits, "labels": labels, "strata": strata.numpy()}], progress=False)
    assert torch.equal(model({"input": logits, "strata": strata}), expected)
    assert torch.equal(model.predict(input=logits, strata=strata.tolist()).sets, expected)
    with pytest.raises(ValueError, match="strata"):
        model(logits)
    with pytest.raises(ValueError, match=r"needs strata.*\(inputs, labels, strata\)"):
        model.calibrate([(logits, labels)], progress=False)


def test_a_network_gets_the_strata_that_the_rule_has_no_use_for():
    class Shifted(nn.Module):
        def forward(self, logits, strata):
            return logits.roll(strata, -1)

    assert sv.SetValuedClassifier(Shifted(), sv.TopK(1))(torch.eye(3)[0] * 5, strata=2).tolist() == [False, False, True]


@pytest.mark.slow
@every_model
def test_no_refit_or_tracked_step_recompiles(name):
    torch.compiler.reset()
    model = calibrated(new_model(name))
    compiled, given = torch.compile(model, fullgraph=True, backend="aot_eager"), request(model, 50)
    seen = [compiled(**given).tolist()]
    with torch.compiler.set_stance("fail_on_recompile"):
        for seed in (1, 2, 3):
            if seed > 1 and name in ("counts", "examples", "vector"):
                model.rule.track(torch.ones(50, 8, 10, dtype=torch.bool), texts(50)[1])
            else:
                calibrated(model, seed)
            sets = compiled(**given)
            assert torch.equal(sets, model(**given))
            assert sets.tolist() not in seen
            seen.append(sets.tolist())


@pytest.mark.slow
@every_model
def test_an_export_and_onnx_runtime_give_the_eager_sets(name, tmp_path):
    import onnxruntime

    model, shapes = calibrated(new_model(name)).eval(), torch.export.ShapesCollection()
    if name in ("counts", "vector"):
        model.rule.track(model(texts()[0]), texts()[1])
    example, batch = request(model, 7), torch.export.Dim("batch")
    for tensor in example.values():
        shapes[tensor] = {0: batch}
    program = torch.export.export(model, (), example, dynamic_shapes=shapes)
    torch.onnx.export(model, (), tmp_path / "model.onnx", kwargs=example, dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    for given in (request(model, 1), request(model, 50)):
        (sets,) = session.run(None, {key: tensor.numpy() for key, tensor in given.items()})
        assert torch.equal(torch.from_numpy(sets), model(**given))
        assert torch.equal(program.module()(**given), model(**given))
