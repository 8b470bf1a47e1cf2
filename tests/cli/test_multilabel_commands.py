"""`fit`, `predict` and `evaluate` with --multilabel, on the files that users have."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.several_labels import tagged

NAMES = ["cat", "sea lion", "dog"]
LOGITS, LABELS = (each.numpy() for each in tagged(300, 3))
CHANCES = 1 / (1 + np.exp(-LOGITS.astype(float)))
IDS = pd.DataFrame({"id": [f"photo{row}" for row in range(300)], "fold": np.arange(300) % 2})
SCORES, TRUTH = pd.DataFrame(CHANCES, columns=NAMES), pd.DataFrame(LABELS, columns=NAMES)
TAGS = [[name for name, is_true in zip(NAMES, row, strict=True) if is_true] for row in LABELS]
RULE = "--rule average-error --error 0.2 --per-class --multilabel"
EXPECTED = sv.AverageError(0.2, per_class=True, multilabel=True, from_logits=False).fit(CHANCES, LABELS)


def table(*parts, **columns):
    return pd.concat([IDS, *parts], axis=1).assign(**columns)


TABLES = {
    "a column each": (table(SCORES.add_prefix("prob_"), TRUTH.iloc[:, ::-1]), ""),
    "bare scores": (table(SCORES, TRUTH.add_prefix("true_").astype(bool)), ""),
    "beside predictions": (table(SCORES.add_prefix("p_"), TRUTH.add_suffix("_gt"), TRUTH.add_prefix("pred_") * 0), ""),
    "chosen columns": (table(SCORES, TRUTH.add_prefix("a_") * 0, TRUTH.add_prefix("b_")), "--label-column b_*"),
    "joined": (table(SCORES, labels=[";".join(row) for row in TAGS]), ""),
    "joined by commas": (table(SCORES, findings=[", ".join(row) for row in TAGS]), "--label-column findings"),
    "lists": (table(SCORES, tags=TAGS), ""),
    "lists of numbers": (table(SCORES, labels=[row.nonzero()[0].tolist() for row in LABELS]), ""),
    "maps": (table(SCORES, labels=TRUTH.iloc[:, ::-1].to_dict("records")), ""),
    "maps of truths": (table(SCORES, tags=TRUTH.iloc[:, [1, 2, 0]].astype(bool).to_dict("records")), ""),
    "vectors": (table(probs=CHANCES.tolist(), labels=LABELS.tolist()), ""),
}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, double_precision=15),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("scores.npz", probabilities=CHANCES, labels=LABELS, class_names=NAMES, groups=np.arange(300) % 70)

    def printed(command, status=0):
        found, output = main(command.split()), capsys.readouterr()
        assert found == status, output.err
        return output.out if "--json" in command or "jsonl" in command else output.err + output.out

    return printed


def assert_fitted():
    np.testing.assert_allclose(sv.Rule.from_calibration("fit.json").threshold, EXPECTED.threshold, rtol=1e-12)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_at_the_fit_and_later(run, name, suffix):
    frame, flags = TABLES[name]
    WRITERS[suffix](frame, f"old.{suffix}")
    run(f"fit old.{suffix} {RULE} --probabilities {flags} -o fit.json")
    assert_fitted()
    WRITERS[suffix](frame if "lists of" in name else frame.iloc[:, ::-1], f"new.{suffix}")
    found = json.loads(run(f"evaluate fit.json new.{suffix} --json"))
    assert found["error"] == pytest.approx(sv.evaluate(EXPECTED.predict(CHANCES), LABELS).error)


@pytest.mark.parametrize("labels", [table(TRUTH)[::-1], table(tags=["|".join(row) for row in TAGS])[::-1], TRUTH, None])
def test_labels_in_a_file_of_their_own(run, labels):
    table(SCORES).to_csv("scores.csv", index=False)
    np.save("labels.npy", LABELS) if labels is None else labels.to_csv("labels.csv", index=False)
    run(f"fit scores.csv {RULE} --probabilities --labels labels.{'npy' if labels is None else 'csv'} -o fit.json")
    assert_fitted()


JOINED = pd.DataFrame({"tags": [";".join(row) for row in TAGS]})
SHUFFLED = np.random.default_rng(0).permutation(300)
WITH_LABELS = f"fit scores.csv {RULE} --probabilities --labels labels.csv -o fit.json"


@pytest.mark.parametrize("labels", [JOINED, TRUTH])
@pytest.mark.parametrize("ids", [IDS["id"], np.arange(300) + 1000])
@pytest.mark.parametrize(("ours", "theirs"), [("id", None), ("id", "photo"), ("sku", "sku"), (None, None)])
def test_labels_are_joined_on_the_column_that_holds_the_ids(run, labels, ids, ours, theirs):
    SCORES.set_axis(list(ids)).rename_axis(ours).to_csv("scores.csv")
    labels.set_axis(list(ids)).rename_axis(theirs).iloc[SHUFFLED].to_csv("labels.csv")
    assert f"by {theirs or 'column 1'}" in run(WITH_LABELS)
    assert_fitted()


@pytest.mark.parametrize("scores", [SCORES, table(SCORES)])
def test_an_index_that_counts_the_lines_leaves_the_order(run, scores):
    scores.to_csv("scores.csv")
    JOINED.to_csv("labels.csv")
    assert "in order" in run(WITH_LABELS)
    assert_fitted()


@pytest.mark.parametrize("blank", ['""', ""])
def test_a_lone_column_keeps_its_untagged_rows(run, blank):
    SCORES.to_csv("scores.csv", index=False)
    *cells, last = JOINED["tags"]
    assert "" in cells
    Path("labels.csv").write_text("\n".join(["tags", *(cell or blank for cell in cells), last or '""', ""]))
    run(WITH_LABELS)
    assert_fitted()


@pytest.mark.parametrize("cell", ["cat;dog", "cat, dog", ["cat", "dog"], '["cat", "dog"]'])
def test_a_lone_column_is_not_split_at_its_separators(run, cell):
    SCORES.to_csv("scores.csv", index=False)
    pd.DataFrame({"tags": [cell, cell, ""] * 100}).to_csv("labels.csv", index=False)
    assert "1.33 of them true in a row" in run(WITH_LABELS.replace("--per-class", ""))


@pytest.mark.parametrize(
    ("ids", "labels", "message"),
    [
        (IDS["id"], table(JOINED)[:0], "no rows of labels"),
        (IDS["id"], JOINED[:0], "0 rows of labels"),
        (IDS["id"], JOINED[:200], "rows of labels for 300 rows of scores"),
        (IDS["id"], JOINED.assign(photo="x" + IDS["id"]), "photo has values such as 'xphoto0'"),
        (IDS["id"], JOINED.assign(photo=IDS["id"])[1:], "no label for 1 of the 300 rows"),
        (IDS["id"], JOINED.assign(id="x" + IDS["id"]), "no label for 300 of the 300 rows"),
        (SHUFFLED, JOINED.assign(row=range(300)), "or only count the lines"),
        (IDS["id"], IDS.assign(labels=[{"cat": 1}] * 300), "give each class a key"),
    ],
)
def test_a_label_file_that_does_not_fit_says_why(run, ids, labels, message):
    SCORES.assign(id=ids).to_csv("scores.csv", index=False)
    labels.to_csv("labels.csv", index=False)
    assert message in run(WITH_LABELS, status=1)


@pytest.mark.parametrize("flag", ["", "--multilabel"])
def test_the_study_says_which_commands_take_several_labels(run, flag):
    pytest.importorskip("matplotlib")
    assert "--multilabel to `setvalued fit`" in run(f"study scores.npz -o study {flag}", status=1)


@pytest.mark.parametrize(
    "flags",
    [
        "false-discovery --error 0.3 --unit row",
        "false-discovery --error 0.4 --unit example --multilabel",
        "average-error --error 0.2 --multilabel --unit example --temperature fit",
        "average-size --size 1 --multilabel",
        "top-k --k 1 --multilabel",
    ],
)
def test_the_three_commands_agree(run, flags):
    assert "false share" in run(f"fit scores.npz --rule {flags} -o fit.json")
    np.savez("logits.npz", logits=LOGITS[:, ::-1], class_names=NAMES[::-1])
    lines = map(json.loads, run("predict fit.json scores.npz --format jsonl").splitlines())
    sets = np.array([[name in [label["name"] for label in line["set"]] for name in NAMES] for line in lines])
    found = json.loads(run("evaluate fit.json scores.npz --multilabel --json"))
    bounded = {"error": "error", "false share": "false_share", "size": "mean_size"}[found["verdict"]["bounded"]]
    assert found["mean_size"] == sets.sum(1).mean()
    assert found["verdict"]["value"] == pytest.approx(found[bounded])
    assert found["by_class"][1]["false_share"] == pytest.approx(1 - LABELS[sets[:, 1], 1].mean())
    assert f"{found['false_share']:.4f}" in run("evaluate fit.json scores.npz")
    assert len(run("predict fit.json logits.npz --format jsonl").splitlines()) == 300


def test_a_broken_label_is_named(run):
    run(f"fit scores.npz {RULE} -o fit.json")
    np.savez("new.npz", probabilities=CHANCES * [1, 0.5, 1], labels=LABELS)
    assert "in sea lion" in run("evaluate fit.json new.npz", status=3)
    found = json.loads(run("evaluate fit.json new.npz --json", status=3))
    assert [each["outcome"] for each in found["by_class"]] == ["within", "broken", "within"]


def test_the_json_is_that_of_the_frozen_sample(run):
    chances, labels = [[0.75, 0.5], [0.25, 0.875]] * 20, [[1, 1], [0, 1], [1, 0], [0, 1]] * 10
    np.savez(
        "few.npz", probabilities=chances, labels=labels, strata=["north", "south"] * 20, class_names=["cat", "dog"]
    )
    run("fit few.npz --rule average-error --error 0.2 --multilabel -o fit.json")
    frozen = Path(__file__).parents[1] / "frozen/evaluate_v1_multilabel.json"
    texts = run("evaluate fit.json few.npz --json"), frozen.read_text()
    found, expected = (json.loads(text, parse_float=lambda number: round(float(number), 6)) for text in texts)
    assert found == expected


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit scores.npz --rule average-error --error 0.1 -o fit.json", "--multilabel"),
        ("fit scores.npz --rule aps --error 0.1 --multilabel -o fit.json", "cannot take --multilabel"),
        (f"fit soft.csv {RULE} --probabilities -o fit.json", "Soft or smoothed"),
        (f"fit two.csv {RULE} --probabilities -o fit.json", "--label-column"),
        (f"fit typo.csv {RULE} --probabilities -o fit.json", "the nearest is 'dog'"),
        (f"fit bare.csv {RULE} --probabilities -o fit.json", "needs labels"),
    ],
)
def test_what_cannot_be_read_says_why(run, command, message):
    table(SCORES.add_prefix("prob_"), TRUTH.add_prefix("true_") * 0.9).to_csv("soft.csv", index=False)
    TABLES["chosen columns"][0].to_csv("two.csv", index=False)
    table(SCORES, labels="cat;dogg").to_csv("typo.csv", index=False)
    table(SCORES).to_csv("bare.csv", index=False)
    assert message in run(command, status=1)
