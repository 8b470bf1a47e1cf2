import json
from pathlib import Path

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.study.made_up import calibrated

FROZEN = Path(__file__).parents[1] / "frozen"
(LOGITS, LABELS), (NEW, NEW_LABELS) = calibrated(1000), calibrated(2000, seed=1)
SITES = np.array(["lyon", "nice", "paris"])
ERROR = "--rule average-error --error 0.1"


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def evaluated(capsys):
    """The exit status and the output, on new rows that `arrays` change. None leaves an array out."""

    def run(flags="--json", calibration="fitted.json", **arrays):
        arrays = {"logits": NEW, "labels": NEW_LABELS} | arrays
        np.savez("new.npz", **{name: array for name, array in arrays.items() if array is not None})
        capsys.readouterr()
        status = main(["evaluate", str(calibration), "new.npz", *flags.split()])
        printed = capsys.readouterr()
        return status, json.loads(printed.out) if "--json" in flags else printed.err + printed.out

    return run


def fit(flags, **arrays):
    np.savez("old.npz", **{"logits": LOGITS, "labels": LABELS} | arrays)
    assert main(f"fit old.npz {flags} -o fitted.json".split()) == 0
    return sv.SetValuedClassifier.from_calibration(torch.nn.Identity(), "fitted.json")


@pytest.mark.parametrize(
    "flags",
    [
        f"{ERROR} --temperature fit",
        f"{ERROR} --per-class",
        f"{ERROR} --per-difficulty 3",
        "--rule aps --error 0.1 --guarantee pac",
        "--rule pointwise-error --error 0.1",
        "--rule average-size --size 2",
        "--rule top-k --k 2",
    ],
)
@pytest.mark.parametrize("factor", [1, 3])
@pytest.mark.slow
def test_the_verdict_and_the_figures_are_pythons(evaluated, flags, factor):
    model, labels = fit(flags), np.where(np.arange(2000) % 9, NEW_LABELS, -100)
    prediction = model.predict(torch.from_numpy(NEW * factor))
    verdict, result = model.rule.judge(prediction, labels), sv.evaluate(prediction.sets, labels)
    status, found = evaluated(logits=NEW * factor, labels=labels)
    assert (found["verdict"]["outcome"], found["verdict"]["p_value"]) == (verdict.outcome, verdict.p_value)
    assert status == 3 * (verdict.outcome == "broken")
    assert (found["rows"], found["error"], found["mean_size"], found["empty_share"]) == pytest.approx(
        (result.count, result.error, result.mean_size, result.empty_share)
    )
    assert [group["error"] for group in found["by_class"]] == pytest.approx(result.class_error.tolist())
    assert sum(level["rows"] for level in found["by_difficulty"]) == result.count
    assert len(found["by_difficulty"]) == (3 if "difficulty" in flags else 5)


@pytest.mark.parametrize(
    ("misses", "status", "words"),
    [(100, 0, "Within the bound"), (130, 0, "the calibration's luck"), (250, 3, "Broken")],
)
def test_the_three_verdicts(evaluated, misses, status, words):
    rule = fit(ERROR, logits=LOGITS[:99], labels=LABELS[:99]).rule
    rows = np.tile(np.float32([30, 0, 0, 0, 0, 0, 0, 0]), (1000, 1))
    assert rule(rows[:1]).sum() == 1
    printed = evaluated("", logits=rows, labels=(np.arange(1000) < misses).astype(int))
    assert (printed[0], words in printed[1].splitlines()[-1]) == (status, True)
    assert f"error      {misses / 1000:.4f}  (95 % interval" in printed[1]


def test_the_known_errors_of_real_scores_before_and_after_a_drift(evaluated, cifar100):
    logits, labels = (array.numpy() for array in cifar100)
    fit(ERROR, logits=logits[:5000], labels=labels[:5000])
    status, found = evaluated(logits=logits[5000:], labels=labels[5000:])
    assert (status, found["error"], found["mean_size"]) == pytest.approx((0, 0.1094, 1.8838))
    assert found["by_difficulty"][0]["error"] < 0.02 < 0.2 < found["by_difficulty"][4]["error"]
    assert evaluated(logits=2 * logits[5000:], labels=labels[5000:])[0] == 3


