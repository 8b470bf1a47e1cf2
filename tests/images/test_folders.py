import pytest

from setvalued_torch.images.folders import list_images
from tests.pictures import touch


def test_images_of_any_suffix_are_listed_and_clutter_is_not(tmp_path):
    touch(tmp_path, "a/1.jpg", "a/2.JPEG", "a/3.png", "a/.DS_Store", "a/._1.jpg", "a/Thumbs.db", "a/notes", "a/1.xml")
    touch(tmp_path, "__MACOSX/a/1.jpg", ".ipynb_checkpoints/1.png", "a/@eaDir/1.jpg")
    assert list_images(tmp_path) == ["a/1.jpg", "a/2.JPEG", "a/3.png"]


def test_the_order_is_by_file_name_whatever_the_folder(tmp_path):
    touch(tmp_path, "z/1.jpg", "a/2.jpg", "m/deep/0.jpg", "b/1.jpg")
    assert list_images(tmp_path) == ["m/deep/0.jpg", "b/1.jpg", "z/1.jpg", "a/2.jpg"]


def test_links_are_followed_but_not_in_a_circle(tmp_path):
    touch(tmp_path, "store/1.jpg", "images/cat/2.jpg")
    (tmp_path / "images/dog").symlink_to(tmp_path / "store")
    (tmp_path / "images/cat/up").symlink_to(tmp_path / "images")
    assert list_images(tmp_path / "images") == ["dog/1.jpg", "cat/2.jpg"]


@pytest.mark.parametrize(("name", "cause"), [("no", "no folder"), ("val.tar", "unpack"), (".", "holds no images")])
def test_a_path_without_images_is_explained(tmp_path, name, cause):
    with pytest.raises((OSError, ValueError), match=cause):
        list_images(touch(tmp_path, "val.tar") / name)
