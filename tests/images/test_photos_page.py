"""The commands and the program of the guide to photos agree with each other, and with the run under torchrun."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

from setvalued_torch.cli.main import main
from tests.pictures import read_arrays
from tests.torchrun import torchrun

DOCS = Path(__file__).parents[2] / "docs"
PAGES = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("guide/my-photos.md", "photos.md"))
# A new example on these pages fails here until it has a test.
LOGITS, FIT, PREDICT, TORCHRUN = map(shlex.split, "".join(re.findall(r"```sh\n(.*?)```", PAGES, re.S)).splitlines())
MAKE_THE_FILES, PROGRAM = re.findall(r"```python\n(.*?)```", PAGES, re.S)


@pytest.mark.slow
def test_the_commands_python_and_torchrun_agree(capsys):
    with torch.random.fork_rng(devices=[]):
        exec(MAKE_THE_FILES, {})
    for command in (LOGITS, FIT, PREDICT):
        assert main(command[1:]) == 0
    lines = re.findall(r"^(new_photos/\S+): (.*)", capsys.readouterr().out, re.M)

    namespace = {}
    with torch.random.fork_rng(devices=[]):
        exec(PROGRAM, namespace)
    assert len(lines) == 5
    for photo, answer in lines:
        (labels,) = namespace["model"].predict(namespace["transform"](photo)[None]).labels()
        printed = re.findall(r"(\w+) \(([\d.e-]+)\)", answer)
        assert printed
        assert [(name, pytest.approx(float(chance), rel=0.01)) for name, chance in printed] == labels

    alone = read_arrays(Path("photos.npz").rename("alone.npz"))
    (summary,) = torchrun(*TORCHRUN[1:]).splitlines()
    assert summary.startswith("photos.npz: 472 images")
    assert alone["logits"].shape == (472, 3)
    np.testing.assert_allclose(read_arrays("photos.npz")["logits"], alone["logits"], atol=1e-3)