@pytest.mark.parametrize("labels", [None, np.full(2000, -100)])
def test_a_size_is_judged_without_labels(evaluated, labels):
    fit("--rule average-size --size 2")
    assert evaluated("", labels=labels)[0] == 0
    status, found = evaluated(logits=NEW / 2, labels=labels)
    assert (status, found["verdict"]["bounded"], found["error"], found["by_class"]) == (3, "size", None, [])
    assert evaluated(logits=NEW[:1], labels=None)[1]["verdict"]["interval"] == [0, None]


def test_the_stratum_that_broke_is_named(evaluated):
    fit(f"{ERROR} --per-stratum", strata=SITES[np.arange(1000) % 3])
    strata = SITES[1 + (np.arange(2000) < 200)]
    arrays = {"strata": strata, "labels": np.where(strata == "paris", NEW_LABELS[::-1], NEW_LABELS)}
    status, text = evaluated("", **arrays)
    assert (status, "The worst is stratum paris" in text) == (3, True)
    found = evaluated(**arrays)[1]["by_stratum"]
    assert [(group["name"], group["rows"], group["outcome"] == "broken") for group in found] == [
        ("nice", 1800, False),
        ("paris", 200, True),
    ]
    assert [group["name"] for group in evaluated("--json --stratum nice")[1]["by_stratum"]] == ["nice"]


def test_a_small_stratum_breaks_a_bound_that_the_mean_keeps(evaluated):
    fit(f"{ERROR} --per-stratum", strata=SITES[np.arange(1000) % 2])
    is_wrong = np.arange(1000) < 30
    sure = 30 * np.eye(8)[np.zeros(1000, int)]
    status, text = evaluated("", logits=sure, labels=is_wrong.astype(int), strata=SITES[is_wrong.astype(int)])
    assert status == 3
    assert text.endswith("(error 1 against 0.1). That is in stratum nice; over all rows it is 0.03.\n")


