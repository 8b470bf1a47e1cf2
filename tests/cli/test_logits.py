import pytest

from setvalued_torch.cli.main import main
from tests.pictures import colour_folders, colour_settings, flags_of, read_arrays, save_picture, touch

pytestmark = pytest.mark.slow


@pytest.fixture
def logits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    colour_folders(tmp_path / "images", 6)
    flags = flags_of(colour_settings(tmp_path))
    return lambda arguments: main(["logits", "-o", "out.npz", *flags, *arguments.split()])


def test_a_flat_folder_and_a_table_give_a_file_and_one_line(logits, tmp_path, capsys):
    for name in ("red", "green", "blue"):
        save_picture(tmp_path / f"flat/{name}.jpg", name)
    (tmp_path / "labels.csv").write_text("file,label\nred,red\ngreen,blue\nblue,green\n")
    (tmp_path / "labels.txt").write_text("red.jpg 2\ngreen.jpg 1\nblue.jpg 1\n")
    assert logits("flat --labels labels.csv") == logits("flat --labels labels.txt --limit 2") == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines() == [
        "out.npz: 3 images, top-1 33.333%, top-5 100.000%",
        "out.npz: 2 images, top-1 50.000%, top-5 100.000%",
    ]
    assert "images/s" in printed.err
    assert read_arrays("out.npz")["labels"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nowhere", "no folder nowhere"),
        ("images --labels none.csv", "no label file none.csv"),
        ("images --classes none.txt", "none.txt"),
        ("images --limit 0", "at least 1 image"),
        ("images --batch-size 0", "at least 1"),
        ("images --workers -1", "0 or more"),
        ("images --device gpu", "not a device"),
        ("images --model resnet18", "colours.pt does not fit resnet18"),
        ("images -o out.csv", "ends in .npz"),
        ("images -o colours.pt/out.npz", "colours.pt"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(logits, tmp_path, capsys, arguments, cause):
    before = sorted(tmp_path.rglob("*"))
    assert logits(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert sorted(tmp_path.rglob("*")) == before


def test_a_file_that_is_no_image_is_named(logits, tmp_path, capsys):
    touch(tmp_path, "images/red/empty.jpg")
    assert logits("images") == 1
    assert "empty.jpg cannot be decoded (not a known image format)" in capsys.readouterr().err
