import base64
import html
import json
import re
import shutil
from contextlib import chdir
from functools import cache
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from setvalued_torch import SetValuedClassifier, evaluate
from setvalued_torch.cli.main import main
from tests.study.made_up import calibrated, noise
from tests.study.runs import at_most_splits, halves, only, study_of, study_of_arrays, unrendered

pytestmark = pytest.mark.slow
FROZEN = Path(__file__).parents[1] / "frozen"
PAGE = (Path(__file__).parents[2] / "docs" / "study.md").read_text(encoding="utf-8")
FIGURES = [
    "0-reliability",
    "1-pointwise-bound",
    "1-pointwise-votes",
    "2-sample-size",
    "3-error-by-size-bound",
    "4-size-by-error-bound",
    "5-error-size-plane",
    "6-class-histograms",
    "7-answer-or-refer",
]
NAMES = ["=1+1", "<b>bold</b>", "$\\bad$", "émeu", "a, b", "crane", "crane", "@home"]


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The folder of the one study whose pictures are rendered."""
    folder = tmp_path_factory.mktemp("study")
    logits, labels = calibrated(800)
    provenance = json.dumps({"model": "<script>alert(1)</script>", "train_size": 80_000, "model_options": {"a": [1]}})
    votes = np.eye(8)[labels] + 1
    more = {"strata": np.array(NAMES[:2] * 400), "groups": np.arange(800) // 3, "class_counts": np.arange(8) + 5}
    np.savez(
        folder / "a&b.npz", logits=logits, labels=labels, class_names=NAMES, votes=votes, provenance=provenance, **more
    )
    with at_most_splits(1), chdir(folder):
        assert main(["study", "a&b.npz", "-o", "."]) == 0
    return folder


def test_every_figure_comes_as_png_pdf_and_csv(study):
    figures = {f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf", "csv")}
    others = {"a&b.npz", "comparison.csv", "summary.json", "report.html"}
    assert {path.name for path in study.iterdir()} == figures | others
    for name in FIGURES:
        with Image.open(study / f"{name}.png") as image:
            assert image.getcolors(100) is None  # It has more colours than that.
        assert (study / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert len(pd.read_csv(study / f"{name}.csv")) > 10


def test_the_report_needs_no_other_file(study):
    page = (study / "report.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"#][^"]*)"', page)
    embedded = [base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True) for link in links]
    assert embedded == [(study / f"{name}.png").read_bytes() for name in FIGURES]


def test_the_report_shows_what_the_summary_holds(study):
    page, summary = (study / "report.html").read_text(encoding="utf-8"), summary_in(study)
    assert summary["setup"]["offset"] == 0.01  # From the provenance's training size.
    assert f"{summary['classifier']['top1']:.3%}" in page
    errors = [f"{row['error']:.4f}" for row in summary["comparison"] if row["error"] is not None]
    assert re.findall(r"<b>(\d\.\d{4})</b>", page) == errors
    assert re.findall(r'class="verdict [^>]*>([^<]*)', page) == [claim["verdict"] for claim in summary["claims"]]


def test_the_report_says_how_it_was_made_and_names_the_papers_figures(study):
    page, summary = html.unescape((study / "report.html").read_text(encoding="utf-8")), summary_in(study)
    assert summary["command"] == "setvalued study 'a&b.npz' -o ."
    for text in (summary["command"], f"torch {torch.__version__}", "<td>seed</td><td>0</td>", "arXiv:2102.12318, 2021"):
        assert text in page
    assert "<td>model options</td><td>a: 1</td>" in page
    assert re.findall(r"figure (\d) of the paper", page) == list("345678")


def test_users_text_stays_text(study):
    page = (study / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "a&amp;b.npz" in page
    names = pd.read_csv(study / "6-class-histograms.csv").class_name[:8].tolist()
    assert names == ["'=1+1", *NAMES[1:-1], "'@home"]


def keys_of(value):
    """The paths to a summary's entries."""
    if isinstance(value, list):
        return set().union(*map(keys_of, value))
    if isinstance(value, dict):
        return {(key, *rest) for key, item in value.items() for rest in {(), *keys_of(item)}}
    return set()


