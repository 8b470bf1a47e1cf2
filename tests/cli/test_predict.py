import io
import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torchvision import models

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from setvalued_torch.wrapper.fingerprint import fingerprint_of
from tests.study.made_up import calibrated

FROZEN = Path(__file__).parents[1] / "frozen"
NAMES = ["cat", "émeu, big", "=1+1"]
CHANCES = np.array([[0.5, 0.0625, 0.4375], [0.375, 0.3125, 0.3125], [0.125, 0.75, 0.125]])


@pytest.fixture(autouse=True)
def _beside_a_calibration(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("named.npz", probabilities=CHANCES, class_names=NAMES, files=["a.jpg", "-b.jpg", "c.jpg"])
    np.savez("bare.npz", probabilities=CHANCES)
    setvalued("fit named.npz --rule penalized --cost 0.4 -o fitted.json")
    capsys.readouterr()


def setvalued(arguments):
    assert main(arguments.split()) == 0


def predicted(arguments):
    setvalued(f"predict {arguments} -o sets.jsonl")
    return [json.loads(line) for line in Path("sets.jsonl").read_text().splitlines()]


def classes_of(records):
    return [sorted(member["class"] for member in record["set"]) for record in records]


def assert_refused(capsys, arguments, message):
    capsys.readouterr()
    assert main(["predict", *arguments.split()]) == 1
    printed = capsys.readouterr()
    assert message in printed.err.splitlines()[-1]
    assert not printed.out
    assert not list(Path().glob("*out*"))


def test_text_takes_its_names_from_the_calibration(capsys):
    setvalued("predict fitted.json bare.npz")
    lines = ["row 0: cat (0.5), =1+1 (0.438)", "row 1: (empty set); left out: cat (0.375)", "row 2: émeu, big (0.75)"]
    assert capsys.readouterr().out.splitlines() == lines


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
def test_the_formats_are_those_of_the_frozen_samples(capsys, suffix):
    frozen = (FROZEN / f"predictions_v1.{suffix}").read_text(encoding="utf-8")
    setvalued(f"predict fitted.json named.npz --format {suffix}")
    assert capsys.readouterr().out == frozen
    setvalued(f"predict fitted.json named.npz -o sets.{suffix}")
    assert Path(f"sets.{suffix}").read_text(encoding="utf-8-sig") == frozen


def test_a_name_cannot_steer_the_terminal(capsys):
    np.savez("odd.npz", probabilities=CHANCES[2:], files=["a\nb\x1b[2J"])
    setvalued("predict fitted.json odd.npz")
    assert capsys.readouterr().out == "a\\nb\\x1b[2J: émeu, big (0.75)\n"


def test_python_dash_m_on_a_terminal_without_accents(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii", write_through=True))
    monkeypatch.setattr(sys, "argv", ["setvalued", "predict", "fitted.json", "bare.npz"])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_module("setvalued_torch", run_name="__main__")
    assert b"\\xe9meu" in printed.getvalue()


@pytest.mark.parametrize("kinds", [("logits", "logits"), ("logits", "probabilities"), ("probabilities", "logits")])
def test_the_sets_are_the_librarys_in_any_block_and_kind(small_blocks, kinds):
    (logits, labels), (new, _) = calibrated(), calibrated(100, seed=1)
    for name, kind, rows in zip(("old", "new"), kinds, (logits, new), strict=True):
        np.savez(name, **{kind: rows if kind == "logits" else torch.from_numpy(rows).softmax(1).numpy()})
    np.save("labels.npy", labels)
    setvalued("fit old.npz --labels labels.npy --rule average-error --error 0.1 --temperature 2 -o fitted.json")
    sets = sv.AverageError(0.1).fit(logits / 2, labels)(new / 2)
    records = predicted("fitted.json new.npz")
    assert [record["row"] for record in records] == list(range(100))
    assert classes_of(records) == [np.flatnonzero(row).tolist() for row in sets.numpy()]


def test_labels_in_the_file_are_not_needed():
    pd.DataFrame(CHANCES, columns=NAMES).assign(label="?").to_csv("new.csv")
    assert classes_of(predicted("fitted.json new.csv --probabilities")) == [[0, 2], [], [1]]


def test_a_calibration_saved_from_python():
    sv.SetValuedClassifier(torch.nn.Identity(), sv.TopK(1)).save_calibration("plain.json")
    assert predicted("plain.json bare.npz")[2]["set"] == [{"class": 1, "name": None, "probability": 0.75}]


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("is_other", [False, True])
def test_scores_from_other_weights_than_pythons_get_a_warning(capsys, is_other):
    networks = [torch.nn.Linear(3, 3), torch.nn.Linear(3, 3)]
    model = sv.SetValuedClassifier(networks[0], sv.AverageSize(1)).calibrate([torch.eye(3)], progress=False)
    model.save_calibration("python.json")
    np.savez("new.npz", logits=CHANCES - 1, provenance=json.dumps({"fingerprint": fingerprint_of(networks[is_other])}))
    setvalued("predict python.json new.npz")
    assert ("made with other weights than new.npz" in capsys.readouterr().err) == is_other


@pytest.mark.parametrize("holder", ["table", "list", "id2label"])
def test_columns_are_matched_to_the_names_that_python_saved(holder):
    if holder == "table":
        sv.TopK(1, from_logits=False).fit(pd.DataFrame(CHANCES, columns=NAMES)).save_calibration("python.json")
    else:
        model = sv.SetValuedClassifier(torch.nn.Identity(), sv.TopK(1))
        model.metadata["class_names"] = NAMES if holder == "list" else dict(enumerate(NAMES))
        model.save_calibration("python.json")
    np.savez("turned.npz", probabilities=CHANCES[:, ::-1], class_names=NAMES[::-1])
    assert predicted("python.json turned.npz")[0]["set"] == [{"class": 0, "name": "cat", "probability": 0.5}]


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.slow
def test_aps_keeps_its_coverage_on_equal_rows(capsys):
    rows = np.tile([0.95, 0.04, 0.01], (20_000, 1))
    labels = np.random.default_rng(0).choice(3, size=(2, len(rows)), p=rows[0])
    np.savez("equal.npz", probabilities=rows, labels=labels[0])
    setvalued("fit equal.npz --rule aps --error 0.1 -o fitted.json")
    errors = capsys.readouterr().err
    assert "could miss the bound. Answer many rows in each process.\n" in errors
    assert "chance" not in errors
    sets = classes_of(predicted("fitted.json equal.npz"))
    assert np.mean([label in found for label, found in zip(labels[1], sets, strict=True)]) == pytest.approx(
        0.9, abs=0.01
    )


@pytest.mark.parametrize("rule", ["aps", "raps"])
def test_the_noise_is_pythons_in_any_block(small_blocks, rule):
    (logits, labels), (new, _) = calibrated(), calibrated(100, seed=1)
    np.savez("old.npz", logits=logits, labels=labels)
    np.savez("new.npz", logits=new)
    setvalued(f"fit old.npz --rule {rule} --error 0.3 -o fitted.json")
    sets = sv.Rule.from_calibration("fitted.json")(new)
    assert classes_of(predicted("fitted.json new.npz")) == [np.flatnonzero(row).tolist() for row in sets.numpy()]


def test_other_spellings_of_the_names_can_be_given():
    Path("names.txt").write_text("x\ny\nz")
    assert predicted("fitted.json named.npz --class-names names.txt")[2]["set"][0]["name"] == "y"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.json bare.npz", "no calibration file missing.json"),
        ("bare.npz fitted.json", "comes first: setvalued predict fitted.json bare.npz"),
        ("bare.npz bare.npz", "bare.npz is not JSON"),
        ("fitted.json missing.jpg", "missing.jpg does not exist"),
        ("fitted.json bare.npz named.npz", "either one score file"),
        ("fitted.json bare.npz --model resnet18", "--model is for images"),
        ("fitted.json . --logits", "--logits is for a score file"),
        ("fitted.json .", "names no network"),
        ("fitted.json wide.npz -o out.csv", "4 classes, but the rule was fitted on 3"),
        ("fitted.json wide.npz --format csv", "4 classes, but the rule was fitted on 3"),
        ("fitted.json bare.npz -o out.html", "a page shows photos"),
        ("fitted.json bare.npz -o out.xlsx", "give --format"),
        ("fitted.json bare.npz -o fitted.json --format jsonl", "is also an input"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(capsys, arguments, message):
    np.savez("wide.npz", probabilities=np.full((2, 4), 0.25))
    np.savez("swapped.npz", probabilities=CHANCES, class_names=NAMES[::-1])
    assert_refused(capsys, arguments, message)


def save_checkpoint(path, seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        torch.save(models.resnet18(num_classes=3).state_dict(), path)


@pytest.mark.slow
def test_images_get_the_network_and_the_sets_of_their_score_file(capsys):
    for number, pixels in enumerate(np.random.default_rng(0).integers(256, size=(6, 4, 4, 3), dtype=np.uint8)):
        folder = Path("photos", ["ant", "bee", "cow"][number % 3])
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{number}.png")
    save_checkpoint("mine.pt", seed=0)
    setvalued("logits photos --model resnet18 --weights mine.pt --workers 0 -o photos.npz")
    setvalued("fit photos.npz --rule top-k --k 2 -o fitted.json")

    stored, fresh = predicted("fitted.json photos.npz"), predicted("fitted.json photos --workers 0")
    assert [record["set"] for record in fresh] == [record["set"] for record in stored]
    assert {member["name"] for member in fresh[0]["set"]} < {"ant", "bee", "cow"}
    (single,) = predicted("fitted.json photos/bee/1.png --workers 0")
    assert (single["file"], classes_of([single])) == (str(Path("photos/bee/1.png")), classes_of(stored[1:2]))

    shutil.move("mine.pt", "moved.pt")
    assert_refused(capsys, "fitted.json photos", "fitted on the checkpoint mine.pt; give it with --weights")
    assert classes_of(predicted("fitted.json photos --weights moved.pt --workers 0")) == classes_of(stored)
    save_checkpoint("other.pt", seed=1)
    assert_refused(capsys, "fitted.json photos --weights other.pt --workers 0", "come from other weights")
