import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from setvalued_torch.wrapper.fingerprint import fingerprint_of
from tests.study.made_up import calibrated

LOGITS, LABELS = calibrated()
NEW = torch.from_numpy(calibrated(seed=1)[0])


@pytest.fixture(autouse=True)
def _beside_score_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scores.npz", logits=LOGITS, labels=LABELS)
    np.savez("bare.npz", logits=LOGITS)


def beside_the_summary(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if not re.search(" classes.*; scores: |empty;", line)]


def fit(arguments):
    return main(["fit", "-o", "fitted.json", *arguments.split()])


def fitted():
    return sv.SetValuedClassifier.from_calibration(torch.nn.Identity(), "fitted.json")


@pytest.mark.parametrize(
    ("flags", "rule"),
    [
        ("top-k --k 3", sv.TopK(3)),
        ("penalized --cost 0.1", sv.Penalized(0.1)),
        ("pointwise-error --error 0.1 --offset 0.02", sv.PointwiseError(0.1, 0.02)),
        ("average-size --size 2.5 --min-size 1 --max-size 4", sv.AverageSize(2.5, min_size=1, max_size=4)),
        ("average-size --size 3 --max-pointwise-error 0.3", sv.AverageSize(3, max_pointwise_error=0.3)),
        ("average-error --error 0.05", sv.AverageError(0.05)),
        ("average-error --error 0.1 --guarantee pac --delta 0.2", sv.AverageError(0.1, guarantee="pac", delta=0.2)),
        ("average-error --error 0.1 --per-class", sv.AverageError(0.1, per_class=True)),
        ("f-beta --beta 2", sv.FBeta(2)),
        ("aps --error 0.1 --seed 3", sv.APS(0.1, seed=3)),
        ("aps --error 0.1 --deterministic --per-class", sv.APS(0.1, randomized=False, per_class=True)),
        ("raps --error 0.1", sv.RAPS(0.1)),
        ("raps --error 0.1 --penalty 0.1 --k-reg 0 --per-class", sv.RAPS(0.1, penalty=0.1, k_reg=0, per_class=True)),
    ],
)
def test_every_rule_is_the_librarys(flags, rule):
    assert fit(f"scores.npz --rule {flags}") == 0
    assert torch.equal(fitted()(NEW), rule.fit(LOGITS, LABELS)(NEW))


def test_the_help_lists_each_rules_flags(capsys):
    with pytest.raises(SystemExit):
        fit("--help")
    text = " ".join(capsys.readouterr().out.split())
    assert "pointwise-error --error [--offset] average-size --size [" in text
    assert "--delta X the chance that the bound fails; where there is --guarantee, only for pac (default: 0.05)" in text


@pytest.mark.slow
def test_the_help_does_not_wait_for_torch():
    code = "import sys; from setvalued_torch.cli.main import build_parser; build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "setvalued_torch.cli.fit" in loaded
    assert "torch" not in loaded


def test_the_temperature_is_fitted_as_the_wrapper_does(capsys):
    assert fit("scores.npz --rule average-error --error 0.1 --temperature fit --seed 4") == 0
    model = sv.SetValuedClassifier(torch.nn.Identity(), sv.AverageError(0.1), "fit")
    model.calibrate([(torch.from_numpy(LOGITS), torch.from_numpy(LABELS))], seed=4, progress=False)
    assert (fitted().temperature, fitted().rule.threshold) == (model.temperature, model.rule.threshold)
    assert f"threshold {model.rule.threshold:.6g}, temperature {model.temperature:.6g}" in capsys.readouterr().out


def test_a_size_needs_no_labels():
    assert fit("bare.npz --rule average-size --size 2 --temperature 1.5") == 0
    assert fitted()(torch.from_numpy(LOGITS)).sum() == 2 * len(LOGITS)


