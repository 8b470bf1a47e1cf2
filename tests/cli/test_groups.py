"""Strata, levels of difficulty, class counts, examples and vector scaling, from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.study.made_up import calibrated

(LOGITS, LABELS), (NEW, _) = calibrated(600), calibrated(90, seed=1)
STRATA, NEW_STRATA = np.arange(600) % 3, 2 - np.arange(90) % 2
SITES, COUNTS = np.array(["lyon", "nice", "paris"]), [900, 5, 40, 300, 7, 80, 2, 100]
ERROR = "--rule average-error --error 0.2"


@pytest.fixture(autouse=True)
def _beside_new_scores(tmp_path, monkeypatch, small_blocks):
    monkeypatch.chdir(tmp_path)
    np.savez("new.npz", logits=NEW)


def fit(flags, **arrays):
    np.savez("old.npz", **{"logits": LOGITS, "labels": LABELS} | arrays)
    return main(f"fit old.npz {flags} -o fitted.json".split())


def predicted(arguments="new.npz"):
    assert main(f"predict fitted.json {arguments} -o sets.jsonl".split()) == 0
    sets = torch.zeros(NEW.shape, dtype=torch.bool)
    for record in map(json.loads, Path("sets.jsonl").read_text().splitlines()):
        sets[record["row"], [member["class"] for member in record["set"]]] = True
    return sets


def by_stratum():
    return sv.AverageError(0.2, per_stratum=3).fit(LOGITS, LABELS, strata=STRATA)


@pytest.mark.parametrize("names", [np.arange(3), SITES, np.array([2021, 2022, 2023]), np.array(["007", "08", "x"])])
def test_strata_are_matched_by_name_though_the_new_file_lacks_one(names):
    assert fit(f"{ERROR} --per-stratum", strata=names[STRATA]) == 0
    np.savez("sited.npz", logits=NEW, strata=names[NEW_STRATA])
    assert torch.equal(predicted("sited.npz"), by_stratum()(NEW, strata=NEW_STRATA))
    assert not torch.equal(predicted("sited.npz"), by_stratum()(NEW, strata=NEW_STRATA - 1))
    assert torch.equal(predicted(f"new.npz --stratum {names[1]}"), by_stratum()(NEW, strata=1))


def test_the_strata_of_a_table_and_a_calibration_from_python():
    by_stratum().save_calibration("fitted.json")
    pd.DataFrame(NEW).assign(stratum=NEW_STRATA).to_csv("new.csv", index=False)
    assert torch.equal(predicted("new.csv --logits"), by_stratum()(NEW, strata=NEW_STRATA))


@pytest.mark.filterwarnings("always::UserWarning")
def test_strata_that_count_from_one(capsys):
    assert fit(f"{ERROR} --per-stratum", strata=STRATA + 1) == 0
    assert "in Python, this calibration takes the strata 1, 2, 3 as 0, 1, 2" in capsys.readouterr().err
    assert fit(f"{ERROR} --per-stratum 4", strata=STRATA + 1) == 0
    assert "1 of 4 strata have too few rows" in capsys.readouterr().err
    assert torch.equal(sv.Rule.from_calibration("fitted.json").threshold[1:], by_stratum().threshold)


@pytest.mark.parametrize(
    ("strata", "arguments", "message"),
    [
        (["nice", "oslo"], "other.npz", "no threshold for the stratum oslo; it has them for lyon, nice, paris"),
        ([0, 1], "other.npz", "no threshold for the stratum 0, 1"),
        (["nice", "nice"], "other.npz --stratum lyon", "has strata of its own"),
        ([0, 1], "new.npz", "or give --stratum NAME"),
        ([0, 1], "new.npz --stratum oslo", "no threshold for the stratum oslo"),
        ([0, 1], ".", "say which one these images belong to with --stratum"),
    ],
)
def test_a_row_without_a_known_stratum_is_refused(capsys, strata, arguments, message):
    assert fit(f"{ERROR} --per-stratum", strata=SITES[STRATA]) == 0
    np.savez("other.npz", logits=NEW[:2], strata=strata)
    capsys.readouterr()
    assert main(f"predict fitted.json {arguments}".split()) == 1
    printed = capsys.readouterr()
    assert (message in printed.err, printed.out) == (True, "")


@pytest.mark.parametrize(
    ("flags", "rule"),
    [
        (f"{ERROR} --per-difficulty 3", sv.AverageError(0.2, per_difficulty=3)),
        ("--rule aps --error 0.2 --per-difficulty 2", sv.APS(0.2, per_difficulty=2)),
        (f"{ERROR} --class-counts", sv.AverageError(0.2, class_counts=COUNTS)),
        ("--rule average-size --size 2 --class-counts counts.txt", sv.AverageSize(2, class_counts=COUNTS[::-1])),
    ],
)
def test_the_sets_are_the_librarys(flags, rule):
    np.savetxt("counts.txt", COUNTS[::-1], fmt="%d")
    assert fit(flags, class_counts=COUNTS) == 0
    assert torch.equal(predicted(), rule.fit(LOGITS, LABELS)(NEW))


def test_vector_scaling_is_the_wrappers():
    biased = LOGITS + np.float32([3, 0, 0, 0, -2, 0, 0, 0])
    assert fit(f"{ERROR} --scaling vector --seed 3", logits=biased) == 0
    model = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.2), scaling=sv.VectorScaling())
    model.calibrate([(torch.from_numpy(biased), torch.from_numpy(LABELS))], seed=3, progress=False)
    assert model.scaling.biases.abs().max() > 0.5
    assert torch.equal(predicted(), model(torch.from_numpy(NEW)))


def test_groups_of_unequal_size_in_any_order_are_the_examples():
    groups = np.random.default_rng(0).integers(40, size=600)
    assert fit(f"{ERROR} --unit example", groups=groups) == 0
    logits, labels = np.zeros((40, 600, 8), np.float32), np.full((40, 600), -100)
    logits[groups, np.arange(600)], labels[groups, np.arange(600)] = LOGITS, LABELS
    rule = sv.AverageError(0.2, unit="example").fit(logits, labels)
    assert rule.threshold != sv.AverageError(0.2).fit(LOGITS, LABELS).threshold
    assert sv.Rule.from_calibration("fitted.json").threshold == rule.threshold
    assert torch.equal(predicted(), rule(NEW))


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize(("unit", "warns"), [("", True), ("--unit row", False), ("--unit example", False)])
def test_pac_on_grouped_rows_asks_for_the_unit(capsys, unit, warns):
    assert fit(f"{ERROR} --guarantee pac {unit}", groups=np.arange(600) // 3) == 0
    errors = capsys.readouterr().err
    assert ("Give --unit example" in errors, "warning" in errors) == (warns, warns)


@pytest.mark.parametrize(
    ("flags", "arrays", "message"),
    [
        ("--per-stratum", {}, "--per-stratum needs each row's stratum"),
        ("--per-stratum 2", {"strata": STRATA}, "--per-stratum 2 does not suit the 3 strata"),
        ("--per-stratum 5", {"strata": SITES[STRATA]}, "--per-stratum 5 does not suit the 3 strata"),
        ("--per-class --per-difficulty 5", {}, "--per-class and --per-difficulty part the rows in different ways"),
        ("--class-counts", {}, "give --class-counts FILE"),
        ("--stratum-column site", {"site": STRATA}, "no effect without --per-stratum"),
        ("--group-column text", {"text": STRATA}, "no effect without --unit"),
        ("--unit example", {}, "named groups"),
        ("--scaling vector --temperature 2", {}, "leave out --temperature"),
    ],
)
def test_a_flag_that_lacks_its_data_is_refused(capsys, flags, arrays, message):
    assert fit(f"{ERROR} {flags}", **arrays) == 1
    assert message in capsys.readouterr().err
    assert not Path("fitted.json").exists()
