"""A command harms no file that its output leads to, and names the one that it could not write."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from setvalued_torch.cli.main import main
from tests.full_disk import files_limited_to
from tests.study.made_up import calibrated

FIT, PREDICT = "fit scores.npz --rule average-size --size 2", "predict fitted.json scores.npz --format csv"


@pytest.fixture(autouse=True)
def _beside_a_calibration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logits, labels = calibrated()
    np.savez("scores.npz", logits=logits, labels=labels)
    assert main(f"{FIT} -o fitted.json".split()) == 0


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_mode_and_a_link_stays_one(mode):
    Path("link.json").symlink_to("fitted.json")
    Path("fitted.json").chmod(mode)
    assert main(["fit", "scores.npz", "--rule", "top-k", "--k", "1", "-o", "link.json"]) == 0
    assert "TopK" in Path("fitted.json").read_text()
    assert Path("fitted.json").stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("command", [FIT, PREDICT])
@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("nodir/../scores.npz", "also an input"),
        ("loop", "loop of links"),
        ("loop/out.json", "loop of links"),
        ("scores.npz/out.json", "is a file, so it cannot hold"),
        ("nodir/..", "is a folder"),
        ("/dev/fd/{log}", "a device or a pipe"),
        ("stream", "a device or a pipe"),
    ],
)
def test_an_output_that_leads_elsewhere_is_refused(command, output, message, capsys):
    with Path("log.json").open("a") as log:
        print("earlier lines", file=log, flush=True)
        Path("loop").symlink_to("loop")
        Path("stream").symlink_to(f"/dev/fd/{log.fileno()}")
        before = contents()
        assert main([*command.split(), "-o", output.format(log=log.fileno())]) == 1
        assert contents() == before
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "named"),
    [
        (f"{FIT} -o fitted.json", "'fitted.json'"),
        (f"{PREDICT} -o sets.csv", "'sets.csv'"),
        pytest.param("study scores.npz -o study", "'study/", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_full_disk_names_the_file_and_loses_nothing(command, named, capsys):
    before = contents()
    with files_limited_to(100):
        assert main(command.split()) == 1
    assert f"(free some space, or write elsewhere): {named}" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.slow
@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_full_standard_output_is_named():
    with Path("/dev/full").open("w") as full:
        program = [Path(sys.executable).with_name("setvalued"), *f"{FIT} -o other.json".split()]
        result = subprocess.run(program, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    assert result.stderr.endswith("'standard output'\n")
