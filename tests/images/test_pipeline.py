import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import get_worker_info

from setvalued_torch.images.pipeline import find_images
from setvalued_torch.wrapper.fingerprint import fingerprint_of
from tests.images.command import CommandError, write_logits
from tests.pictures import (
    colour_folders,
    colour_network,
    logits_of,
    picture,
    plain_logits,
    read_arrays,
    save_on_its_side,
    save_picture,
    touch,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("workers", [0, 1])
def test_the_file_holds_what_a_plain_loop_gives(folder, output, weights, capsys, workers):
    provenance = write_logits(folder, output, weights, workers=workers)
    arrays = read_arrays(output)
    paths = sorted(folder.glob("*/*.png"), key=lambda path: path.name)
    np.testing.assert_allclose(arrays["logits"], plain_logits(paths), atol=1e-4)
    assert [folder / file for file in arrays["files"]] == paths
    assert arrays["labels"].tolist() == [0, 1, 2, 0, 1, 2, 0, 1, 2, 0]
    assert arrays["class_names"].tolist() == ["blue", "green", "red"]
    assert {"weights": "colours.pt", "precision": "float32", "images": 10, "top1": 1.0}.items() <= provenance.items()
    assert capsys.readouterr().out == f"{output}: 10 images, top-1 100.000%, top-5 100.000%\n"
    assert provenance["fingerprint"] == fingerprint_of(colour_network())
    assert list(output.parent.iterdir()) == [output]


def test_a_limit_takes_the_first_files(folder, output, weights):
    write_logits(folder, output, weights, limit=2)
    assert read_arrays(output)["files"].tolist() == ["blue/000.png", "green/001.png"]


def test_an_untidy_read_only_folder_loads_and_is_left_as_it_was(folder, output, weights):
    touch(folder, ".DS_Store", "Thumbs.db", "red/._002.png")
    picture("red").save(folder / "red/png.JPEG", "PNG")
    picture("green").convert("CMYK").save(folder / "green/cmyk.jpg")
    everything = [folder, *folder.rglob("*")]
    for path in everything:
        path.chmod(0o555)
    # Times are compared since permissions do not bind root.
    before = [path.stat().st_mtime_ns for path in everything]
    provenance = write_logits(folder, output, weights)
    assert (provenance["images"], provenance["top1"]) == (12, 1.0)
    assert [path.stat().st_mtime_ns for path in everything] == before


def test_reduced_precision_is_used_and_recorded(folder, output, weights):
    write_logits(folder, output, weights)
    exact = read_arrays(output)["logits"]
    provenance = write_logits(folder, output, weights, precision="bfloat16")
    reduced = torch.from_numpy(read_arrays(output)["logits"])
    assert (provenance["precision"], provenance["top1"]) == ("bfloat16", 1.0)
    assert torch.equal(reduced, reduced.bfloat16().float())
    assert not np.array_equal(reduced, exact)


@pytest.mark.parametrize(
    ("classes", "cause"), [("green\nred\nblue", "off by one|sorted as text"), ("blue\nred\ngreen", "sorted as text")]
)
def test_labels_in_the_wrong_order_stop_the_run_early(tmp_path, output, weights, batch_sizes, classes, cause):
    folder = colour_folders(tmp_path / "images", 36)
    (tmp_path / "classes.txt").write_text(classes)
    with pytest.raises(CommandError, match=f"({cause}).*--classes"):
        write_logits(folder, output, weights, classes="classes.txt")
    assert sum(batch_sizes) < 36
    assert not output.exists()

    assert write_logits(folder, output, weights, classes="classes.txt", allow_low_accuracy=True)["top1"] < 0.4
    assert sum(batch_sizes) == 36


def test_a_network_at_chance_is_stopped(tmp_path, output, weights):
    always_blue = {"fc.weight": torch.zeros(3, 1024), "fc.bias": torch.tensor([1.0, 0, 0])}
    torch.save(colour_network().state_dict() | always_blue, weights)
    with pytest.raises(CommandError, match=r"top-1 is 34\.0% after 100 images.*another order"):
        write_logits(colour_folders(tmp_path / "images", 100), output, weights)
    assert not output.exists()


def spread_over(outputs, n_outputs, path):
    """Save the colour network with blue, green and red at these of more outputs."""
    state = colour_network().state_dict()
    weight, bias = torch.zeros(n_outputs, 1024), torch.full((n_outputs,), -9.0)
    weight[outputs], bias[outputs] = state["fc.weight"], state["fc.bias"]
    torch.save(state | {"fc.weight": weight, "fc.bias": bias}, path)


def renamed(folder, names):
    for colour, name in zip(("blue", "green", "red"), names, strict=True):
        (folder / colour).rename(folder / name)
    return folder


@pytest.mark.parametrize(
    ("trained", "present", "way"),
    [
        (sorted(map(str, range(12))), ["0", "5", "11"], "as text"),
        (["type0", "type2", "type10"], ["type0", "type2", "type10"], "naturally"),
        (["ant", "Bee", "cow"], ["ant", "Bee", "cow"], "naturally"),
    ],
)
def test_a_wrong_guess_at_the_order_stops_even_ten_images(folder, output, weights, capsys, trained, present, way):
    spread_over([trained.index(name) for name in present], len(trained), weights)
    with pytest.raises(CommandError, match=f"but 100% if .* sorted {way}.*--classes"):
        write_logits(renamed(folder, present), output, weights)
    assert "--classes settles it" in capsys.readouterr().err
    assert not output.exists()

    (classes := folder.with_name("classes.txt")).write_text("\n".join(trained))
    assert write_logits(folder, output, weights, classes=classes)["top1"] == 1
    assert read_arrays(output)["class_names"].tolist() == trained


def test_a_right_guess_at_the_order_goes_through(folder, output, weights):
    spread_over([0, 5, 11], 12, weights)
    assert write_logits(renamed(folder, ["0", "5", "11"]), output, weights)["top1"] == 1


@pytest.mark.parametrize(
    ("classes", "folders"),
    [
        ("n01443537\nn01498041\nn01440764", ["n01443537", "n01498041", "n01440764"]),
        ("n01443537 goldfish\nn01498041 stingray\nn01440764 tench", ["goldfish", "stingray", "tench"]),
        ("1\n6\n0", ["1", "6", "0"]),
        ("1\n6\n0", ["n01443537", "n01498041", "n01440764"]),
        ("n01443537\nn01498041\nn01440764", ["0", "1", "2"]),
    ],
)
def test_classes_restrict_a_network_to_some_outputs(folder, output, weights, classes, folders):
    spread_over([1, 6, 0], 1000, weights)
    (path := folder.with_name("classes.txt")).write_text(classes)
    provenance = write_logits(renamed(folder, folders), output, weights, classes=path)
    arrays = read_arrays(output)
    assert (provenance["top1"], provenance["kept_outputs"]) == (1, [1, 6, 0])
    np.testing.assert_allclose(arrays["logits"], plain_logits(folder / file for file in arrays["files"]), atol=1e-4)


@pytest.mark.parametrize(
    ("folders", "first"),
    [(["0", "1", "2"], "0"), (["n01440764", "n01443537", "n01484850"], "tench")],
)
def test_a_first_output_for_the_background_can_be_dropped(folder, output, weights, folders, first):
    spread_over([1, 2, 3], 1001, weights)
    (path := folder.with_name("classes.txt")).write_text("\n".join(map(str, range(1, 1001))))
    assert write_logits(renamed(folder, folders), output, weights, classes=path)["top1"] == 1
    assert read_arrays(output)["class_names"][0] == first


def test_a_network_that_gives_nan_is_stopped(folder, output, weights):
    torch.save(colour_network().state_dict() | {"fc.bias": torch.tensor([0, torch.nan, 0])}, weights)
    with pytest.raises(CommandError, match=r"NaN or infinity for .*000\.png"):
        write_logits(folder, output, weights)
    assert list(output.parent.iterdir()) == []


def test_a_worker_that_dies_is_explained(folder, output, weights, monkeypatch):
    if torch.multiprocessing.get_start_method() != "fork":
        pytest.skip("only a forked worker inherits the fault")
    open_image = Image.open
    monkeypatch.setattr(Image, "open", lambda file: os._exit(1) if get_worker_info() else open_image(file))
    with pytest.raises(CommandError, match="fewer --workers"):
        write_logits(folder, output, weights, workers=1)


def test_loose_images_and_folders_keep_the_order_given(folder, settings):
    paths = [folder / "red/005.png", folder / "green"]
    expected = [folder / name for name in ("red/005.png", "green/001.png", "green/004.png", "green/007.png")]
    assert find_images(paths) == list(map(str, expected))
    np.testing.assert_allclose(logits_of(paths, settings), plain_logits(expected), atol=1e-4)


def test_photos_are_turned_upright_unless_they_are_imagenets_or_the_flag_says_no(tmp_path, settings):
    names = ("IMG_0001.jpg", "ILSVRC2012_val_00000001.JPEG", "n01440764_10026.JPEG")
    paths = [save_on_its_side(picture(), tmp_path / name) for name in names]
    upright, stored = plain_logits([save_picture(tmp_path / "upright.png"), paths[0]])
    assert np.abs(upright - stored).max() > 1e-2
    for choice, expected in {None: [upright, stored, stored], True: [upright] * 3, False: [stored] * 3}.items():
        np.testing.assert_allclose(logits_of(paths, replace(settings, upright=choice)), expected, atol=1e-4)


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(folder, settings):
    on_cpu, on_cuda = (logits_of([folder], replace(settings, device=device)) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(on_cuda, on_cpu, atol=1e-3)
