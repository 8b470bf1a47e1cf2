import base64
import io
from html.parser import HTMLParser
from pathlib import Path

import pytest
from PIL import Image

from setvalued_torch.cli.main import main
from setvalued_torch.cli.photo_page import write_page
from setvalued_torch.cli.predictions import PredictedSet, SetMember
from tests.pictures import MODEL, colour_folders, colour_settings, picture, save_on_its_side, save_picture

MARKUP = '<img src=x onerror="alert(1)">&amp;\'{photos}<script>'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.pictures = [], {}, []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "img":
            content = base64.b64decode(dict(attributes)["src"].removeprefix("data:image/jpeg;base64,"), validate=True)
            self.pictures.append(Image.open(io.BytesIO(content)))

    def handle_data(self, text):
        if text.strip():
            self.texts.setdefault(self.tags[-1], []).append(text)


def page_of(path, labels, origin="a rule", upright=None, left_out=None):
    write_page([PredictedSet(0, str(path), labels, left_out)], stream := io.StringIO(), origin=origin, upright=upright)
    return Page(stream.getvalue())


def test_names_stay_text(tmp_path):
    path = save_picture(tmp_path / f"{MARKUP}.png")
    page = page_of(path, [SetMember(0, MARKUP, 0.5), SetMember(7, None, 1e-5)], origin=MARKUP)
    assert (page.texts["bdi"], page.texts["span"]) == ([MARKUP, "7"], ["0.500", "< 0.001"])
    assert page.texts["figcaption"] == [str(path)]
    assert MARKUP in page.texts["p"][0]
    assert (page.tags.count("img"), page.tags.count("script")) == (1, 0)


def test_a_long_set_is_folded_and_an_empty_one_says_so(tmp_path):
    path = save_picture(tmp_path / "a.png")
    page = page_of(path, [SetMember(index, None, 0.05) for index in range(20)])
    assert (page.texts["bdi"], page.texts["summary"]) == (list(map(str, range(20))), ["14 more"])
    assert page_of(path, []).texts["p"][-1].startswith("Empty set")


def test_the_best_label_that_was_left_out_is_shown_as_text(tmp_path):
    page = page_of(save_picture(tmp_path / "a.png"), [], left_out=SetMember(3, MARKUP, 0.999))
    assert [page.texts[tag] for tag in ("div", "bdi", "span")] == [["Best label left out"], [MARKUP], ["0.999"]]


@pytest.mark.parametrize(("upright", "size"), [(None, (320, 240)), (False, (240, 320))])
def test_a_photo_is_small_and_stands_as_the_network_saw_it(tmp_path, upright, size):
    path = save_on_its_side(picture().resize((640, 480)), tmp_path / "a.png")
    assert page_of(path, [], upright=upright).pictures[0].size == size


@pytest.mark.slow
def test_predict_writes_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    colour_settings(tmp_path)
    colour_folders(Path("photos"), 3)
    for command in (
        f"logits photos --model {MODEL} --weights colours.pt --workers 0 -o photos.npz",
        "fit photos.npz --rule top-k --k 1 -o fitted.json",
        "predict fitted.json photos --workers 0 -o sets.html",
    ):
        assert main(command.split()) == 0
    page = Page(Path("sets.html").read_text(encoding="utf-8"))
    colours = [max(zip(photo.getpixel((9, 9)), ["red", "green", "blue"], strict=True))[1] for photo in page.pictures]
    assert page.texts["bdi"][::2] == colours == ["blue", "green", "red"]
