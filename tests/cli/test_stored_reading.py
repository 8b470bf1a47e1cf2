"""What `fit` decided of a file holds for later files, and a file that could mislead is read rightly or stops."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.catalogue import draw
from tests.files.reading import npz, saved

pytestmark = pytest.mark.filterwarnings("always")
ERROR = "--rule average-error --error 0.1 -o fitted.json"
NAMES = np.array(["cat", "dog", "red fox"])


def sample(classes):
    logits, labels = draw(1000, classes)
    return logits.double().softmax(1).numpy(), labels.numpy()


(TWO, OF_TWO), (THREE, OF_THREE), (FIVE, OF_FIVE) = map(sample, (2, 3, 5))
CLEAN = pd.DataFrame(THREE, columns=NAMES).add_prefix("prob_").assign(label=NAMES[OF_THREE])
GRADES = pd.DataFrame(FIVE, columns=range(1, 6)).add_prefix("prob_").assign(label=OF_FIVE + 1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        """What the command prints: the results, and the messages."""
        assert main(shlex.split(command)) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


def threshold():
    return sv.Rule.from_calibration("fitted.json").threshold


def right(chances, labels):
    return pytest.approx(sv.AverageError(0.1, from_logits=False).fit(chances, labels).threshold)


def test_fit_says_in_one_line_what_it_read(run):
    accuracy = f"{np.mean(THREE.argmax(1) == OF_THREE):.1%}"
    printed = run(f"fit {npz(probabilities=THREE, labels=OF_THREE)} {ERROR}").err
    counts = f"1,000 rows, 3 classes, top-1 accuracy {accuracy}"
    assert printed == f"setvalued: scores.npz: {counts}; scores: probabilities; labels: labels\n"


@pytest.mark.parametrize("headings", [["p_yes", "p_no"], ["True", "False"]])
@pytest.mark.parametrize("labels", [OF_TWO == 1, OF_TWO])
def test_yes_is_true_wherever_its_column_stands(run, headings, labels):
    run(f"fit {saved(pd.DataFrame(TWO[:, ::-1], columns=headings).assign(label=labels))} --probabilities {ERROR}")
    assert threshold() == right(TWO, OF_TWO)


def test_swapped_classes_stop_with_advice_that_works(run):
    command = f"fit {saved(pd.DataFrame(TWO[:, ::-1], columns=['is spam', 'ham']).assign(label=OF_TWO == 1))} {ERROR}"
    advice = re.search("give (--score-columns .*); if not", run(f"{command} --probabilities", status=1).err)[1]
    assert "warning" not in run(f"{command} --probabilities {advice}").err
    assert threshold() == right(TWO, OF_TWO)
    assert json.loads(run("evaluate fitted.json scores.csv --json").out)["error"] == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize("rows", [slice(None), (OF_TWO == 1) | (np.arange(1000) % 4 == 0)])
def test_the_score_of_the_best_class_alone_stops(run, rows):
    frame = pd.DataFrame({"label": OF_TWO, "prediction_label": TWO.argmax(1), "prediction_score": TWO.max(1)})
    assert "whichever class was predicted" in run(f"fit {saved(frame[rows])} --probabilities {ERROR}", status=1).err


@pytest.mark.parametrize("kept", [5, 3])
def test_ranks_stop(run, kept):
    ranks = pd.DataFrame(-np.sort(-FIVE)[:, :kept]).add_prefix("prob_")
    assert "as ranks do" in run(f"fit {saved(ranks)} --probabilities --rule top-k --k 1 -o fitted.json", status=1).err


def test_labels_of_other_rows_get_one_warning(run):
    printed = run(f"fit {npz(probabilities=THREE, labels=np.sort(OF_THREE))} {ERROR}").err
    assert re.findall("warning: .*? (no better than chance)", printed) == ["no better than chance"]


@pytest.mark.parametrize(("kind", "scores"), [("logits", np.log(THREE)), ("probabilities", THREE)])
def test_rows_of_padding_are_left_out_aloud(run, kind, scores):
    padded = npz(**{kind: np.r_[scores, np.full((200, 3), -100.0)]})
    assert "200 rows of padding" in run(f"fit {padded} --rule average-size --size 1.5 -o fitted.json").err
    assert threshold() == pytest.approx(sv.AverageSize(1.5, from_logits=False).fit(THREE).threshold)
    assert len(run(f"predict fitted.json {padded}").out.splitlines()) == 1200


@pytest.mark.parametrize("blank", ["", "NA", "?"])
@pytest.mark.parametrize("labels", [NAMES[OF_THREE], OF_THREE.astype(str)])
def test_the_labelled_rows_are_used(run, blank, labels):
    path = saved(CLEAN.assign(label=np.where(np.arange(1000) % 5 == 4, labels, blank)))
    printed = run(f"fit {path} --probabilities {ERROR}")
    assert ("1,000 rows (200 with a label)" in printed.err, "on 200 rows" in printed.out) == (True, True)
    assert threshold() == right(THREE[4::5], OF_THREE[4::5])
    assert json.loads(run(f"evaluate fitted.json {path} --json").out)["rows"] == 200
    run(f"fit {path} --probabilities --rule average-size --size 1.5 -o fitted.json")
    assert threshold() == sv.AverageSize(1.5, from_logits=False).fit(THREE).threshold


@pytest.mark.parametrize("flags", ["", "--per-class", "--per-difficulty 2"])
@pytest.mark.parametrize(("table", "new"), [(CLEAN, "wolf"), (GRADES, 6)], ids=["name", "number"])
def test_the_rows_of_a_new_class_are_misses(run, flags, table, new):
    run(f"fit {saved(table)} --probabilities {ERROR} {flags}")
    known = json.loads(run(f"evaluate fitted.json {saved(table[250:])} --json").out)
    later = table.assign(label=[new] * 250 + table["label"][250:].tolist())
    printed = run(f"evaluate fitted.json {saved(later)} --json", status=3)
    assert "250 rows count as misses" in printed.err
    assert json.loads(printed.out)["error"] == pytest.approx(0.25 + 0.75 * known["error"])
    assert f"{new}" in run(f"fit scores.csv --probabilities {ERROR}", status=1).err


def test_a_new_class_by_number_stops_with_advice_that_works(run):
    run(f"fit {npz(probabilities=THREE, labels=OF_THREE)} {ERROR}")
    later = pd.DataFrame(THREE).assign(label=[3] * 250 + OF_THREE[250:].tolist())
    assert "give it a name" in run(f"evaluate fitted.json {saved(later)} --probabilities", status=1).err
    printed = run(f"evaluate fitted.json {saved(later.replace({'label': {3: 'new'}}))} --probabilities", status=3)
    assert "250 rows count as misses" in printed.err


def test_a_size_is_judged_on_rows_without_labels_too(run):
    run(f"fit {saved(CLEAN)} --probabilities --rule average-size --size 1.5 -o fitted.json")
    hard_ones = saved(CLEAN.assign(label=CLEAN["label"].where(THREE.max(1) < 0.7)))
    verdict = json.loads(run(f"evaluate fitted.json {hard_ones} --json").out)["verdict"]
    assert (verdict["rows"], verdict["value"]) == (1000, 1.5)


def test_the_labels_stay_in_their_column(run):
    table = CLEAN.rename(columns={"label": "truth"})
    run(f"fit {saved(table)} --probabilities {ERROR}")
    printed = run(f"evaluate fitted.json {saved(table.assign(label=NAMES[THREE.argmax(1)]))} --json")
    assert json.loads(printed.out)["error"] == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize(("heading", "names"), [("prob_fraud", ["fraud", "normal"]), ("p0", [0, 1])])
def test_one_column_keeps_its_class_in_python(run, heading, names):
    run(f"fit {saved(pd.DataFrame({heading: TWO[:, 0], 'label': np.array(names)[OF_TWO]}))} --probabilities {ERROR}")
    model = sv.SetValuedClassifier.from_calibration(torch.nn.Identity(), "fitted.json")
    assert model(torch.tensor([[0.99]])).tolist() == [[True, False]]
    other = saved(pd.DataFrame({"prob_not_fraud": [0.01]}))
    assert f"the fit had {heading!r}" in run(f"predict fitted.json {other} --probabilities").err


def test_classes_that_share_a_word_are_not_other_classes(run):
    run(f"fit {saved(pd.DataFrame(TWO, columns=['red fox', 'grey fox']).assign(label=OF_TWO))} --probabilities {ERROR}")
    wolves = saved(pd.DataFrame(TWO, columns=["red wolf", "grey wolf"]))
    assert "only scores.csv has" in run(f"predict fitted.json {wolves} --probabilities", status=1).err


def test_strata_that_are_named_by_small_numbers_warn_in_python(run):
    run(f"fit {saved(CLEAN.assign(strata=[1, 2] * 500))} --probabilities --per-stratum {ERROR}")
    rule = sv.Rule.from_calibration("fitted.json")
    with pytest.warns(sv.InputWarning, match="pass them as text"):
        assert torch.equal(rule(THREE, strata=1), rule(THREE, strata="2"))


def test_labels_mean_what_they_meant_at_the_fit(run):
    run(f"fit {saved(GRADES)} --probabilities {ERROR}")
    truth = np.arange(1000) % 4 + 1
    too_high = saved(pd.DataFrame(0.001 + 0.995 * np.eye(5)[truth], columns=GRADES.columns[:5]).assign(label=truth))
    assert json.loads(run(f"evaluate fitted.json {too_high} --json", status=3).out)["error"] == 1

    older = json.loads(Path("fitted.json").read_text())
    del older["metadata"]["score_file"]
    Path("fitted.json").write_text(json.dumps(older))
    assert "--numeric-labels columns or names" in run(f"evaluate fitted.json {too_high} --probabilities").err


def test_labels_that_are_numbered_anew_stop_with_advice_that_works(run):
    run(f"fit {saved(GRADES)} --probabilities {ERROR}")
    command = f"evaluate fitted.json {saved(GRADES.assign(label=OF_FIVE))} --json"
    assert "--numeric-labels columns" in run(command, status=1).err
    assert json.loads(run(f"{command} --numeric-labels columns").out)["error"] == pytest.approx(0.1, abs=0.002)


def test_the_flags_of_the_fit_are_not_asked_for_again(run):
    logits = pd.DataFrame(np.log(THREE) + 1, columns=["Katze", "Hund", "Fuchs"])
    table = logits.assign(height=TWO[:, 0] - 0.5, species=NAMES[OF_THREE], site=["a", "b"] * 500)
    Path("names.txt").write_text("\n".join(NAMES))
    columns = "--score-columns 1-3 --label-column species --stratum-column site --class-names names.txt"
    run(f"fit {saved(table)} --logits {columns} --per-stratum {ERROR}")
    told = run(f"evaluate fitted.json scores.csv --json --logits {columns}").out
    printed = run(f"evaluate fitted.json {saved(table.iloc[:, ::-1])} --json")
    assert (printed.out, "warning" in printed.err) == (told, False)
    assert "red fox" in run(f"predict fitted.json {saved(table[:5].drop(columns='species'))}").out


def test_the_arrays_of_the_fit_are_not_asked_for_again(run):
    path = npz(outputs=np.log(THREE), features=THREE, species=OF_THREE)
    run(f"fit {path} --logits --score-columns outputs --label-column species {ERROR}")
    assert json.loads(run(f"evaluate fitted.json {path} --json").out)["error"] == pytest.approx(0.1, abs=0.002)


def test_a_fit_in_python_knows_its_headings_too(run):
    table = pd.DataFrame(np.log(THREE), columns=NAMES)
    sv.AverageError(0.1).fit(table, OF_THREE).save_calibration("fitted.json")
    assert len(run(f"predict fitted.json {saved(table)}").out.splitlines()) == 1000
    assert "give --probabilities" in run(f"predict fitted.json {saved(np.exp(table))}", status=1).err


def test_a_table_with_other_columns_is_not_taken_on_trust(run):
    logits = pd.DataFrame(np.log(THREE) + 1, columns=NAMES)
    run(f"fit {saved(logits.add_prefix('logit_').assign(label=OF_THREE))} --logits {ERROR}")
    wider = saved(logits.assign(wolf=TWO[:, 0]).add_prefix("logit_"))
    assert "only scores.csv has" in run(f"predict fitted.json {wider}", status=1).err
    assert "--logits or --probabilities" in run(f"predict fitted.json {saved(CLEAN)}", status=1).err
    run(f"fit {saved(logits.assign(label=OF_THREE))} --logits {ERROR}")
    assert (
        "left out wolf, which the fit did not"
        in run(f"predict fitted.json {saved(logits.assign(wolf=-TWO[:, 0]))}").err
    )


@pytest.mark.parametrize("damage", [3, {"kind": "odds"}, {"kind": "logits", "headings": [1]}, {"other": 1}])
def test_a_damaged_reading_is_named(run, damage):
    rule = sv.TopK(1)
    rule.metadata["score_file"] = damage
    rule.save_calibration("fitted.json")
    assert "damaged score_file" in run(f"predict fitted.json {saved(CLEAN)} --probabilities", status=1).err


@pytest.mark.parametrize("scale", [0.985, 1.015])
def test_python_and_the_commands_agree(run, scale):
    table = pd.DataFrame(THREE * scale, columns=["Cat", "dog", "red_fox"])
    labels, sites = pd.Series(NAMES[OF_THREE]).str.title(), ["Nice", "Lyon"] * 500
    labels.value_counts().to_csv("counts.csv")
    rule = sv.AverageError(0.1, per_stratum=2, class_counts=labels.value_counts(), from_logits=False)
    rule.fit(table, labels, strata=sites)
    path = saved(table.assign(label=labels, strata=sites))
    run(f"fit {path} --probabilities --per-stratum --class-counts counts.csv {ERROR}")
    loaded = sv.Rule.from_calibration("fitted.json")
    assert loaded.threshold.tolist() == pytest.approx(rule.threshold.tolist())
    assert loaded(table[:9], strata="nice").tolist() == rule(table[:9], strata=1).tolist()


@pytest.mark.parametrize(("flags", "warns"), [([], True), (["--score-columns", "p0,p1"], False)])
def test_an_old_calibration_warns_of_columns_that_it_may_have_had(tmp_path, capsys, flags, warns):
    rule, table = sv.TopK(1, from_logits=False), tmp_path / "new.csv"
    rule.metadata = {"class_names": None, "provenance": {}}  # all that `setvalued fit` stored in release 0.2.0
    rule.save_calibration(calibration := tmp_path / "old.json")
    table.write_text("ratio,label,p0,p1\n0.31,0,0.75,0.25\n0.62,1,0.4,0.6\n0.17,0,0.9,0.1\n")
    assert main(["predict", str(calibration), str(table), "--probabilities", *flags]) == 0
    assert ("may have been fitted on ratio, which" in capsys.readouterr().err) == warns
