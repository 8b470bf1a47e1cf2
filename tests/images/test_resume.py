import importlib
import itertools
import os
import signal
import tracemalloc

import numpy as np
import pytest
import torch
from torchvision import models

from setvalued_torch.cli.main import main
from tests.forks import exit_code_of
from tests.images.command import CommandError, logits_command, write_logits
from tests.pictures import MODEL, colour_folders, colour_network, read_arrays, save_picture, seeded_model


def run_until_killed(module_name, name, last_call, n_threads, command):
    """Run a command, and kill this process right after a given call of a function."""
    torch.set_num_threads(n_threads)
    module, calls = importlib.import_module(module_name), itertools.count(1)
    function = getattr(module, name)

    def fatal(*args, **kwargs):
        function(*args, **kwargs)
        if next(calls) == last_call:
            os.kill(os.getpid(), signal.SIGKILL)

    setattr(module, name, fatal)
    main(command)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize(
    ("moment", "left_to_do"),
    [
        (("numpy", "save", 2), [4, 2]),
        (("numpy.lib.format", "write_array_header_1_0", 1), []),
        (("os", "replace", 5), []),
    ],
    ids=["storing a batch", "joining the batches", "before tidying up"],
)
def test_a_killed_run_goes_on_and_gives_the_same_file(folder, output, weights, batch_sizes, moment, left_to_do):
    command = logits_command(folder, output, weights)
    assert exit_code_of(run_until_killed, *moment, torch.get_num_threads(), command) == -signal.SIGKILL
    assert output.exists() == ("replace" in moment)

    write_logits(folder, output, weights)
    assert batch_sizes == left_to_do
    assert list(output.parent.iterdir()) == [output]
    write_logits(folder, output.with_name("unbroken.npz"), weights)
    assert output.read_bytes() == output.with_name("unbroken.npz").read_bytes()


def fail_at_the_last_image(folder, output, weights, **flags):
    last = folder / "blue/009.png"
    whole = last.read_bytes()
    last.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(CommandError, match=r"009\.png cannot be decoded \(.*truncated") as failure:
        write_logits(folder, output, weights, **flags)
    assert "Traceback" not in str(failure.value)
    assert not output.exists()
    last.write_bytes(whole)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_truncated_image_is_named_and_the_work_is_kept(folder, output, weights, batch_sizes, workers):
    fail_at_the_last_image(folder, output, weights, workers=workers)
    assert write_logits(folder, output, weights)["images"] == 10
    assert batch_sizes == [4, 4, 2]


def test_a_finished_file_is_not_made_again(folder, output, weights, batch_sizes):
    assert write_logits(folder, output, weights) == write_logits(folder, output, weights)
    assert batch_sizes == [4, 4, 2]


@pytest.mark.parametrize("earlier_run", [fail_at_the_last_image, write_logits])
@pytest.mark.parametrize("changed", ["weights", "preprocessing", "precision", "image"])
@pytest.mark.slow
def test_work_on_anything_else_is_never_reused(folder, output, weights, monkeypatch, earlier_run, changed):
    earlier_run(folder, output, weights)
    flags = {}
    if changed == "weights":
        torch.save(colour_network().state_dict() | {"fc.bias": torch.zeros(3)}, weights)
    elif changed == "preprocessing":
        preset = models.ShuffleNet_V2_X0_5_Weights.IMAGENET1K_V1.transforms
        monkeypatch.setitem(preset.keywords, "resize_size", 232)
    elif changed == "precision":
        flags = {"precision": "bfloat16"}
    else:
        before = (folder / "blue/000.png").stat()
        os.utime(save_picture(folder / "blue/000.png", "blue", seed=99), ns=(before.st_atime_ns, before.st_mtime_ns))

    write_logits(folder, output, weights, **flags)
    write_logits(folder, output.with_name("fresh.npz"), weights, **flags)
    assert output.read_bytes() == output.with_name("fresh.npz").read_bytes()


def test_new_labels_replace_the_old(folder, output, weights):
    write_logits(folder, output, weights)
    (folder / "blue/000.png").rename(folder / "red/000.png")
    assert write_logits(folder, output, weights)["top1"] == 0.9


def test_a_damaged_batch_is_redone(folder, output, weights):
    fail_at_the_last_image(folder, output, weights)
    next(output.parent.glob("*.partial/*.npy")).write_bytes(b"")
    with pytest.raises(CommandError, match="was damaged and has been removed; run again"):
        write_logits(folder, output, weights)
    assert write_logits(folder, output, weights)["top1"] == 1.0


@pytest.mark.slow
def test_logits_do_not_pile_up_in_memory(tmp_path, output, weights, monkeypatch):
    n_outputs = 5_000
    torch.save(seeded_model(MODEL, num_classes=n_outputs).state_dict(), weights)

    def zeros(_, images):
        """Made by NumPy, since tracemalloc does not see PyTorch's memory."""
        return torch.from_numpy(np.zeros((len(images), n_outputs), np.float32))

    monkeypatch.setattr(models.ShuffleNetV2, "forward", zeros)
    folder = colour_folders(tmp_path / "images", 300)
    for number, colour in enumerate(sorted(folder.iterdir())):
        colour.rename(folder / str(number))

    def peak(limit):
        command = logits_command(folder, output, weights, limit=limit, image_size=32, allow_low_accuracy=True)
        tracemalloc.start()
        try:
            assert main(command) == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small, large = peak(8), peak(300)
    assert large - small < read_arrays(output)["logits"].nbytes / 10
