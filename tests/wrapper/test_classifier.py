import copy
import io
import math
import pickle
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import setvalued_torch as sv
from tests.catalogue import draw, every_rule, noise_for, same_state

LOGITS, LABELS = draw(600)
LOADER = DataLoader(TensorDataset(LOGITS, LABELS), batch_size=64)


def calibrated(rule, temperature=1.0, network=None, loader=LOADER, **options):
    model = sv.SetValuedClassifier(network or nn.Identity(), rule, temperature, **options)
    return model.calibrate(loader, progress=False)


def sets_from(model, inputs=LOGITS):
    return model(inputs, **noise_for(model.rule, len(inputs)))


class Returning(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.wrap, self.calls = wrap, 0

    def forward(self, pixel_values):
        self.calls += 1
        return self.wrap(pixel_values)


@every_rule
def test_calibrating_is_fitting_on_tempered_logits(new_rule):
    model, rule = calibrated(new_rule(), 1.7), new_rule().fit(LOGITS / 1.7, LABELS)
    assert torch.equal(sets_from(model), rule(LOGITS / 1.7, **noise_for(rule, 600)))


def test_a_network_that_returns_probabilities_is_tempered_too():
    on_logits = calibrated(sv.AverageSize(2), "fit")
    model = calibrated(sv.AverageSize(2, from_logits=False), "fit", nn.Softmax(-1))
    assert model.temperature == pytest.approx(on_logits.temperature)
    assert torch.equal(model(draw(99, seed=1)[0]), on_logits(draw(99, seed=1)[0]))


def test_one_pass_with_a_progress_bar(capsys):
    network = Returning(lambda logits: logits)
    sv.SetValuedClassifier(network, sv.RAPS(0.1), "fit").calibrate(LOADER)
    assert network.calls == len(LOADER)
    assert "Calibrating" in capsys.readouterr().err


def test_only_a_guarantee_splits_the_rows():
    on_all = sv.TemperatureScaling().fit(LOGITS, LABELS).temperature
    assert calibrated(sv.AverageError(0.1, guarantee="plugin"), "fit").temperature == on_all
    model = calibrated(sv.AverageError(0.1), "fit")
    first = model.temperature
    assert on_all != first != model.calibrate(LOADER, seed=1, progress=False).temperature
    shuffled = DataLoader(LOADER.dataset, batch_size=50, shuffle=True)
    assert same_state(model.calibrate(shuffled, progress=False), calibrated(sv.AverageError(0.1), "fit"))
    with pytest.warns(sv.GuaranteeWarning, match="there are 8"):
        calibrated(sv.AverageError(0.1), "fit", loader=[(LOGITS[:16], LABELS[:16])])


def test_rounding_in_the_network_does_not_change_the_split():
    rounded_otherwise = calibrated(sv.AverageError(0.1), "fit", loader=[(LOGITS * 3.3 / 3.3, LABELS)])
    assert rounded_otherwise.rule.threshold == pytest.approx(
        calibrated(sv.AverageError(0.1), "fit").rule.threshold, 1e-5
    )


def test_the_network_is_left_as_it_was():
    network = nn.Sequential(nn.BatchNorm1d(10), nn.Dropout(0.5), nn.Dropout(0.5).eval())
    modes, weights = [module.training for module in network.modules()], copy.deepcopy(network)
    model = calibrated(sv.AverageError(0.1), "fit", network)
    before = copy.deepcopy(model)
    assert same_state(model.calibrate(LOADER, progress=False), before)
    assert torch.equal(model.predict(LOGITS).sets, model.predict(LOGITS).sets)
    with pytest.raises(ValueError, match="Batch 1, which starts at sample 600: Label 10"):
        model.calibrate([(LOGITS, LABELS), (LOGITS[:2], [0, 10])], progress=False)
    assert same_state(model, before)
    assert same_state(network, weights)
    assert [module.training for module in network.modules()] == modes


@pytest.mark.parametrize(
    ("wrap", "select"),
    [
        (lambda logits: SimpleNamespace(logits=logits), None),
        (lambda logits: {"features": -logits, "logits": logits}, None),
        (lambda logits: {"aux": -logits, "out": logits}, None),
        (lambda logits: (logits.sum(), logits), None),
        (lambda logits: (-logits, logits), 1),
        (lambda logits: {"a": -logits, "b": logits}, "b"),
        (lambda logits: SimpleNamespace(scores=logits), "scores"),
        (lambda logits: -logits, torch.neg),
    ],
)
def test_logits_are_found_in_any_output(wrap, select):
    model = calibrated(sv.AverageError(0.1), network=Returning(wrap), select_logits=select)
    assert torch.equal(model(LOGITS), calibrated(sv.AverageError(0.1))(LOGITS))


@pytest.mark.parametrize(("select", "message"), [(None, "Pass select_logits="), ("logits", "finds no tensor")])
def test_an_ambiguous_output_asks_for_a_selector(select, message):
    with pytest.raises(ValueError, match=message):
        calibrated(sv.TopK(1), network=Returning(lambda logits: (logits, logits)), select_logits=select)


@pytest.mark.parametrize(
    "batch",
    [
        [LOGITS, LABELS],
        (LOGITS.numpy(), LABELS.numpy()),
        {"pixel_values": LOGITS, "labels": LABELS},
        {"image": LOGITS, "label": LABELS, "path": ["a"] * 600},
    ],
    ids=["list", "numpy", "keywords", "one tensor"],
)
def test_batches_in_any_form(batch):
    model = calibrated(sv.AverageError(0.1), network=Returning(lambda logits: logits), loader=[batch])
    assert model.rule.threshold == sv.AverageError(0.1).fit(LOGITS, LABELS).threshold


@pytest.mark.parametrize("batch", [(LOGITS, LABELS, LABELS), LOGITS, {"a": LOGITS, "b": LOGITS, "labels": LABELS}])
def test_an_unclear_batch_asks_for_unpack(batch):
    model = sv.SetValuedClassifier(nn.Identity(), sv.AverageError(0.1))
    with pytest.raises(ValueError, match="unpack="):
        model.calibrate([batch], progress=False)
    model.calibrate([batch], unpack=lambda _: (LOGITS, LABELS), progress=False)
    assert same_state(model, calibrated(sv.AverageError(0.1)))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_casting_the_model_keeps_the_calibration(dtype):
    rows = torch.tensor([[0.9993, 0.0007]] * 9, dtype=torch.float64)
    model = calibrated(sv.AverageError(0.1, from_logits=False), loader=[(rows, [0] * 9)]).to(dtype)
    assert model.rule.threshold == 0.9993 * (1 - 2**-18)
    assert model(torch.tensor([[0.99925, 0.00075], [0.99935, 0.00065]]))[:, 0].tolist() == [False, True]


def through_state_dict(model, new_rule, _):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    fresh = sv.SetValuedClassifier(nn.Linear(10, 10), new_rule(), "fit")
    fresh.load_state_dict(torch.load(file, weights_only=True), strict=True)
    return fresh


def through_file(model, _, folder):
    model.save_calibration(folder / "calibration.json")
    return sv.SetValuedClassifier.from_calibration(model.network, folder / "calibration.json")


def through_pickle(model, *_):
    return pickle.loads(pickle.dumps(model))


def through_deepcopy(model, *_):
    return copy.deepcopy(model)


@every_rule
@pytest.mark.parametrize("round_trip", [through_state_dict, through_file, through_pickle, through_deepcopy])
def test_a_calibration_survives(new_rule, round_trip, tmp_path):
    network = nn.Linear(10, 10)
    network.load_state_dict({"weight": torch.eye(10) * 2, "bias": torch.zeros(10)})
    model = calibrated(new_rule(), "fit", network)
    restored = round_trip(model, new_rule, tmp_path)
    assert same_state(restored, model)
    assert torch.equal(restored(LOGITS), model(LOGITS))


def test_a_state_dict_of_another_rule_is_refused():
    with pytest.raises(RuntimeError, match=r"saved with \{'error': 0\.1\}"):
        sv.AverageError(0.2).load_state_dict(sv.AverageError(0.1).fit(LOGITS, LABELS).state_dict())


def test_sets_are_never_stale():
    model = sv.SetValuedClassifier(nn.Identity(), sv.AverageSize(2), "fit")
    assert math.isnan(model.temperature)
    with pytest.raises(sv.NotFittedError, match="calibrate"):
        model(LOGITS)
    model.calibrate(LOADER, progress=False)
    model.temperature = 3.0
    for use in (model, model.predict):
        with pytest.raises(sv.NotFittedError, match="calibrate"):
            use(LOGITS)
    assert model.calibrate(LOADER, progress=False)(LOGITS).sum() == 1200
    model.rule.fit(LOGITS)  # on logits that the temperature has not divided
    with pytest.raises(sv.NotFittedError):
        model(LOGITS)


def test_predict_gives_ranked_named_labels():
    model = sv.SetValuedClassifier(nn.Identity(), sv.PointwiseError(0.25), temperature=2)
    logits = 2 * torch.tensor([[0.2, 0.5, 0.3], [0.9, 0.05, 0.05], [0.4, 0.2, 0.4]]).log()
    ranked = model.predict(logits).labels(["crane", "owl", "crane"])
    assert [[name for name, _ in row] for row in ranked] == [["owl", "crane"], ["crane"], ["crane", "crane"]]
    assert [chance for _, chance in ranked[0]] == pytest.approx([0.5, 0.3])
    assert [label for label, _ in model.predict(logits).labels({2: "c", 0: "a", 1: "b"})[2]] == ["a", "c"]
    assert sv.Penalized(0.8).predict(logits / 2).labels()[::2] == [[], []]
    with pytest.raises(ValueError, match="2 class names for 3 classes"):
        model.predict(logits).labels(["a", "b"])


@pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")  # the network is untrained
def test_gradients_are_undisturbed_under_autocast():
    network = nn.Linear(10, 10)

    def gradient(meanwhile):
        network.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            meanwhile()
            nn.functional.cross_entropy(network(LOGITS), LABELS).backward()
        return network.weight.grad.clone()

    plain = gradient(lambda: None)
    assert torch.equal(gradient(lambda: calibrated(sv.APS(0.1), 2.0, network)(LOGITS)), plain)
    assert list(calibrated(sv.APS(0.1), 2.0, network).parameters()) == list(network.parameters())


@pytest.mark.parametrize("batch", [(LOGITS, LABELS), LOGITS, {"logits": LOGITS}], ids=["pair", "tensor", "dict"])
def test_a_batch_in_place_of_a_loader_is_named(batch):
    with pytest.raises(ValueError, match=r"single batch.*calibrate\(\[\(inputs, labels\)\]\)"):
        sv.SetValuedClassifier(nn.Identity(), sv.AverageSize(2)).calibrate(batch, progress=False)


@pytest.mark.parametrize("holder", [sv.TemperatureScaling(), sv.SetValuedClassifier(nn.Identity(), sv.TopK(1))])
def test_a_temperature_may_be_a_parameter_but_not_a_module(holder):
    holder.temperature = nn.Parameter(torch.tensor(1.5))
    with pytest.raises(ValueError, match="give a number"):
        holder.temperature = sv.TemperatureScaling(2.0)
    assert holder.temperature == 1.5


@pytest.mark.parametrize(("shape", "dim"), [((-1, 1), -1), ((-1, 1, 2, 2), 1)])
@pytest.mark.parametrize("from_logits", [True, False])
def test_one_column_is_two_classes(shape, dim, from_logits):
    both, labels = draw(400, 2)
    logit, labels = (both[:, 1] - both[:, 0]).view(shape), labels.float().view(shape)
    network = nn.Identity() if from_logits else nn.Sigmoid()
    model = sv.SetValuedClassifier(network, sv.AverageError(0.1, dim=dim, from_logits=from_logits))
    model.calibrate([(logit, labels)], progress=False)
    expected = sv.AverageError(0.1).fit(both, labels.flatten())
    assert model.rule.threshold == pytest.approx(expected.threshold, rel=1e-5)
    for sets in (model(logit + 0.01), model.predict(logit + 0.01).sets):
        assert torch.equal(sets.movedim(dim, -1).reshape(-1, 2), expected(both + torch.tensor([0, 0.01])))


def test_a_squeezed_column_is_two_classes():
    model = sv.SetValuedClassifier(nn.Flatten(0), sv.PointwiseError(0.1))
    assert model(torch.tensor([[-5.0], [0.0], [5.0]])).tolist() == [[True, False], [True, True], [False, True]]


@pytest.mark.filterwarnings("ignore:The scores rise")
def test_a_sigmoid_that_is_taken_for_a_logit_warns():
    with pytest.warns(sv.ScoreKindWarning, match="all lie between 0 and 1"):
        sv.SetValuedClassifier(nn.Sigmoid(), sv.AverageSize(1.5)).calibrate([LOGITS[:, :1]], progress=False)
