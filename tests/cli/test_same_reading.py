"""`fit`, `predict` and `evaluate` take each column for the same class."""

import json

import numpy as np
import pandas as pd
import pytest

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.files.reading import SCORES, TRUTH, saved, table, text

pytestmark = pytest.mark.filterwarnings("always")
ERROR = "--rule average-error --error 0.1 --per-class"
FRAUD, VERDICTS = SCORES["probabilities"][:, 0], np.where(TRUTH == 0, "fraud", "normal")
TRUTH_OF_12 = np.arange(600) % 12
_odds = np.exp(np.random.default_rng(0).normal(size=(600, 12)) + np.linspace(2, 5, 12) * np.eye(12)[TRUTH_OF_12])
TWELVE = pd.DataFrame(_odds / _odds.sum(axis=1, keepdims=True))
AS_TEXT = sorted(range(12), key=str)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """What a command prints for a table of probabilities. It must warn if, and only if, a `warning` is given."""
    monkeypatch.chdir(tmp_path)

    def run(command, frame, flags="", warning=""):
        files = "scores.csv -o fitted.json" if command == "fit" else "fitted.json scores.csv"
        saved(frame.assign(id=np.arange(len(frame))))
        capsys.readouterr()
        assert main(f"{command} {files} --probabilities {flags}".split()) == 0
        out, err = capsys.readouterr()
        assert warning in err if warning else "warning" not in err
        return out

    return run


def sets(run, frame, flags="", warning=""):
    rows = map(json.loads, run("predict", frame, f"--format jsonl {flags}", warning).splitlines())
    return [dict(map(_name_and_probability, row["set"])) for row in rows]


def _name_and_probability(label):
    return (label["name"] or str(label["class"])).removeprefix("prob_"), round(label["probability"], 5)


@pytest.mark.parametrize("heading", ["prob_0", "p0", "prob_1", "prob_fraud", "score"])
def test_one_column_keeps_its_class(run, heading):
    both = pd.DataFrame({"fraud": FRAUD, "normal": 1 - FRAUD, "label": VERDICTS})
    run("fit", both, ERROR)
    right, error = sets(run, both), json.loads(run("evaluate", both, "--json"))["error"]
    one = pd.DataFrame({heading: FRAUD, "label": VERDICTS})
    run("fit", one, ERROR)
    numbered = pd.DataFrame({0: 1 - FRAUD, 1: FRAUD} if heading == "prob_1" else {0: FRAUD, 1: 1 - FRAUD})
    for later in (one, both, one.rename(columns={heading: "score"}), numbered.assign(label=VERDICTS)):
        assert sets(run, later) == right
        assert json.loads(run("evaluate", later, "--json"))["error"] == error


def test_new_names_for_one_column_need_its_heading(run, capsys):
    run("fit", pd.DataFrame({"score": FRAUD, "label": VERDICTS}), ERROR)
    text("bad\ngood", "names.txt")
    flags = "--class-names names.txt"
    assert main(f"predict fitted.json scores.csv --probabilities {flags}".split()) == 1
    assert "head the column with its class" in capsys.readouterr().err
    assert sets(run, pd.DataFrame({"prob_bad": [0.99]}), flags) == [{"bad": 0.99}]


@pytest.mark.parametrize("order", [AS_TEXT, list(range(12))[::-1]])
@pytest.mark.parametrize("prefix", ["", "prob_"])
def test_numbered_columns_are_matched_by_their_numbers(run, order, prefix):
    counted, shuffled = TWELVE.assign(label=TRUTH_OF_12), TWELVE[order].add_prefix(prefix).assign(label=TRUTH_OF_12)
    run("fit", counted, ERROR)
    right, error = sets(run, counted), json.loads(run("evaluate", counted, "--json"))["error"]
    for first, later in ((counted, shuffled), (shuffled, counted)):
        run("fit", first, ERROR)
        assert sets(run, later) == right
        assert json.loads(run("evaluate", later, "--json"))["error"] == error


@pytest.mark.parametrize("step", [1, -1])
def test_numbered_columns_after_a_fit_in_python(run, step):
    frame = table().set_axis(range(3), axis=1)
    run("fit", frame.assign(label=TRUTH), ERROR)
    right = sets(run, frame)
    rule = sv.AverageError(0.1, per_class=True, from_logits=False)
    rule.fit(frame.iloc[:, ::step], pd.Series(TRUTH)).save_calibration("fitted.json")
    assert sets(run, frame.iloc[:, ::-step]) == right


def test_headings_that_only_count_the_columns_stay_positions(run):
    text("\n".join(map(str, AS_TEXT)), "names.txt")
    names = "--class-names names.txt"
    outputs = TWELVE[AS_TEXT].set_axis(range(12), axis=1)
    run("fit", outputs.assign(label=TRUTH_OF_12), f"{ERROR} {names}")
    right = sets(run, TWELVE[AS_TEXT])
    assert sets(run, outputs) == right

    np.savez("old.npz", probabilities=outputs, labels=TRUTH_OF_12, class_names=AS_TEXT)
    assert main(f"fit old.npz {ERROR} -o fitted.json".split()) == 0
    assert sets(run, outputs, warning="took the headings for positions") == sets(run, outputs, names) == right

    np.savez("old.npz", probabilities=outputs, labels=np.argsort(AS_TEXT)[TRUTH_OF_12])
    assert main(f"fit old.npz {ERROR} -o fitted.json".split()) == 0
    assert sets(run, TWELVE[AS_TEXT], warning="has no class names") == right


@pytest.mark.parametrize("labels", [{"label": -1}, {"label": ""}, {"target": -1.0}, {"y": -1}])
def test_placeholders_stop_only_what_needs_labels(run, capsys, labels):
    assert run("fit", table(), "--rule average-size --size 1.5") == run(
        "fit", table(**labels), "--rule average-size --size 1.5"
    )
    assert json.loads(run("evaluate", table(**labels), "--json"))["error"] is None
    for flags in (ERROR, "--rule average-size --size 1.5 --temperature fit"):
        assert main(f"fit scores.csv --probabilities {flags} -o fitted.json".split()) == 1
        assert "needs labels, and those for scores.csv are all" in capsys.readouterr().err


def test_a_class_named_minus_one_is_no_placeholder(run):
    run("fit", pd.DataFrame({"score": FRAUD, "label": np.where(TRUTH, -1, 1)}), ERROR)
    later = pd.DataFrame({"score": FRAUD[TRUTH > 0], "label": -1})
    assert json.loads(run("evaluate", later, "--json"))["error"] < 0.1
