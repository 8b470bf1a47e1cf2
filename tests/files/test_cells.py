import pytest

import setvalued_torch as sv
from setvalued_torch.files.cells import count_index_columns, split_rows
from setvalued_torch.files.text_files import read_lines
from setvalued_torch.inputs.spelling import parse_number, parse_whole_number

TABLE = [["file", "label"], ["é.jpg", "3"], ["b.jpg", "0"], ["c.jpg", "1"]]
PLAIN = "file,label\né.jpg,3\nb.jpg,0\nc.jpg,1\n"


def cells(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = [row.trimmed().cells for row in split_rows(path)]
    return [row[count_index_columns(rows) :] for row in rows]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    assert cells(tmp_path, PLAIN.replace("\n", ending).encode(encoding)) == TABLE


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.replace(",", delimiter) for delimiter in (";", "\t", "|", " ", "   ", " , ")),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# " + PLAIN,
        "\n" + PLAIN.replace("\n", ",,\n,,,\n\n"),
        '"file","label"\n"é.jpg", "3"\n"b.jpg","0"\n"c.jpg","1"',
        ",file,label\n7,é.jpg,3\n2,b.jpg,0\n5,c.jpg,1\n",
        ",Unnamed: 0,file,label\n0,0,é.jpg,3\n1,1,b.jpg,0\n2,2,c.jpg,1\n",
        "0,file,label\n1,é.jpg,3\n2,b.jpg,0\n3,c.jpg,1\n",
    ],
)
def test_layouts_of_one_table(tmp_path, content):
    assert cells(tmp_path, content) == TABLE


def test_a_title_is_skipped_aloud(tmp_path):
    with pytest.warns(sv.InputWarning, match="line 1: skipped 'My labels'"):
        assert cells(tmp_path, "My labels,\n" + PLAIN) == TABLE


def test_an_index_of_names_stays(tmp_path):
    assert cells(tmp_path, ",label\na.jpg,1\n") == [["", "label"], ["a.jpg", "1"]]


def test_one_column_of_names_is_not_split(tmp_path):
    assert cells(tmp_path, "sea lion\nshark, white\nyak\n") == [["sea lion"], ["shark, white"], ["yak"]]


def test_decimal_commas_beside_semicolons(tmp_path):
    assert cells(tmp_path, "0,25;0,75\n0,5;0,5\n") == [["0,25", "0,75"], ["0,5", "0,5"]]


def test_lines_keep_the_editors_numbers(tmp_path):
    (tmp_path / "a.txt").write_text("\na\n \nb")
    assert list(read_lines(tmp_path / "a.txt")) == [(2, "a"), (4, "b")]


@pytest.mark.parametrize(
    ("content", "message"),
    [("a\nкошка".encode("cp1251"), "line 2, is not UTF-8"), (b"PK\x03\x04xl", "workbook"), (b"a\0\0b", "line 1")],
)
def test_what_is_not_text_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        cells(tmp_path, content)


def test_numbers():
    assert [parse_number(cell) for cell in ("0,5", "−1.5E-1", "1,234.5", "0_1", "")] == [
        0.5,
        -0.15,
        *[None] * 3,
    ]
    assert [parse_whole_number(cell) for cell in ("3,0", "3e+00", "3.5", "nan", "inf")] == [3, 3, *[None] * 3]
