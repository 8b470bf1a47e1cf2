import json
import os
from dataclasses import replace

import numpy as np
import pytest
import torch

from setvalued_torch.images.batches import ImageBatches
from setvalued_torch.images.pipeline import logits_of_images, write_folder_logits
from tests.pictures import colour_folders, colour_network, picture, plain_logits, read_arrays, touch


@pytest.mark.parametrize("workers", [0, 1])
def test_the_file_holds_what_a_plain_loop_gives(folder, output, settings, workers):
    provenance = write_folder_logits(folder, output, replace(settings, workers=workers))
    arrays = read_arrays(output)
    paths = sorted(folder.glob("*/*.png"), key=lambda path: path.name)
    np.testing.assert_allclose(arrays["logits"], plain_logits(paths), atol=1e-4)
    assert [folder / file for file in arrays["files"]] == paths
    assert arrays["labels"].tolist() == [0, 1, 2, 0, 1, 2, 0, 1, 2, 0]
    assert arrays["class_names"].tolist() == ["blue", "green", "red"]
    assert json.loads(arrays["provenance"].item()) == provenance
    assert {"weights": "colours.pt", "precision": "float32", "images": 10, "top1": 1.0}.items() <= provenance.items()
    assert list(output.parent.iterdir()) == [output]


def test_a_limit_takes_the_first_files(folder, output, settings):
    write_folder_logits(folder, output, settings, limit=2)
    assert read_arrays(output)["files"].tolist() == ["blue/000.png", "green/001.png"]


def test_an_untidy_read_only_folder_loads_and_is_left_as_it_was(folder, output, settings):
    touch(folder, ".DS_Store", "Thumbs.db", "red/._002.png")
    picture("red").save(folder / "red/png.JPEG", "PNG")
    picture("green").convert("CMYK").save(folder / "green/cmyk.jpg")
    everything = [folder, *folder.rglob("*")]
    for path in everything:
        path.chmod(0o555)
    # Times are compared since permissions do not bind root.
    before = [path.stat().st_mtime_ns for path in everything]
    provenance = write_folder_logits(folder, output, settings)
    assert (provenance["images"], provenance["top1"]) == (12, 1.0)
    assert [path.stat().st_mtime_ns for path in everything] == before


def test_reduced_precision_is_used_and_recorded(folder, output, settings):
    write_folder_logits(folder, output, settings)
    exact = read_arrays(output)["logits"]
    provenance = write_folder_logits(folder, output, replace(settings, precision="bfloat16"))
    reduced = torch.from_numpy(read_arrays(output)["logits"])
    assert (provenance["precision"], provenance["top1"]) == ("bfloat16", 1.0)
    assert torch.equal(reduced, reduced.bfloat16().float())
    assert not np.array_equal(reduced, exact)


def test_labels_in_the_wrong_order_stop_the_run_early(tmp_path, output, settings, batch_sizes):
    folder = colour_folders(tmp_path / "images", 120)
    (tmp_path / "classes.txt").write_text("green\nred\nblue\n")
    settings = replace(settings, classes=tmp_path / "classes.txt")
    with pytest.raises(ValueError, match=r"top-1 is 0\.0% after 100 images.*another order"):
        write_folder_logits(folder, output, settings)
    assert (sum(batch_sizes), output.exists()) == (100, False)

    assert write_folder_logits(folder, output, settings, allow_low_accuracy=True)["top1"] == 0
    assert sum(batch_sizes) == 120


def test_a_network_that_gives_nan_is_stopped(folder, output, settings):
    torch.save(colour_network().state_dict() | {"fc.bias": torch.tensor([0, torch.nan, 0])}, settings.weights)
    with pytest.raises(ValueError, match=r"NaN or infinity for .*000\.png"):
        write_folder_logits(folder, output, settings)
    assert list(output.parent.iterdir()) == []


def test_a_worker_that_dies_is_explained(folder, output, settings, monkeypatch):
    if torch.multiprocessing.get_start_method() != "fork":
        pytest.skip("only a forked worker inherits the fault")
    monkeypatch.setattr(ImageBatches, "__getitem__", lambda *_: os._exit(1))
    with pytest.raises(OSError, match="fewer --workers"):
        write_folder_logits(folder, output, replace(settings, workers=1))


def test_loose_images_and_folders_keep_the_order_given(folder, settings):
    result = logits_of_images([folder / "red/005.png", folder / "green"], settings)
    expected = [folder / name for name in ("red/005.png", "green/001.png", "green/004.png", "green/007.png")]
    assert result.files == list(map(str, expected))
    np.testing.assert_allclose(result.logits, plain_logits(expected), atol=1e-4)


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(folder, settings):
    on_cpu, on_cuda = (logits_of_images([folder], replace(settings, device=device)) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(on_cuda.logits, on_cpu.logits, atol=1e-3)
