"""Several true labels through the wrapper: its temperature, its files, its graphs, and several processes."""

import pickle
from functools import partial

import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import setvalued_torch as sv
from setvalued_torch.fitting import running_sum
from setvalued_torch.rules.targets import multilabel as targets
from tests.ranks import on_ranks
from tests.several_labels import tagged

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:.*axis name")
Missed = partial(sv.AverageError, 0.2, multilabel=True)
RULES = {
    "missed": Missed,
    "by label": partial(Missed, per_class=True, from_logits=False),
    "bounded": partial(Missed, min_size=1, max_size=4),
    "false": partial(sv.FalseDiscovery, 0.3),
    "size": partial(sv.AverageSize, 1.5, multilabel=True),
    "top-k": partial(sv.TopK, 2, multilabel=True),
    "penalized": partial(sv.Penalized, 0.3, multilabel=True),
    "mask": partial(Missed, unit="example", dim=1),
}
every_rule = pytest.mark.parametrize("name", RULES)


def rows_for(name, count=151, seed=0):
    logits, labels = tagged(count, *((1, 6, 6) if name == "mask" else (5,)), seed=seed)
    return 2 * logits, labels


def new_model(name):
    rule = RULES[name]()
    return sv.SetValuedClassifier(nn.Identity() if rule.from_logits else nn.Sigmoid(), rule, "fit")


def calibrated(name, rank=None):
    dataset = TensorDataset(*rows_for(name))
    loader = DataLoader(dataset, 32, sampler=None if rank is None else DistributedSampler(dataset, 2, rank))
    return new_model(name).calibrate(loader, sync=rank is not None, progress=False)


@pytest.mark.parametrize("from_logits", [True, False])
def test_the_temperature_minimises_the_binary_log_loss(from_logits):
    logits, labels = tagged(500, 5)
    logits, known = 1.7 * logits.double(), torch.arange(2500).view(500, 5) % 7 > 0
    loss = partial(nn.functional.binary_cross_entropy_with_logits, target=labels[known].double())
    best = minimize_scalar(lambda temperature: loss(logits[known] / temperature).item(), (1, 2), tol=1e-10).x
    scores = logits if from_logits else logits.sigmoid()
    scaling = sv.TemperatureScaling(multilabel=True, from_logits=from_logits).fit(scores, labels.where(known, -100))
    assert scaling.temperature == pytest.approx(best, rel=1e-5)
    torch.testing.assert_close(scaling(scores), logits / scaling.temperature)


@every_rule
def test_every_stored_form_gives_the_sets_of_the_bare_rule(name, tmp_path):
    model, (logits, labels), new = calibrated(name), rows_for(name), rows_for(name, 50, seed=1)[0]
    rule = RULES[name]()
    kind = torch.clone if rule.from_logits else torch.sigmoid
    expected = rule.fit(kind(logits / model.temperature), labels)(kind(new / model.temperature))
    model.save_calibration(tmp_path / "fit.json")
    loaded = new_model(name)
    loaded.load_state_dict(model.state_dict())
    other_kind = nn.Sigmoid() if rule.from_logits else nn.Identity()
    converting = sv.SetValuedClassifier.from_calibration(
        other_kind, tmp_path / "fit.json", from_logits=not rule.from_logits
    )
    for twin in (model, loaded, pickle.loads(pickle.dumps(model)), converting):
        assert torch.equal(twin(new), expected)
    torch.testing.assert_close(model.predict(new).probabilities, (new / model.temperature).sigmoid())
    refitted = RULES[name]().fit(*model.collect([(logits, labels)], progress=False))
    assert torch.equal(refitted(kind(new)), RULES[name]().fit(kind(logits), labels)(kind(new)))


@pytest.mark.slow
@every_rule
def test_compiled_and_exported_graphs_give_the_eager_sets(name, tmp_path):
    import onnxruntime

    torch.compiler.reset()
    model, new = calibrated(name).eval(), rows_for(name, 50, seed=1)[0]
    new[0], new[1], new[2, 0] = torch.inf, -torch.inf, torch.nan
    assert torch.equal(torch.compile(model, fullgraph=True, backend="aot_eager")(new), model(new))
    shapes = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(model, (new[:7],), tmp_path / "model.onnx", dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    assert torch.equal(torch.from_numpy(session.run(None, {"inputs": new.numpy()})[0]), model(new))


def sets_on_a_rank(rank, _):
    found = [calibrated(name, rank)(rows_for(name, seed=1)[0]).tolist() for name in RULES]
    running_sum.MOST_HELD = targets.MOST_HELD = 30
    return found, [calibrated(name, rank)(rows_for(name, seed=1)[0]).tolist() for name in RULES]


@pytest.mark.slow
def test_two_ranks_fit_what_one_process_does(tmp_path):
    expected = [calibrated(name)(rows_for(name, seed=1)[0]).tolist() for name in RULES]
    assert on_ranks(2, sets_on_a_rank, tmp_path) == [(expected, expected)] * 2


def test_a_single_output_and_named_labels():
    logits, labels = tagged(200, 3)
    model = sv.SetValuedClassifier(nn.Flatten(0), Missed()).calibrate([(logits[:, :1], labels[:, 0])], progress=False)
    assert torch.equal(model(logits[:, :1]), Missed().fit(logits[:, :1], labels[:, :1])(logits[:, :1]))

    model = sv.SetValuedClassifier(nn.Identity(), Missed())
    model.metadata["class_names"] = names = ["cat", "dog", "fox"]
    tags = [[name for name, is_true in zip(names, row, strict=True) if is_true] for row in labels]
    assert model.calibrate([(logits, tags)], progress=False).rule.threshold == Missed().fit(logits, labels).threshold
    assert sv.evaluate(model.predict(logits), tags).error == pytest.approx(
        model.rule.judge(model.predict(logits), tags).value
    )


@pytest.mark.slow
def test_a_hugging_face_model_of_this_kind():
    import transformers

    sizes = {
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 8,
        "vocab_size": 20,
    }
    config = transformers.BertConfig(**sizes, num_labels=3, problem_type="multi_label_classification")
    network = transformers.BertForSequenceClassification(config)
    nn.init.zeros_(network.classifier.weight)
    nn.init.constant_(network.classifier.bias, 4.595)
    with pytest.warns(sv.ScoreKindWarning, match="multilabel=True"):
        sv.SetValuedClassifier(network, sv.Penalized(0.5))
    model = sv.SetValuedClassifier(network, sv.Penalized(0.5, multilabel=True))
    batch = {"input_ids": torch.tensor([[1, 2, 3], [4, 5, 0]]), "attention_mask": torch.tensor([[1, 1, 1], [1, 1, 0]])}
    assert model.predict(**batch).probabilities.flatten().tolist() == pytest.approx([0.99] * 6, abs=1e-4)
    assert model.collect([batch | {"labels": torch.eye(3)[:2]}], progress=False)[1].tolist() == [[1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize("multilabel", [True, False])
@pytest.mark.parametrize("dim", [1, 2, 3, -2, -3])
def test_collected_examples_suit_their_own_rule(dim, multilabel):
    logits, labels = tagged(40, 3, 4, 5)
    labels = labels if multilabel else (logits + 2 * labels).argmax(dim)
    new_rule = partial(sv.AverageError, 0.2, multilabel=multilabel, unit="example", dim=dim)
    rows = sv.SetValuedClassifier(nn.Identity(), new_rule()).collect([(logits, labels)], progress=False)
    assert new_rule().fit(*rows).threshold == pytest.approx(new_rule().fit(logits, labels).threshold)
