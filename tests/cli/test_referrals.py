"""The commands with rules that may give no label, and the error among single labels."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.catalogue import draw

(LOGITS, LABELS), (NEW, NEW_LABELS) = draw(2000, scale=4.0), draw(1500, seed=1, scale=4.0)
SITES = np.array(["lyon", "nice"])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("old.npz", logits=LOGITS, labels=LABELS, strata=SITES[np.arange(2000) % 2])
    np.savez("new.npz", logits=NEW, labels=NEW_LABELS, strata=SITES[np.arange(1500) % 2])

    def printed(command, status=0):
        assert main(command.split()) == status
        return "".join(capsys.readouterr())

    return printed


@pytest.mark.parametrize("flags", ["", "--per-stratum", "--temperature fit --delta 0.2 --seed 3"])
def test_a_selective_rule_is_reported_over_its_answers(run, flags):
    assert "answered, with error" in run(f"fit old.npz --rule selective-error --error 0.05 {flags} -o fit.json")
    found, text = json.loads(run("evaluate fit.json new.npz --json")), run("evaluate fit.json new.npz")
    sets = [json.loads(line)["set"] for line in run("predict fit.json new.npz --format jsonl").splitlines()]
    wrong = [each[0]["class"] != label for each, label in zip(sets, NEW_LABELS.tolist(), strict=True) if each]
    assert (found["answered_share"], found["answered_error"]) == pytest.approx((len(wrong) / 1500, np.mean(wrong)))
    assert (found["verdict"]["rows"], found["verdict"]["bounded"]) == (len(wrong), "answered error")
    assert f"error      {np.mean(wrong):.4f}" in text
    assert "example" not in text

    np.savez(
        "new.npz", logits=NEW, labels=NEW_LABELS.where(torch.arange(1500) % 8 > 0, 1), strata=SITES[np.arange(1500) % 2]
    )
    assert "Broken" in run("evaluate fit.json new.npz", status=3)


@pytest.mark.filterwarnings("default")
def test_a_rule_that_answers_nothing_says_why_with_flags(run):
    text = run("fit old.npz --rule selective-error --error 0.001 -o fit.json")
    assert "do not prove --error 0.001 with --delta 0.05" in text
    assert json.loads(run("evaluate fit.json new.npz --json"))["answered_error"] is None
    assert "No row was answered" in run("evaluate fit.json new.npz")


def test_any_rule_shows_its_error_by_size(run):
    run("fit old.npz --rule aps --error 0.1 --deterministic -o fit.json")
    found, text = json.loads(run("evaluate fit.json new.npz --json")), run("evaluate fit.json new.npz")
    sets = sv.Rule.from_calibration("fit.json")(NEW)
    result, sizes, by_size = (
        sv.evaluate(sets, NEW_LABELS),
        sets.sum(1),
        {each["name"]: each for each in found["by_size"]},
    )
    assert found["answered_error"] == by_size["1"]["error"] == result.answered_error
    assert by_size["3-4"]["rows"] == ((sizes == 3) | (sizes == 4)).sum()
    assert f"with error {result.answered_error:.4f} among them" in text
    assert "labels in the set" in text


def test_predict_marks_unfamiliar_rows(run):
    assert "--min-size" not in run("fit old.npz --rule average-error --error 0.1 --unfamiliar-share 0.05 -o fit.json")
    expected = sv.Rule.from_calibration("fit.json").predict(NEW).is_unfamiliar.tolist()
    assert 30 < sum(expected) < 150
    assert ["(unfamiliar input)" in line for line in run("predict fit.json new.npz").splitlines()] == expected
    lines = run("predict fit.json new.npz --format jsonl").splitlines()
    assert [json.loads(line)["unfamiliar"] for line in lines] == expected
    run("predict fit.json new.npz -o sets.csv")
    rows = csv.DictReader(Path("sets.csv").read_text(encoding="utf-8-sig").splitlines())
    assert list({row["row"]: row["unfamiliar"] == "1" for row in rows}.values()) == expected


def test_a_gate_on_logits_takes_no_probabilities(run):
    run("fit old.npz --rule average-error --error 0.1 --unfamiliar-share 0.05 -o fit.json")
    np.savez("new.npz", probabilities=NEW.softmax(1), labels=NEW_LABELS)
    for command in ("predict", "evaluate"):
        assert "--unfamiliar-share tells unknown inputs" in run(f"{command} fit.json new.npz", status=1)
