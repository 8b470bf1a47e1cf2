"""A threshold that is parted from its scaling, its head or its arguments says so."""

import json
from functools import partial

import pandas as pd
import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.catalogue import draw, every_rule, sets_of

TRUE_LOGITS, LABELS = draw(4000, 20)
LOGITS = 3 * TRUE_LOGITS


def calibrated(rule, network=None, **options):
    model = sv.SetValuedClassifier(network or nn.Identity(), rule, **options)
    return model.calibrate([(LOGITS, LABELS)], progress=False)


@pytest.fixture(params=[sv.AverageError, sv.PointwiseError, sv.Penalized])
def rule_class(request):
    return request.param


@pytest.fixture(params=["fit", 3.0, "vector"])
def model(request, rule_class):
    options = {"scaling": sv.VectorScaling()} if request.param == "vector" else {"temperature": request.param}
    return calibrated(rule_class(0.1), **options)


def test_a_rule_warns_of_scores_that_did_not_pass_its_scaling(model, rule_class):
    bare = rule_class(0.1)
    bare.load_state_dict(model.rule.state_dict())
    for rule in (model.rule, bare):
        for answer in (rule, rule.predict):
            for scores in (LOGITS, pd.DataFrame(LOGITS.numpy()), sv.TemperatureScaling(1.5)(LOGITS)):
                with pytest.warns(sv.GuaranteeWarning, match="bound fails on scores that were not scaled") as warned:
                    answer(scores)
                assert len(warned) == 1
        assert torch.equal(rule(model.scaling(LOGITS)), model(LOGITS))
    assert torch.equal(bare.fit(LOGITS, LABELS)(LOGITS), rule_class(0.1).fit(LOGITS, LABELS)(LOGITS))


def test_scores_that_were_scaled_by_hand_keep_their_sets():
    model = calibrated(sv.AverageError(0.1), temperature="fit")
    with pytest.warns(sv.GuaranteeWarning, match="a temperature of 3"):
        assert torch.equal(model.rule(LOGITS / model.temperature), model(LOGITS))


def test_top_k_is_right_under_any_scaling():
    assert torch.equal(calibrated(sv.TopK(2), temperature="fit").rule(LOGITS), sv.TopK(2)(LOGITS))


def test_a_rule_saves_its_temperature_or_stops(model, tmp_path):
    path = tmp_path / "rule.json"
    if isinstance(model.scaling, sv.VectorScaling):
        with pytest.raises(ValueError, match="save its classifier's calibration"):
            model.rule.save_calibration(path)
    else:
        model.rule.save_calibration(path)
        assert torch.equal(sv.SetValuedClassifier.from_calibration(nn.Identity(), path)(LOGITS), model(LOGITS))


@pytest.mark.parametrize("temperature", [1.0, 2.0])
def test_a_rule_with_no_fit_follows_the_temperature_that_is_set(temperature, tmp_path):
    model, path = sv.SetValuedClassifier(nn.Identity(), sv.PointwiseError(0.1), 3.0), tmp_path / "file.json"
    model.temperature = temperature
    for saved in (model, model.rule):
        saved.save_calibration(path)
        assert sv.SetValuedClassifier.from_calibration(nn.Identity(), path).temperature == temperature


class TwoHeads(nn.Module):
    def __init__(self, as_tuple=False):
        super().__init__()
        self.as_tuple = as_tuple

    def forward(self, logits):
        return (logits, logits / 3) if self.as_tuple else {"logits": logits, "aux": logits / 3}


@pytest.mark.parametrize("head", ["aux", 1])
def test_the_head_comes_from_the_file(head, tmp_path):
    model, path = calibrated(sv.AverageError(0.1), TwoHeads(head == 1), select_logits=head), tmp_path / "file.json"
    model.save_calibration(path)
    assert torch.equal(sv.SetValuedClassifier.from_calibration(model.network, path)(LOGITS), model(LOGITS))
    assert torch.equal(sv.SetValuedClassifier.from_calibration(nn.Identity(), path)(LOGITS / 3), model(LOGITS))


@pytest.mark.parametrize(("head", "given"), [(lambda output: output["aux"], None), ("aux", "logits")])
def test_another_head_gets_a_warning(head, given, tmp_path):
    model, path = calibrated(sv.AverageError(0.1), TwoHeads(), select_logits=head), tmp_path / "file.json"
    model.save_calibration(path)
    sv.SetValuedClassifier.from_calibration(TwoHeads(), path, select_logits=head)
    other = sv.SetValuedClassifier(TwoHeads(), sv.AverageError(0.1), select_logits=given)
    other.load_state_dict(model.state_dict())
    model.select_logits = given
    for use in (other, model, lambda _: sv.SetValuedClassifier.from_calibration(TwoHeads(), path, select_logits=given)):
        with pytest.warns(sv.StaleFitWarning, match="may read another head"):
            use(LOGITS)


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("arguments", {"error": 0.02}),
        ("arguments", {"max_size": 10}),
        ("arguments", {"guarantee": "pac"}),
        ("arguments", {"from_logits": False}),
        ("fitted", {"threshold": 0.5}),
    ],
)
def test_an_edited_file_is_refused(part, change, tmp_path):
    calibrated(sv.AverageError(0.1)).save_calibration(path := tmp_path / "file.json")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {part: document[part] | change}))
    with pytest.raises(ValueError, match=r"file\.json was edited.*Fit again"):
        sv.Rule.from_calibration(path)


@every_rule
def test_a_file_may_be_reformatted_and_its_metadata_edited(new_rule, tmp_path):
    rule, path = new_rule().fit(TRUE_LOGITS, LABELS), tmp_path / "file.json"
    rule.save_calibration(path)
    document = json.loads(path.read_text().replace(".0,", ",")) | {"metadata": {"site": "a"}}
    path.write_text(json.dumps(document, sort_keys=True))
    assert torch.equal(sets_of(sv.Rule.from_calibration(path), LOGITS), sets_of(rule, LOGITS))


@pytest.mark.parametrize("error", [0.2, 0.3, 0.4, 0.5])
@pytest.mark.parametrize(
    "new_rule",
    [
        sv.AverageError,
        partial(sv.AverageError, per_class=True),
        partial(sv.AverageError, class_counts=range(1, 11)),
        lambda error: sv.AverageSize(5 * error),
    ],
    ids=["error", "per class", "class counts", "size"],
)
@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")
def test_a_tree_gives_the_same_sets_in_any_precision(error, new_rule):
    from sklearn.datasets import load_digits
    from sklearn.tree import DecisionTreeClassifier

    pixels, labels = load_digits(return_X_y=True)
    tree = DecisionTreeClassifier(max_depth=5, random_state=0).fit(pixels[::2], labels[::2])
    logits = torch.tensor(tree.predict_proba(pixels[1::2]) + 1e-9).log()
    for fitted_on in (logits.float(), logits):
        rule = new_rule(error).fit(fitted_on, labels[1::2])
        assert torch.equal(rule(logits.float()), rule(logits))
