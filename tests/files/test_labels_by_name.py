import pytest
import scipy.io

from setvalued_torch.files.label_files import read_labels_by_name

FILES = ["a.jpg", "b.JPEG", "c d.png"]


def read(tmp_path, text, files=FILES, encoding="utf-8"):
    (tmp_path / "labels.csv").write_bytes(text.encode(encoding))
    return read_labels_by_name(tmp_path / "labels.csv", files)


@pytest.mark.parametrize(
    "text",
    [
        "a.jpg,2\nb.JPEG,0\nc d.png,1\n",
        "file,label\r\nc d,1\r\n\r\nb,0\r\na,2\r\nabsent,7\r\n",
        "label;file\n2;a.jpg\n0;b.JPEG\n1;c d.png\n;\n",
        ",file,width,Label\n0,a.jpg,5,2\n1,b.JPEG,5,0\n2,c d.png,5,1\n",
        "C:\\data\\a.jpg\t2\n./b.JPEG\t0\n/data/c d.png\t1\n",
        'a.jpg 2\nb.JPEG  0\n"c d.png" 1\n',
        "id,path,label\n7,data/a.jpg,2\n8,data/b.JPEG,0\n9,data/c d.png,1\n",
        "/my data/a.jpg 2\n/my data/b.JPEG 0\n/my data/c d.png 1\n",
        "a.jpg 2\nb.JPEG 0\nc d.png 1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tables_are_matched_by_name_however_they_were_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding=encoding) == ["2", "0", "1"]


def test_kaggles_boxes_are_dropped(tmp_path):
    text = "ImageId,PredictionString\nb,n01443537 1 2 3 4 n01443537 5 6 7 8 \na,n01440764 1 2 3 4 \n"
    assert read(tmp_path, text, FILES[:2]) == ["n01440764", "n01443537"]


def test_labels_may_be_words(tmp_path):
    assert read(tmp_path, "a.jpg cat\nb.JPEG dog\nc d.png cat\n") == ["cat", "dog", "cat"]
    assert read(tmp_path, "a.jpg,sea lion\nb.JPEG,dog\n", FILES[:2]) == ["sea lion", "dog"]


@pytest.mark.parametrize("text", ["label,id\n1,0\n1,1\n0,2\n", "1,0\n1,1\n0,2\n"])
def test_images_named_by_numbers_are_not_mistaken_for_labels(tmp_path, text):
    assert read(tmp_path, text, ["0.png", "1.png", "2.png"]) == ["1", "1", "0"]


@pytest.mark.parametrize("text", ["id,label\n0,1\n1,0\n", "label,id\n1,0\n0,1\n"])
def test_a_heading_settles_which_column_has_the_labels(tmp_path, text):
    assert read(tmp_path, text, ["0.png", "1.png"]) == ["1", "0"]


def test_numbers_that_could_be_read_both_ways_are_refused(tmp_path):
    with pytest.raises(ValueError, match="head the column of labels 'label'"):
        read(tmp_path, "1,0\n2,1\n0,2\n", ["0.png", "1.png", "2.png"])


def test_accents_match_however_the_file_system_stores_them(tmp_path):
    assert read(tmp_path, "caf\u00e9.jpg,1\nb.jpg,0\n", ["cafe\u0301.jpg", "b.jpg"]) == ["1", "0"]


def test_equal_names_in_two_folders_need_their_paths(tmp_path):
    files = ["x/a.jpg", "y/a.jpg"]
    assert read(tmp_path, "y/a.jpg,1\nx/a.jpg,0\n", files) == ["0", "1"]
    with pytest.raises(ValueError, match=r"line 1: 'a.jpg' could be x/a.jpg or y/a.jpg"):
        read(tmp_path, "a.jpg,1\n", files)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "names none of the images"),
        ("a.jpg,1\nb.JPEG,\n", "no label for 2 of the 3 images, first of all b.JPEG"),
        ("a.jpg,1\nb.JPEG,0\na.jpg,2\n", "line 3, labels a.jpg as '2', but an earlier line says '1'"),
        ("a.jpg,1,5\nb.JPEG,0,5\n", "line 1, has 3 cell"),
        ("a.jpg\nb.JPEG\n", "has 1 cell"),
    ],
)
def test_a_faulty_table_is_explained(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


def test_a_damaged_devkit_never_reaches_scipys_parser(tmp_path, monkeypatch):
    scipy.io.savemat("meta.mat", {"synsets": list(range(500))}, do_compression=True)
    content = (tmp_path / "meta.mat").read_bytes()
    (tmp_path / "meta.mat").write_bytes(content[:-2] + bytes([content[-2] ^ 1]) + content[-1:])
    (tmp_path / "ILSVRC2012_validation_ground_truth.txt").write_text("1\n")
    monkeypatch.setattr(scipy.io, "loadmat", None)  # It can crash the interpreter.
    with pytest.raises(ValueError, match=r"not a whole ILSVRC2012 devkit .*incorrect data check"):
        read_labels_by_name(tmp_path, FILES)
