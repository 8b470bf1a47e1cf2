"""Whatever damage a file has, it is read, or refused in words that name it."""

import gzip
import io
import json
import random
import struct
import tarfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import savemat

from setvalued_torch import image_transform
from setvalued_torch.files.imagenet import read_devkit
from setvalued_torch.images.checkpoints import build_from_checkpoint, read_checkpoint
from setvalued_torch.images.settings import NetworkSettings
from setvalued_torch.reproduction.config import read_config
from setvalued_torch.reproduction.mnist import read_idx
from setvalued_torch.reproduction.plantclef import read_records
from tests.pictures import picture, save_on_its_side
from tests.plants import save_plant

pytestmark = pytest.mark.slow
FROZEN = Path(__file__).parents[1] / "frozen"
SPLINTERS = [
    *(b"\0", b"\xff\xff\xff\xff", b"\n", b"[", b"]]", b'"', b"'", b"=", b"-", b".", b"~nobody/", b"\\u0000", b"{}"),
    *(b"9" * 5000, b"nan", b"inf", b"1e999", b"true", b"1979-05-27", b"<", b"&a;", b"utf-7", "²".encode()),
]


def damaged(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 4])):
        start, source = chance.randrange(len(content) + 1), chance.randrange(len(content) + 1)
        filling = chance.choice([b"", chance.randbytes(1), chance.choice(SPLINTERS), content[source : source + 20]])
        content[start : start + chance.choice([0, len(filling), len(filling), 8, 200])] = filling
    return bytes(content)


def idx(folder, pack=bytes):
    return folder / "digits", pack(struct.pack(">4I", 0x0803, 2, 3, 3) + bytes(18)), lambda path: read_idx(path, 3)


def gzipped_idx(folder):
    return idx(folder, lambda content: gzip.compress(content, mtime=0))


def record(folder):
    path = save_plant(folder, 1, 1, "red")
    return path, path.read_bytes(), lambda _: read_records(folder)


def config(folder):
    content = (FROZEN / "config_v1.toml").read_bytes()
    return folder / "mine.toml", content, read_config


def config_with_preprocessing(folder):
    return folder / "mine.toml", (FROZEN / "config_v2.toml").read_bytes(), read_config


def devkit_numbers(folder):
    synsets = np.array([(1, "n01440764"), (2, "n01443537")], dtype=[("ILSVRC2012_ID", object), ("WNID", object)])
    savemat(folder / "meta.mat", {"synsets": synsets}, do_compression=True)
    return folder / "ILSVRC2012_validation_ground_truth.txt", b"1\n2\n2\n1\n", lambda _: read_devkit(folder)


def devkit_classes(folder):
    path, content, read = devkit_numbers(folder)
    path.write_bytes(content)
    return folder / "meta.mat", (folder / "meta.mat").read_bytes(), read


def devkit_archive(folder):
    devkit_classes(folder)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.add(folder, "ILSVRC2012_devkit_t12/data")
    return folder / "devkit.tar.gz", buffer.getvalue(), read_devkit


def phone_photo(folder):
    path = save_on_its_side(picture().resize((4, 3)), folder / "photo.png")
    return path, path.read_bytes(), image_transform(FROZEN / "photo_calibration_v1.json")


def deep_grey_photo(folder):
    path, _, read = phone_photo(folder)
    Image.new("F", (3, 2), 0.5).save(path, "TIFF")
    return path, path.read_bytes(), read


def checkpoint(folder):
    def build(n_outputs, _=None):
        return torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Linear(2, n_outputs))

    state = {name: torch.ones_like(tensor) for name, tensor in build(3).state_dict().items()}
    torch.save({"state_dict": state, "state_dict_ema": state, "args": Namespace(data=Path("a"))}, folder / "net.pt")
    content = (folder / "net.pt").read_bytes()
    return (
        folder / "net.pt",
        content,
        lambda path: build_from_checkpoint(read_checkpoint(path), build, NetworkSettings()),
    )


def recorded_preprocessing(folder):
    provenance = json.loads((FROZEN / "photo_calibration_v1.json").read_text())["metadata"]["provenance"]
    content = json.dumps({"metadata": {"provenance": {"preprocessing": provenance["preprocessing"]}}})
    return folder / "fitted.json", content.encode(), lambda path: assert_finite(image_transform(path)(picture()))


def assert_finite(pixels):
    assert pixels.isfinite().all()


SAMPLES = [
    *(idx, gzipped_idx, record, config, config_with_preprocessing, devkit_numbers, devkit_classes, devkit_archive),
    *(phone_photo, deep_grey_photo, checkpoint, recorded_preprocessing),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sample", SAMPLES)
def test_damage_gives_a_result_or_a_refusal(tmp_path, sample):
    try_damage(tmp_path, sample, rounds=100, seed=0)


def try_damage(tmp_path, sample, rounds, seed):
    path, content, read = sample(tmp_path)
    path.write_bytes(content)
    read(path)
    chance, refusals = random.Random(seed), []
    for _ in range(rounds):
        path.write_bytes(damaged(content, chance))
        try:
            read(path)
        except (ValueError, OSError) as error:
            refusals.append(str(error))
    assert refusals
    assert [refusal for refusal in refusals if str(tmp_path) not in refusal] == []
