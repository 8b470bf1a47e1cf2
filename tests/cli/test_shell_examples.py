"""Run the shell examples of the pages on the everyday commands and on the study."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torchvision import models

import setvalued_torch as sv
from setvalued_torch.cli.main import main
from tests.study.made_up import calibrated
from tests.study.runs import unrendered

DOCS = Path(__file__).parents[2] / "docs"


def make_the_files_that_the_pages_name():
    logits, labels = calibrated(600, 3)
    np.savez("held_out.npz", logits=logits, labels=labels)
    np.savez("new.npz", logits=logits[:5])
    np.savez("this_month.npz", logits=logits[::2], labels=labels[::2])
    np.savez("sites.npz", logits=logits, labels=labels, strata=["lyon", "nice"] * 300)
    np.savez("tokens.npz", logits=logits, labels=labels, groups=np.arange(600) // 5)
    np.savetxt("counts.txt", [900, 90, 10], fmt="%d")
    sv.AverageError(0.1).fit(logits, labels).save_calibration("calibration.json")
    np.save("scores.npy", logits)
    pd.DataFrame(torch.from_numpy(logits).softmax(1).numpy()).to_csv("new.csv")
    pd.DataFrame({"label": np.array(["cat", "dog", "fox"])[labels]}).to_csv("labels.csv")
    Path("names.txt").write_text("cat\ndog\nfox\n")
    photos = [f"labelled_photos/{name}/{name}.jpg" for name in ("cat", "dog", "fox")]
    for number, photo in enumerate(map(Path, [*photos, "new_photos/a.jpg", "one_more.jpg"])):
        photo.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8), (50 * number, 0, 0)).save(photo)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        torch.save(models.resnet18(num_classes=3).state_dict(), "mine.pt")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["command-line.md", "study.md"])
@unrendered()
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_the_files_that_the_pages_name()
    commands = "".join(re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL))
    assert commands
    for program, *arguments in map(shlex.split, commands.splitlines()):
        assert (program, main(arguments)) == ("setvalued", 0), capsys.readouterr().err
        if "-o" in arguments:
            assert Path(arguments[arguments.index("-o") + 1]).exists()