def test_the_formats_are_those_of_the_frozen_samples_and_extend_the_first(study):
    def frozen(name):
        return json.loads((FROZEN / f"study_{name}.json").read_text())

    summary, headers = summary_in(study), {path.name: list(pd.read_csv(path)) for path in study.glob("*.csv")}
    assert summary["format_version"] == frozen("summary_v3")["format_version"]
    assert keys_of(summary) == keys_of(frozen("summary_v3")) > keys_of(frozen("summary_v2"))
    assert keys_of(summary) > keys_of(frozen("summary_v1"))
    assert headers == frozen("columns_v3")
    for name, columns in [*frozen("columns_v1").items(), *frozen("columns_v2").items()]:
        assert headers[name][: len(columns)] == columns
    assert [advice["want"] for advice in summary["advice"][:4]] == [a["want"] for a in frozen("summary_v1")["advice"]]


def test_the_flags_in_the_table_give_its_numbers(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with np.load(study / "a&b.npz") as file:
        arrays, counts = {name: file[name] for name in ("logits", "labels", "strata", "groups")}, file["class_counts"]
    arrays["strata"] = np.unique(arrays["strata"], return_inverse=True)[1]
    fitting, measuring = ({name: array[rows] for name, array in arrays.items()} for rows in halves(arrays["groups"]))
    np.savez("half.npz", class_counts=counts, **fitting)
    table = summary_in(study)["comparison"]
    assert len(table) == 25
    for row in table:
        failed = main(["fit", "half.npz", "-o", "fitted.json", *row["fit_flags"].split()])
        assert bool(failed) == (row["error"] is None)
        if not failed:
            model = SetValuedClassifier.from_calibration(torch.nn.Identity(), "fitted.json")
            strata = {"strata": measuring["strata"]} if "--per-stratum" in row["fit_flags"] else {}
            sets = model(torch.from_numpy(measuring["logits"]), **strata)
            result = evaluate(sets, measuring["labels"])
            assert (result.error, result.mean_size) == (row["error"], row["mean_size"]), row["rule"]


@unrendered()
@at_most_splits(2)
def test_a_second_run_leaves_nothing_of_the_first(study, tmp_path, capsys):
    folder = shutil.copytree(study, tmp_path / "again")
    logits, labels = calibrated(800)
    np.savetxt(tmp_path / "scores.csv", logits, delimiter=";")
    np.savetxt(tmp_path / "labels.txt", labels)
    inputs = [str(tmp_path / "scores.csv"), "--logits", "--labels", str(tmp_path / "labels.txt")]
    assert main(["study", *inputs, "-o", str(folder), "--seed", "1", "--error", "0.1", "--size", "3"]) == 0
    assert not list(folder.glob("*votes*"))
    assert "Mean size at most 3, with the least error: --rule average-size --size 3" in capsys.readouterr().out
    setup = summary_in(folder)["setup"]
    assert [setup[key] for key in ("seed", "error", "size", "offset")] == [1, 0.1, 3, None]


@unrendered()
@at_most_splits(2)
def test_a_failure_while_writing_changes_no_file(study, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    before = {path: path.read_bytes() for path in study.iterdir()}
    monkeypatch.setattr(jinja2.Template, "render", full_disk)  # The report is the last file to be written.
    assert main(["study", str(study / "a&b.npz"), "-o", str(study), "--seed", "5"]) == 1
    assert {path: path.read_bytes() for path in study.iterdir()} == before


@pytest.mark.parametrize(
    ("arrays", "caution"),
    [
        ({"logits": np.eye(2)[np.arange(20) % 2] * 9, "labels": np.arange(20) % 2}, "temperature hit its bound"),
        ({"logits": np.zeros((60, 4)), "labels": np.arange(60) % 4}, "near chance"),
        ({"probabilities": np.eye(3)[np.arange(60) % 3], "labels": np.zeros(60, int)}, "near chance"),
        (dict(zip(("logits", "labels"), calibrated(50, 300), strict=True)), "Too few rows per class"),
    ],
    ids=["two classes, all right", "all equal", "one-hot, one label", "more classes than rows"],
)
@pytest.mark.filterwarnings("default::setvalued_torch.LabelWarning")
@unrendered(laid_out=True)
@at_most_splits(2)
def test_odd_scores_get_a_report_with_a_caution(tmp_path, capsys, arrays, caution):
    np.savez(tmp_path / "scores.npz", **arrays)
    assert main(["study", str(tmp_path / "scores.npz"), "-o", str(tmp_path)]) == 0, capsys.readouterr().err
    assert caution in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("always::setvalued_torch.LabelWarning")
@unrendered()
@at_most_splits(2)
def test_shifted_labels_are_named_once_on_the_terminal_and_once_in_the_report(tmp_path, capsys):
    logits, labels = calibrated(300)
    np.savez(tmp_path / "scores.npz", logits=np.column_stack([np.full(300, -9), 3 * logits]), labels=labels)
    assert main(["study", str(tmp_path / "scores.npz"), "-o", str(tmp_path)]) == 0
    for text in (capsys.readouterr().err, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert text.count("off by one") == text.count("Add 1 to the labels") == 1
        assert "near chance" not in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bare.npz -o out", "needs labels"),
        ("missing.npz -o out", "does not exist"),
        ("scores.npz -o scores.npz", "give a folder"),
        ("scores.npz -o out --size 9", "there are 8 classes"),
        ("scores.npz -o out --error 5", "0.05 for 5 %"),
        ("scores.npz -o out --train-size 0", "positive whole number"),
        ("0-reliability.csv --logits -o .", "is also an input"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    logits, labels = calibrated(60)
    np.savez("scores.npz", logits=logits, labels=labels)
    np.savez("bare.npz", logits=logits)
    pd.DataFrame(logits).assign(label=labels).to_csv("0-reliability.csv")
    assert main(["study", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert len(list(tmp_path.iterdir())) == 3


@pytest.fixture(scope="module")
def real_study(data_dir, tmp_path_factory):
    @cache
    def study(name):
        flags = "--train-size 50000" * name.startswith("cifar")
        return study_of(data_dir / "scores" / f"{name}.npz", tmp_path_factory.mktemp(name), flags)

    return study


def verdicts_in_the_docs(heading):
    """A column of the page's table of verdicts."""
    lines = re.search(r"^\| figure \| the paper saw \| noise.*?\n\n", PAGE, re.MULTILINE | re.DOTALL)[0].strip()
    headings, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines.splitlines())
    return [row[headings.index(heading)].replace("–", "cannot tell") for row in rows]


@pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")
def test_the_verdicts_on_noise_in_the_docs_are_current(tmp_path):
    logits, labels = noise(10_000, 10)
    study = study_of_arrays(tmp_path, logits=logits, labels=labels)
    assert [claim.verdict for claim in study.claims] == verdicts_in_the_docs("noise")


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("20news", "20 Newsgroups"),
        ("agnews_gpt2", "AG News"),
        ("mmlu_llama", "MMLU"),
        ("cifar10", "CIFAR-10"),
        ("cifar100_repvgg", "CIFAR-100"),
        ("imagenet_resnet50", "ImageNet"),
        ("mnist", "MNIST"),
    ],
)
def test_every_shared_score_file(real_study, name, heading):
    study = real_study(name)
    assert [claim.verdict for claim in study.claims] == verdicts_in_the_docs(heading)
    assert (study.folder / "1-pointwise-votes.png").exists() == (name == "cifar10")
    bound = study.setup.error
    spread = np.sqrt(2 * bound * (1 - bound) / study.setup.measuring_rows)  # Both halves add theirs.
    for rule in ("average error", "APS", "RAPS"):
        assert only(study.comparison, rule=rule).error <= bound + 3 * spread


def test_the_table_in_the_docs_is_current(real_study, cifar100, tmp_path):
    table = {row.rule: row for row in real_study("cifar100_repvgg").comparison}
    # Under this rule, one label is within float32's rounding of its threshold, on a side that depends on the CPU.
    near_tie = "average error, per difficulty"
    in_float64 = study_of_arrays(tmp_path, logits=cifar100[0].double(), labels=cifar100[1])
    table[near_tie] = only(in_float64.comparison, rule=near_tie)
    shown = re.findall(r"^\| ([^|]+) \| (0\.\d{4} \|.*) \|$", PAGE, re.MULTILINE)
    assert shown
    for rule, cells in shown:
        row = table[rule]
        sizes = f"{row.mean_size:.2f} | {row.largest_size}"
        assert cells == f"{row.error:.4f} | {sizes} | {row.hardest_tenth_error:.3f} | {row.worst_level_error:.3f}"


def test_the_true_errors_in_the_docs_are_current(real_study):
    rows = real_study("cifar10").true_errors
    assert len(rows) == 3
    for row in rows:
        shares = f"{100 * row.share_above_bound:.1f} % | {100 * row.share_above_half:.1f} %"
        assert (
            f"| {row.rule} | {row.mean_size:.2f} | {row.mean:.3f} | {row.hardest_level_mean:.3f} | {shares} |" in PAGE
        )
