"""The commands and the program of the guide to photos agree with each other, and with the run under torchrun."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

from setvalued_torch.cli.main import main
from tests.pictures import colour_folders, read_arrays, save_picture, seeded_model
from tests.torchrun import torchrun

DOCS = Path(__file__).parents[2] / "docs"
PAGES = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("guide/my-photos.md", "photos.md"))
# A new command on these pages fails here until it has a test.
LOGITS, FIT, PREDICT, TORCHRUN = map(shlex.split, "".join(re.findall(r"```sh\n(.*?)```", PAGES, re.S)).splitlines())


@pytest.mark.slow
def test_the_commands_python_and_torchrun_agree(capsys):
    torch.save(seeded_model("resnet18", num_classes=3).state_dict(), "best.pt")
    colour_folders(Path("photos"), 51)  # The guide's error of 0.02 needs 49.
    save_picture(Path("new_photos/0.png"))
    for command in (LOGITS, FIT, PREDICT):
        assert main(command[1:]) == 0
    printed = re.findall(r"(\w+) \(([\d.e-]+)\)", capsys.readouterr().out.splitlines()[-1])

    namespace = {}
    with torch.random.fork_rng(devices=[]):
        exec(re.findall(r"```python\n(.*?)```", PAGES, re.S)[-1], namespace)
    (labels,) = namespace["prediction"].labels(["blue", "green", "red"])
    assert printed
    assert [(name, pytest.approx(float(chance), rel=0.01)) for name, chance in printed] == labels

    alone = read_arrays(Path("photos.npz").rename("alone.npz"))
    (summary,) = torchrun(*TORCHRUN[1:]).splitlines()
    assert summary.startswith("photos.npz: 51 images")
    assert alone["logits"].shape == (51, 3)
    np.testing.assert_allclose(read_arrays("photos.npz")["logits"], alone["logits"], atol=1e-3)
