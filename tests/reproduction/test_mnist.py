import gzip
import hashlib
import shutil
import struct
from pathlib import Path
from unittest import mock
from urllib.request import urlretrieve

import numpy as np
import pytest
import torch
from torchvision import datasets

from setvalued_torch.reproduction import mnist_network
from setvalued_torch.reproduction.mnist import read_mnist, write_mnist_logits
from tests.pictures import read_arrays

LABELS = np.arange(40, dtype=np.uint8) % 10
IMAGES = np.random.default_rng(0).integers(0, 256, (40, 28, 28), dtype=np.uint8)


def idx(array):
    return struct.pack(f">{1 + array.ndim}I", 0x0800 + array.ndim, *array.shape) + array.tobytes()


def write_digits(folder, name="{}-{}-idx{}-ubyte", pack=bytes):
    folder.mkdir(parents=True, exist_ok=True)
    for split, part in (("train", slice(0, 30)), ("t10k", slice(30, 40))):
        for content, array in (("images", IMAGES), ("labels", LABELS)):
            (folder / name.format(split, content, array.ndim)).write_bytes(pack(idx(array[part])))
    return folder


def assert_reads(folder):
    train, test = read_mnist(folder)
    assert (train.labels.tolist(), test.labels.tolist()) == (LABELS[:30].tolist(), LABELS[30:].tolist())
    np.testing.assert_array_equal(torch.cat([train.images, test.images]), IMAGES)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no network")

    monkeypatch.setattr(datasets, "MNIST", fail)


@pytest.mark.parametrize(
    ("place", "name", "pack"),
    [
        (".", "{}-{}-idx{}-ubyte.gz", gzip.compress),
        (".", "{}-{}-idx{}-ubyte.gz", bytes),
        (".", "{}-{}.idx{}-ubyte", bytes),
        ("MNIST/raw", "{}-{}-idx{}-ubyte", bytes),
    ],
    ids=["gzipped", "unpacked by a browser", "kaggle", "torchvision"],
)
def test_the_files_read_as_people_have_them(tmp_path, place, name, pack):
    write_digits(tmp_path / place, name, pack)
    assert_reads(tmp_path)


def test_missing_files_are_downloaded(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "MNIST", lambda root, download: download and write_digits(root / "MNIST/raw"))
    assert_reads(tmp_path / "new")


@pytest.mark.parametrize("cut_short", ["train-labels-idx1-ubyte.gz", "t10k-labels-idx1-ubyte", None])
def test_an_interrupted_download_is_fetched_again(tmp_path, monkeypatch, cut_short):
    """With torchvision's own downloader, from a mirror on disk."""
    mirror = write_digits(tmp_path / "mirror", "{}-{}-idx{}-ubyte.gz", gzip.compress)
    archives = [(path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in mirror.iterdir()]
    monkeypatch.setattr(datasets, "MNIST", type("MNIST", (datasets.mnist.MNIST,), {"resources": archives}))
    monkeypatch.setattr(datasets.MNIST, "mirrors", [f"{mirror.as_uri()}/"])
    monkeypatch.setattr(datasets.utils, "_urlretrieve", urlretrieve)  # Its own takes only HTTP.
    raw = write_digits(tmp_path / "data/MNIST/raw")
    if cut_short is None or cut_short.endswith(".gz"):
        (raw / "train-labels-idx1-ubyte").unlink()
    if cut_short:
        (raw / cut_short).write_bytes((mirror / f"{cut_short.removesuffix('.gz')}.gz").read_bytes()[:15])
    assert_reads(tmp_path / "data")


def test_a_header_that_declares_terabytes_is_refused(tmp_path):
    (write_digits(tmp_path) / "t10k-images-idx3-ubyte").write_bytes(struct.pack(">4I", 0x0803, 2**31, 28, 28))
    with pytest.raises(ValueError, match=r"declares 1\.68 TB, past the limit"):
        read_mnist(tmp_path)


def test_a_failed_download_says_what_to_do(tmp_path):
    with pytest.raises(OSError, match=r"no network.*train-images-idx3-ubyte.*--data"):
        read_mnist(tmp_path)


def test_one_missing_file_is_named(tmp_path):
    (write_digits(tmp_path) / "t10k-labels-idx1-ubyte").unlink()
    with pytest.raises(FileNotFoundError, match="lacks t10k-labels-idx1-ubyte"):
        read_mnist(tmp_path)


@pytest.mark.parametrize(
    "content",
    [b"", b"<html>Not found</html>", idx(IMAGES[:10])[:-1], gzip.compress(idx(IMAGES[:10]))[:99], idx(IMAGES[:9])],
    ids=["empty", "a web page", "cut short", "gzip cut short", "too few"],
)
def test_a_damaged_file_is_named(tmp_path, content):
    (write_digits(tmp_path) / "t10k-images-idx3-ubyte").write_bytes(content)
    with pytest.raises(ValueError, match=r"t10k-images-idx3-ubyte.*fetch"):
        read_mnist(tmp_path)


def test_the_seed_alone_decides_the_logits(tmp_path):
    def logits(seed):
        write_mnist_logits(write_digits(tmp_path), tmp_path / "logits.npz", seed=seed, limit=7)
        return read_arrays(tmp_path / "logits.npz")["logits"]

    state = torch.get_rng_state()
    first = logits(0)
    assert torch.equal(torch.get_rng_state(), state)
    assert first.shape == (7, 10)
    assert read_arrays(tmp_path / "logits.npz")["class_counts"].tolist() == [3] * 10
    torch.rand(1)
    (tmp_path / "network.npz").unlink()
    assert np.array_equal(first, logits(0))
    assert not np.allclose(first, logits(1))


def test_the_network_is_trained_again_only_if_the_saved_one_will_not_do(tmp_path):
    def run():
        with mock.patch.object(mnist_network, "_train", wraps=mnist_network._train) as train:
            write_mnist_logits(tmp_path, tmp_path / "logits.npz", seed=0)
        return train.called, read_arrays(tmp_path / "logits.npz")["logits"].tolist()

    write_digits(tmp_path)
    _, logits = run()
    assert run() == (False, logits)
    saved = tmp_path / "network.npz"
    arrays = dict(read_arrays(saved))
    for changes in ({"0.weight": np.zeros(3)}, {"training": arrays["training"].astype(object)}):  # That is a pickle.
        np.savez(saved, **arrays | changes)
        assert run() == (True, logits)
    (tmp_path / "train-labels-idx1-ubyte").write_bytes(idx(LABELS[1:31]))
    assert run()[0]


def test_the_frozen_network_is_loaded(tmp_path):
    write_digits(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "frozen/mnist_network_v1.npz", tmp_path / "network.npz")
    write_mnist_logits(tmp_path, tmp_path / "logits.npz", seed=0)
    assert (read_arrays(tmp_path / "logits.npz")["logits"] == np.arange(10)).all()  # It is all zeros but the last bias.
