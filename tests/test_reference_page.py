"""docs/reference.md says what the docstrings say, these are complete, and their examples run."""

import dataclasses
import doctest
import inspect
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

from scripts.write_reference import PAGE, items_of, page, public_entries
from setvalued_torch.cli.main import main
from tests.pictures import colour_folders, save_picture, seeded_model

ENTRIES = public_entries()
WITH_METHODS = [each for entry in ENTRIES for each in (entry, *entry.methods)]


def names_under(title, entry):
    return sorted(name for names, _ in items_of(entry.sections.get(title, "")) for name in names)


def test_the_page_is_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == page(), "run: python scripts/write_reference.py"


@pytest.mark.parametrize("entry", WITH_METHODS, ids=lambda entry: entry.name)
def test_every_argument_is_described(entry):
    is_only_received = inspect.isclass(entry.value) and (
        issubclass(entry.value, Exception) or dataclasses.is_dataclass(entry.value)
    )
    if entry.name != "Rule" and not (is_only_received and entry.parameters is None):
        assert names_under("Args", entry) == sorted(set(inspect.signature(entry.value).parameters) - {"self"})


@pytest.mark.parametrize("entry", [each for each in ENTRIES if "Attributes" in each.sections], ids=lambda e: e.name)
def test_the_described_attributes_exist(entry):
    known = set(dir(entry.value))
    for cls in entry.value.__mro__:
        known |= {*inspect.get_annotations(cls), *getattr(cls, "__static_attributes__", ())}
    assert set(names_under("Attributes", entry)) <= known


def calibrate_on_photos():
    torch.save(seeded_model("squeezenet1_1", num_classes=3).state_dict(), "best.pt")
    colour_folders(Path("photos"), 3)
    save_picture(Path("photo.jpg"))
    assert main(["logits", "photos", "--model", "squeezenet1_1", "--weights", "best.pt", "-o", "photos.npz"]) == 0
    assert main(["fit", "photos.npz", "--rule", "top-k", "--k", "2", "-o", "photos.json"]) == 0


@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(each, id=each.name, marks=[pytest.mark.slow] * ("from_pretrained" in each.value.__doc__))
        for each in WITH_METHODS
        if each in ENTRIES or "Example" in each.sections
    ],
)
def test_the_example_runs(entry, tmp_path, monkeypatch):
    """It starts from an empty namespace, as it does for a reader who pastes it."""
    monkeypatch.chdir(tmp_path)
    text, report = entry.sections["Example"], []
    if "photos.json" in text:
        calibrate_on_photos()
    example = doctest.DocTestParser().get_doctest(text, {}, entry.name, None, 0)
    with torch.random.fork_rng(devices=[]):
        failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    pyplot.close("all")
    assert (failed, tried > 0) == (0, True), "".join(report)
