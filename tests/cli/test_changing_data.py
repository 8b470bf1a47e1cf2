"""`watch`, `fit --like` and `--weight-column`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.study.made_up import calibrated

FROZEN = Path(__file__).parents[1] / "frozen"
(LOGITS, LABELS), (NEW, NEW_LABELS) = calibrated(1000), calibrated(2000, seed=1)
FIT = "fit old.npz --rule average-error --error 0.1"
WATCH = "watch fitted.json {} --state state.json --reference old.npz"


@pytest.fixture(autouse=True)
def _fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("old.npz", logits=LOGITS, labels=LABELS)
    assert main(f"{FIT} -o fitted.json".split()) == 0


@pytest.fixture
def watch(capsys):
    def run(flags="--json", name="new.npz", **arrays):
        np.savez(name, **arrays)
        capsys.readouterr()
        status, printed = main(f"{WATCH.format(name)} {flags}".split()), capsys.readouterr()
        return status, json.loads(printed.out) if "--json" in flags else printed.err + printed.out

    return run


def counted():
    state = sv.Monitor.load("state.json").state
    return state.changes.rows, state.misses.rows


def test_from_quiet_to_changed_to_broken(watch):
    assert watch(logits=NEW, labels=NEW_LABELS)[0] == 0
    status, text = watch("", "tuesday.npz", logits=NEW * 4)
    assert (status, "Label a random sample" in text) == (4, True)
    status, found = watch("--json --late-labels", "tuesday.npz", logits=NEW * 4, labels=NEW_LABELS)
    assert (status, found["status"], counted()) == (3, "broken", (4000, 4000))
    frozen = json.loads((FROZEN / "watch_v1.json").read_text())
    assert (found["format_version"], found.keys(), found["broken"].keys()) == (
        1,
        frozen.keys(),
        frozen["broken"].keys(),
    )


def test_rows_and_labels_count_once(watch):
    some = np.where(np.arange(2000) % 4 == 0, NEW_LABELS, -100)
    watch(logits=NEW)
    watch(logits=NEW, labels=some)
    assert "not counted again" in watch("", "copy.npz", logits=NEW, labels=some)[1]
    watch("--late-labels", logits=NEW[::4], labels=NEW_LABELS[::4])
    status, text = watch("", logits=NEW, labels=NEW_LABELS)
    assert (status, "only the newly labelled rows" in text, counted()) == (1, True, (2000, 500))


def test_a_log_that_grows_or_is_sorted_counts_once(watch):
    for rows in (np.arange(100), np.arange(300), np.arange(300)[::-1], np.arange(450)):
        watch(logits=np.asarray(NEW)[rows], labels=np.asarray(NEW_LABELS)[rows])
        assert counted() == (len(rows), len(rows))


def test_a_new_fit_needs_a_new_state(watch):
    watch(logits=NEW)
    assert main(f"{FIT} --guarantee pac -o fitted.json".split()) == 0
    status, text = watch("", logits=NEW[:50])
    assert (status, "another calibration" in text, counted()) == (1, True, (2000, 0))


@pytest.mark.slow
def test_a_killed_job_and_two_at_once_lose_nothing(watch):
    watch(logits=NEW[:100])
    for name, rows in (("a", slice(100, 300)), ("b", slice(300, 700))):
        np.savez(name, logits=NEW[rows])
    run = "from setvalued_torch.cli.main import main; raise SystemExit(main())"
    die = "import os, setvalued_torch.monitoring.state; os.replace = lambda *_: os._exit(9); "
    assert (
        subprocess.run([sys.executable, "-c", die + run, *WATCH.format("a.npz").split()], check=False).returncode == 9
    )
    assert counted() == (100, 0)
    jobs = [subprocess.Popen([sys.executable, "-c", run, *WATCH.format(name).split()]) for name in ("a.npz", "b.npz")]
    assert ([job.wait() for job in jobs], counted()) == ([0, 0], (700, 0))


def test_like_weights_the_classes_and_says_that_it_is_an_estimate(capsys):
    new = NEW[(NEW_LABELS == 2) | (np.arange(2000) % 5 == 0)]
    np.savez("new.npz", logits=new)
    assert main(f"{FIT} --like new.npz -o like.json".split()) == 0
    printed = capsys.readouterr().out
    assert "grew most: class 2" in printed
    assert "an estimate" in printed
    found = json.loads(Path("like.json").read_text())["arguments"]["class_weight"]
    assert found == pytest.approx(sv.estimate_shift(LOGITS, LABELS, new).class_weight.tolist())


@pytest.mark.parametrize("name", ["weighted.npz", "weighted.csv"])
def test_a_column_of_weights(name, capsys):
    weights = 1.0 + 2 * (np.asarray(LABELS) == 0)
    np.savez("weighted.npz", logits=LOGITS, labels=LABELS, w=weights)
    pd.DataFrame(np.asarray(LOGITS)).add_prefix("logit_").assign(label=LABELS, w=weights).to_csv(
        "weighted.csv", index=False
    )
    assert main(f"{FIT.replace('old.npz', name)} --logits --weight-column w -o w.json".split()) == 0
    rule = sv.AverageError(0.1).fit(LOGITS, LABELS, sample_weight=weights)
    assert json.loads(Path("w.json").read_text())["fitted"]["threshold"] == pytest.approx(rule.threshold, rel=1e-5)
    capsys.readouterr()
    assert main(f"evaluate w.json {name} --json".split()) == 0
    error = sv.evaluate(rule(LOGITS), LABELS, sample_weight=weights).error
    assert json.loads(capsys.readouterr().out)["error"] == pytest.approx(error, abs=0.003)