def test_examples_of_unequal_size_count_alike(evaluated):
    rule = fit(f"{ERROR} --unit example", groups=np.arange(1000) // 10).rule
    groups = np.minimum(np.arange(2000), 49)[::-1]
    missed = ~rule(NEW).numpy()[np.arange(2000), NEW_LABELS]
    found = evaluated(groups=groups)[1]
    assert (found["rows"], found["verdict"]["rows"], found["verdict"]["calibration_rows"]) == (2000, 50, 100)
    assert found["error"] == pytest.approx(np.mean([missed[groups == group].mean() for group in range(50)]))
    assert "named groups" in evaluated("")[1]
    fit(ERROR)
    assert "Rows were taken as independent" in evaluated("", groups=groups)[1]


def test_a_released_file_says_what_was_assumed(evaluated):
    old, (logits, labels) = FROZEN / "calibration_v1/average-error.json", calibrated(200, 10)
    assert "1,000 were assumed; give --calibration-rows" in evaluated("", old, logits=logits, labels=labels)[1]
    verdict = evaluated("--json --calibration-rows 70", old, logits=logits, labels=labels)[1]["verdict"]
    assert (verdict["calibration_rows"], verdict["assumed"]) == (70, [])


def test_classes_are_matched_by_name_and_cannot_steer_the_terminal(evaluated):
    names = np.array([f"{letter}\x1b[2J" for letter in "abcdefgh"])
    fit(f"{ERROR} --per-class", class_names=names)
    turned = {"logits": NEW[:, ::-1], "class_names": names[::-1], "labels": 7 - NEW_LABELS}
    assert evaluated(**turned) == evaluated()
    text = evaluated("")[1]
    assert ("\\x1b[2J" in text, "\x1b" in text, "worst 5 of 8 classes" in text) == (True, False, True)


@pytest.mark.filterwarnings("always::UserWarning")
def test_shifted_labels_are_named_beside_the_alarm(evaluated):
    fit(ERROR)
    status, text = evaluated("", logits=NEW + 9 * np.eye(8)[NEW_LABELS], labels=(NEW_LABELS + 1) % 8)
    assert (status, text.count("off by one")) == (3, 1)


def test_a_rule_without_a_bound_gets_figures_and_no_verdict(evaluated):
    fit("--rule f-beta")
    status, found = evaluated()
    assert (status, found["verdict"], 0 < found["error"] < 1) == (0, None, True)
    assert "no verdict" in evaluated("", labels=None)[1]


@pytest.mark.parametrize(
    ("flags", "arrays", "message"),
    [
        ("", {"labels": None}, "A bound on the error needs labels"),
        ("", {"logits": NEW[:, :7], "labels": NEW_LABELS % 7}, "7 classes, but the rule was fitted on 8"),
        ("--stratum nice", {}, "was not fitted with --per-stratum"),
        ("--calibration-rows 0", {}, "--calibration-rows 0 is not allowed"),
    ],
)
def test_a_mistake_is_no_alarm(evaluated, flags, arrays, message):
    fit(ERROR)
    status, text = evaluated(flags, **arrays)
    assert (status, message in text, len(text.splitlines())) == (1, True, 1)


def test_the_json_is_that_of_the_frozen_sample(evaluated):
    def rounded(text):
        return json.loads(text, parse_float=lambda number: round(float(number), 6))

    chances = np.array([[0.5, 0.375, 0.125], [0.125, 0.75, 0.125], [0.25, 0.125, 0.625]] * 20)
    arrays = {"probabilities": chances, "labels": [0, 1, 2, 1, 1, 2] * 10, "strata": ["north"] * 30 + ["south"] * 30}
    np.savez("old.npz", class_names=["cat", "dog", "fox"], **arrays)
    assert main(f"fit old.npz {ERROR} --per-stratum -o fitted.json".split()) == 0
    found = evaluated(logits=None, **arrays | {"labels": [0, 1, 2, 1, 1, 2] * 5 + [2, 1, 2, 1, 0, 2] * 5})[1]
    assert rounded(json.dumps(found)) == rounded((FROZEN / "evaluate_v1_single_labels.json").read_text())

    def without_later_keys(entry):
        return {
            key: value for key, value in entry.items() if key not in ("answered_share", "answered_error", "by_size")
        }

    first_keys = json.loads(json.dumps(found), object_hook=without_later_keys)
    assert rounded(json.dumps(first_keys)) == rounded((FROZEN / "evaluate_v1.json").read_text())


@pytest.mark.parametrize("ignored", [255, -1, 0])
def test_rows_with_the_calibrations_ignore_index_are_left_out(evaluated, ignored):
    sv.AverageError(0.1, ignore_index=ignored).fit(LOGITS, LABELS).save_calibration("fitted.json")
    own, usual = (np.where(np.arange(2000) % 9, NEW_LABELS, number) for number in (ignored, -100))
    found = evaluated(labels=own)
    assert found == evaluated(labels=usual)
    assert found[1]["rows"] == np.count_nonzero(own != ignored)


@pytest.mark.parametrize(
    "flags", [f"{ERROR} --per-difficulty 3 --temperature fit", f"{ERROR} --per-stratum", "--rule aps --error 0.1"]
)
def test_blocks_change_no_figure(evaluated, flags, request):
    fit(flags, strata=SITES[np.arange(1000) % 3])
    arrays = {"logits": NEW[:100], "labels": NEW_LABELS[:100], "strata": SITES[np.arange(100) // 34]}
    whole = evaluated(**arrays)
    request.getfixturevalue("small_blocks")
    assert evaluated(**arrays) == whole