def test_the_known_threshold_of_real_scores(data_dir):
    with np.load(data_dir / "scores" / "cifar100_repvgg.npz") as arrays:
        np.savez("half.npz", logits=arrays["logits"][:5000], labels=arrays["labels"][:5000])
    assert fit("half.npz --rule average-error --error 0.1") == 0
    assert fitted().rule.threshold == pytest.approx(0.0313795, rel=1e-5)


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scores.npz --rule aps --error 0.001", "--error 0.001 with --guarantee marginal needs at least 999 rows"),
        ("scores.npz --rule pointwise-error --error 0.1 --offset 0.2", "--offset 0.2 reaches --error 0.1"),
        ("scores.npz --rule average-error --error 0.95", "For a coverage of 95 %, give --error 0.05."),
        ("chances.npy --logits --rule average-size --size 2", "give --probabilities"),
    ],
)
def test_a_warning_is_one_line_in_the_flags_terms(capsys, arguments, message):
    np.save("chances.npy", NEW.softmax(1).numpy())
    assert fit(arguments) == 0
    (line,) = beside_the_summary(capsys)
    assert line.startswith("setvalued: warning:")
    assert message in line


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scores.npz --rule average-error", "needs --error"),
        ("scores.npz --rule top-k --k 2 --per-class", "does not take --per-class; its flags are --k"),
        ("scores.npz --rule aps --error 5", "--error 5 is not allowed"),
        ("scores.npz --rule aps --error 0.1 --delta 0.1", "without --guarantee pac"),
        ("scores.npz --rule top-k --k 9", "error: --k 9 exceeds the 8 classes; lower it."),
        ("scores.npz --rule average-error --error 0.01 --max-size 1", "Raise --max-size or raise --error"),
        ("scores.npz --rule top-k --k 1 --temperature 0", "--temperature 0 is not allowed"),
        ("scores.npz --labels $max_size=3.txt --rule top-k --k 1", "$max_size=3.txt"),
        ("bare.npz --rule aps --error 0.1", "This rule needs labels"),
        ("bare.npz --rule top-k --k 1 --temperature fit", "--temperature fit needs labels"),
        ("scores.npz --labels missing.txt --rule top-k --k 1", "missing.txt"),
        ("scores.npz --rule top-k --k 1 -o scores.npz", "is also an input"),
        ("scores.npz --rule top-k --k 1 -o bare.npz", "would be lost"),
        ("scores.npz --rule top-k --k 1 -o .", "is a folder"),
    ],
)
def test_a_mistake_gets_one_line_and_keeps_the_old_file(capsys, arguments, message):
    Path("fitted.json").write_text("old")
    assert fit(arguments) == 1
    (line,) = beside_the_summary(capsys)
    assert message in line
    assert Path("fitted.json").read_text() == "old"
    assert len(list(Path().iterdir())) == 3


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("rule", ["average-error --error 0.1", "average-size --size 2"])
@pytest.mark.parametrize(("fault", "words"), [("shift", "off by one"), ("order", "the class names sorted")])
def test_labels_that_do_not_follow_the_columns_get_one_warning(capsys, rule, fault, words):
    names = [f"type{number}" for number in range(12)]
    truth = np.arange(330) % 11
    labels = truth + 1 if fault == "shift" else np.array([names.index(name) for name in sorted(names)])[truth]
    labels[::7] = -100
    np.savez("odd.npz", logits=5 * np.eye(12)[truth], labels=labels, class_names=names)
    assert fit(f"odd.npz --rule {rule}") == 0
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "The labels seem" in line]
    assert words in line


def test_the_file_has_the_rows_and_the_fingerprint_of_the_network():
    network, other = torch.nn.Linear(8, 8), torch.nn.Linear(8, 8)
    np.savez("known.npz", logits=LOGITS, labels=LABELS, provenance=json.dumps({"fingerprint": fingerprint_of(network)}))
    assert fit("known.npz --rule average-error --error 0.1") == 0
    assert json.loads(Path("fitted.json").read_text())["fitted"]["rows"] == len(LOGITS)
    sv.SetValuedClassifier.from_calibration(network, "fitted.json")
    with pytest.warns(sv.StaleFitWarning, match="other weights"):
        sv.SetValuedClassifier.from_calibration(other, "fitted.json")


def test_an_unknown_flag_points_at_the_commands_help(capsys):
    with pytest.raises(SystemExit):
        fit("scores.npz --rule aps --eror 0.1")
    assert "--eror 0.1 (see setvalued fit --help)" in capsys.readouterr().err


def outcome(rule):
    sets = rule.fit(LOGITS, LABELS)(LOGITS)
    result = sv.evaluate(sets, LABELS)
    return f"error {result.error:.3g}, mean size {result.mean_size:.2f}, {(~sets.any(1)).float().mean():.1%} empty"


@pytest.mark.parametrize(
    ("flags", "rule", "bounds"),
    [
        ("average-error --error", sv.AverageError, (0.1, 0.05, 0.2)),
        ("average-error --error", sv.AverageError, (0.5, 0.25)),
        ("average-size --size", sv.AverageSize, (2, 1, 4)),
        ("top-k --k", sv.TopK, (1, 2)),
        ("f-beta --beta", sv.FBeta, (2,)),
    ],
)
def test_it_prints_what_half_and_twice_the_bound_would_cost(capsys, flags, rule, bounds):
    assert fit(f"scores.npz --rule {flags} {bounds[0]}") == 0
    lines = [[part.strip() for part in line.split(":")] for line in capsys.readouterr().out.splitlines()[1:]]
    titles = ["on these rows", *(f"with {flags.split()[1]} {bound}" for bound in bounds[1:])]
    assert lines == [[title, outcome(rule(bound))] for title, bound in zip(titles, bounds, strict=True)]


def test_a_bound_that_cannot_be_met_and_rows_without_labels(capsys):
    assert fit("bare.npz --rule average-size --size 1.5 --min-size 1") == 0
    own, half, _ = capsys.readouterr().out.splitlines()[1:]
    assert own.split(":")[1].strip() == "mean size 1.50, 0.0% empty"
    assert half == "  with --size 0.75: out of reach on these rows"


@pytest.mark.parametrize(("flags", "is_named"), [("0.5", True), ("0.5 --min-size 1", False), ("0.02", False)])
def test_many_empty_sets_name_the_floor(capsys, flags, is_named):
    assert fit(f"scores.npz --rule average-error --error {flags}") == 0
    assert ("with --min-size 1" in capsys.readouterr().err) == is_named
