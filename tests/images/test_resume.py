import os
import signal
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from torchvision import models

from setvalued_torch.images.inference import Runner
from setvalued_torch.images.pipeline import write_folder_logits
from tests.pictures import colour_folders, colour_network, flags_of, read_arrays, save_picture, seeded_model

# Runs the command line, and kills itself right after a given call of a function.
KILLED_RUN = """
import importlib, itertools, os, signal, sys, torch
from setvalued_torch.cli.main import main

module, name, last, threads, *arguments = sys.argv[1:]
torch.set_num_threads(int(threads))
module, calls = importlib.import_module(module), itertools.count(1)
function = getattr(module, name)

def fatal(*args, **kwargs):
    function(*args, **kwargs)
    if next(calls) == int(last):
        os.kill(os.getpid(), signal.SIGKILL)

setattr(module, name, fatal)
main(arguments)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize(
    ("moment", "left_to_do"),
    [("numpy save 2", [4, 2]), ("numpy.lib.format write_array_header_1_0 1", []), ("os replace 5", [])],
    ids=["storing a batch", "joining the batches", "before tidying up"],
)
def test_a_killed_run_goes_on_and_gives_the_same_file(folder, output, settings, batch_sizes, moment, left_to_do):
    arguments = [*moment.split(), str(torch.get_num_threads()), "logits", folder, "-o", output, *flags_of(settings)]
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, *arguments], capture_output=True, timeout=300)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert output.exists() == moment.startswith("os replace")

    write_folder_logits(folder, output, settings)
    assert batch_sizes == left_to_do
    assert list(output.parent.iterdir()) == [output]
    write_folder_logits(folder, output.with_name("unbroken.npz"), settings)
    assert output.read_bytes() == output.with_name("unbroken.npz").read_bytes()


def fail_at_the_last_image(folder, output, settings):
    last = folder / "blue/009.png"
    whole = last.read_bytes()
    last.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(OSError, match=r"009\.png cannot be decoded \(.*truncated") as failure:
        write_folder_logits(folder, output, settings)
    assert "Traceback" not in str(failure.value)
    assert not output.exists()
    last.write_bytes(whole)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_truncated_image_is_named_and_the_work_is_kept(folder, output, settings, batch_sizes, workers):
    fail_at_the_last_image(folder, output, replace(settings, workers=workers))
    assert write_folder_logits(folder, output, settings)["images"] == 10
    assert batch_sizes == [4, 4, 2]


def test_a_finished_file_is_not_made_again(folder, output, settings, batch_sizes):
    assert write_folder_logits(folder, output, settings) == write_folder_logits(folder, output, settings)
    assert batch_sizes == [4, 4, 2]


@pytest.mark.parametrize("earlier_run", [fail_at_the_last_image, write_folder_logits])
@pytest.mark.parametrize("changed", ["weights", "preprocessing", "precision", "image"])
@pytest.mark.slow
def test_work_on_anything_else_is_never_reused(folder, output, settings, monkeypatch, earlier_run, changed):
    earlier_run(folder, output, settings)
    if changed == "weights":
        torch.save(colour_network().state_dict() | {"fc.bias": torch.zeros(3)}, settings.weights)
    elif changed == "preprocessing":
        preset = models.ShuffleNet_V2_X0_5_Weights.IMAGENET1K_V1.transforms
        monkeypatch.setitem(preset.keywords, "resize_size", 232)
    elif changed == "precision":
        settings = replace(settings, precision="bfloat16")
    else:
        before = (folder / "blue/000.png").stat()
        os.utime(save_picture(folder / "blue/000.png", "blue", seed=99), ns=(before.st_atime_ns, before.st_mtime_ns))

    write_folder_logits(folder, output, settings)
    write_folder_logits(folder, output.with_name("fresh.npz"), settings)
    assert output.read_bytes() == output.with_name("fresh.npz").read_bytes()


def test_new_labels_replace_the_old(folder, output, settings):
    write_folder_logits(folder, output, settings)
    (folder / "blue/000.png").rename(folder / "red/000.png")
    assert write_folder_logits(folder, output, settings)["top1"] == 0.9


def test_a_damaged_batch_is_redone(folder, output, settings):
    fail_at_the_last_image(folder, output, settings)
    next(output.parent.glob("*.partial/*.npy")).write_bytes(b"")
    with pytest.raises(OSError, match="was damaged and has been removed; run again"):
        write_folder_logits(folder, output, settings)
    assert write_folder_logits(folder, output, settings)["top1"] == 1.0


@pytest.mark.slow
def test_logits_do_not_pile_up_in_memory(tmp_path, output, settings, monkeypatch):
    n_outputs = 5_000
    torch.save(seeded_model(settings.model, num_classes=n_outputs).state_dict(), settings.weights)
    # tracemalloc sees NumPy's memory, but not PyTorch's.
    monkeypatch.setattr(Runner, "_logits", lambda _, pixels, paths: np.zeros((len(paths), n_outputs), np.float32))
    folder = colour_folders(tmp_path / "images", 300)
    for number, colour in enumerate(sorted(folder.iterdir())):
        colour.rename(folder / str(number))

    def peak(limit):
        tracemalloc.start()
        try:
            write_folder_logits(folder, output, settings, limit=limit, allow_low_accuracy=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small, large = peak(8), peak(300)
    assert large - small < read_arrays(output)["logits"].nbytes / 10
