"""A file past a limit gets one line, at once, under a cap on memory."""

import gzip
import io
import json
import re
import sys
import time
import zipfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from setvalued_torch.cli.main import main
from setvalued_torch.inputs import limits
from tests.forks import exit_code_of

PAGE = Path(__file__).parents[2] / "docs/limits.md"
DEEP = 100_000
FIT = "--logits --rule top-k --k 1 -o out.json"


def run(command):
    start = time.process_time()
    with redirect_stderr(io.StringIO()) as errors, redirect_stdout(io.StringIO()):
        status = main(command.split())
    return status, errors.getvalue(), time.process_time() - start


def run_under_a_cap(commands):
    import resource

    for command in commands:  # This imports what each command needs, which is not to count towards the cap.
        run(command.replace("bad", "missing"))
    used = 1024 * int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_DATA, (used + 300 * 10**6,) * 2)
    Path("results.json").write_text(json.dumps(list(map(run, commands))))


def write_bad_files():
    """Return the command for each."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (10**9, 1000)})
    Path("bad.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile("bad.npz", "w") as archive:
        archive.writestr("logits.npy", header.getvalue())
    torch.save(torch.zeros(1, 1).expand(10**6, 10**3), "bad.pt")
    with Path("bad_line.csv").open("w") as file:
        file.writelines(["0.5," * 250_000] * 200)
    Path("bad_wide.csv").write_text("1," * limits.COLUMNS)
    Path("bad_cell.csv").write_text('a,b\n"' + "1,2\n" * 50_000)
    Path("bad.csv.gz").write_bytes(gzip.compress(b"0.5,0.5\n" * 2**20) * 100)
    Path("bad.json").write_text("[" * DEEP + "]" * DEEP)
    Path("bad_names.txt").write_text("[" * DEEP + "'cat'" + "]" * DEEP)
    Path("bad.toml").write_text("a = " + "[" * DEEP + "]" * DEEP)
    Path("bad_key.toml").write_text("a." * DEEP + "a = 1")
    np.savez("good.npz", logits=np.eye(3) * 2)
    np.savez("bad_provenance.npz", logits=np.eye(3) * 2, provenance=Path("bad.json").read_text())
    for name in ("cat", "dog"):
        Path("bad_photos", name).mkdir(parents=True)
        Image.new("RGB", (60_000, 2)).save(f"bad_photos/{name}/thin.png")
    scores = ["bad.npy", "bad.npz", "bad.pt", "bad_line.csv", "bad_wide.csv", "bad_cell.csv", "bad.csv.gz"]
    beside = ["--labels bad_line.csv", "--labels bad.npz", "--class-names bad.json", "--class-names bad_names.txt"]
    return [
        *(f"fit {name} {FIT}" for name in [*scores, "bad_provenance.npz"]),
        *(f"fit good.npz {flag} {FIT}" for flag in beside),
        "predict bad.json good.npz",
        "reproduce bad.toml -o out",
        "reproduce bad_key.toml -o out",
        "logits bad_photos --model squeezenet1_1 --weights small.pt --workers 0 -o out.npz",
    ]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_a_file_past_a_limit_gets_one_line_at_once():
    from torchvision.models import squeezenet1_1

    torch.save(squeezenet1_1(num_classes=2).state_dict(), "small.pt")
    commands = write_bad_files()
    exit_code = exit_code_of(run_under_a_cap, commands)
    Path("bad_line.csv").unlink()
    assert exit_code == 0
    for command, (status, errors, seconds) in zip(commands, json.loads(Path("results.json").read_text()), strict=True):
        *notices, error = errors.splitlines()
        assert (status, "docs/limits.md" in error, seconds < 1) == (1, True, True), (command, errors, seconds)
        assert not notices or command.startswith("logits"), errors  # It says which preprocessing it assumed.


def test_the_page_has_every_limit():
    table = [line.split("|")[2] for line in PAGE.read_text("utf-8").splitlines() if line.startswith("|")]
    for name, value in vars(limits).items():
        if name.isupper() and isinstance(value, int):
            figure = limits.in_units(value) if name.endswith("BYTES") else f"{value:,}"
            assert any(f" {figure} " in cell.replace("B,", "B ") for cell in table), name
