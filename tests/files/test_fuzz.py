"""Whatever a file holds, a reader gives checked scores or a ValueError. SETVALUED_FUZZ_CASES sets a longer run."""

import io
import json
import os
import warnings
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.files.label_files import read_labels_by_name
from setvalued_torch.inputs.arrays import NEW_CLASS
from tests.files.reading import CLASSES, IDS, SCORES, TRUTH, WORDS, npz, read_scores, saved, table

CASES = int(os.environ.get("SETVALUED_FUZZ_CASES", 40))
ROWS = 12
LOGITS = SCORES["logits"][:ROWS]
FILES = [f"{number}.jpg" for number in IDS[:ROWS]]
TOKENS = [
    *["0", "1", "2", "-1", "-100", "0.5", "1,5", "1e999", "-inf", "nan", "007", "²", "٣", "1_0", "True"],
    *["Total", "mean", "label", "id", "fold", "group", "strata", "count", "name"],
    *["cat", "dog", "prob_cat", "prob_0", "logit", "confidence", "n01440764", "1000.jpg", "../a", "é"],
    *",;\t|\"'\n\r []{}():#\0\ufeff",
    *("", "9" * 30, "9" * 5000, "sep=;", "Unnamed: 0", "\\ud800"),
]
FLAGS = {
    "label_column": ["target", "2", "labels", "*", ""],
    "id_column": ["id", "1", "files"],
    "stratum_column": ["fold", "labels", "3"],
    "score_columns": ["prob_*", "4-", "1", "logits", "cat,dog", '"', "[", "2-1"],
    "fitted": [CLASSES, ["cat", "dog"], ["0", "1", "2"]],
    "numeric_labels": ["names", "columns", "list"],
}


def damaged_bytes(content, random):
    content = bytearray(content)
    for _ in range(random.randint(1, 3)):
        start = random.randrange(len(content) + 1)
        width = random.choice([0, 1, 1, 1, 4, 40, len(content)])
        new = random.choice([random.randbytes(min(width, 40)), b"\xff" * min(width, 8), random.choice(TOKENS).encode()])
        content[start : start + width] = new
    return bytes(content)


def damaged_table(frame, random):
    cells = frame.map(lambda cell: f'"{cell}"' if isinstance(cell, list) else str(cell))
    rows = [list(frame), *cells.to_numpy().tolist()][random.random() < 0.2 : random.choice([2, 3, *[99] * 6])]
    for _ in range(random.choice([0, 1, 1, 2, 3])):
        column, token = random.randrange(len(frame.columns)), random.choice(TOKENS)
        cells = random.choice([[], [token], [token], [token, "1"]])
        for row in random.choice([rows[:1], rows[1:], rows[-1:], rows, [random.choice(rows)]]):
            row[column : column + 1] = cells
    content = "\n".join(map(random.choice(",,,;\t ").join, rows)).encode()
    return damaged_bytes(content, random) if random.random() < 0.2 else content


def odd_value(random, depth=2):
    if not depth or random.random() < 0.2:
        return random.choice([random.choice(TOKENS), random.choice(CLASSES), random.randrange(3), 0.5, None, True])
    items = [odd_value(random, depth - 1) for _ in range(random.choice([0, 2, 3, 3]))]
    keys = random.choice(["012", CLASSES, ["id", "name", "names"], random.sample(TOKENS, 3)])
    return random.choice([items, dict(zip(keys, items, strict=False))])


def odd_arrays(random):
    arrays = {"logits": LOGITS, "labels": TRUTH[:ROWS], "class_names": np.array(CLASSES), "files": np.array(FILES)}
    others = ["probabilities", "votes", "strata", "groups", "class_counts", "provenance", "format_version", "arr_0"]
    for name in random.sample([*arrays, *others], random.randint(1, 2)):
        shape = random.choice(
            [(), (0,), (2,), (3,), (3, 1), (ROWS,), (ROWS,), (ROWS, 1), (ROWS, 3), (ROWS, 0), (1, 1, 3)]
        )
        values = np.resize(random.sample([0, 1, 1, 2, -1, 0.5, np.nan, np.inf, 1e300], 2), shape)
        with warnings.catch_warnings(action="ignore"):
            arrays[name] = values.astype(
                random.choice(["f2", "f8", ">f4", "i1", "u8", "?", "U9", "S3", "c8", "M8[s]", "V8"])
            )
    return arrays


def array_file(random):
    buffer = io.BytesIO()
    random.choice([np.savez, np.savez_compressed])(buffer, **odd_arrays(random))
    return "fuzz.npz", damaged_bytes(buffer.getvalue(), random) if random.random() < 0.2 else buffer.getvalue()


def torch_file(random):
    buffer, tensor = io.BytesIO(), torch.from_numpy(LOGITS)
    odd = random.choice([odd_value(random), tensor.to_sparse(), tensor.bfloat16(), tensor[:, 0], [tensor, tensor[1:]]])
    name = random.choice(["logits", "labels", "class_names", "files", "strata", "provenance", "format_version"])
    torch.save(random.choice([odd, {"logits": tensor} | {name: odd}]), buffer)
    return "fuzz.pt", damaged_bytes(buffer.getvalue(), random) if random.random() < 0.3 else buffer.getvalue()


def table_file(frame, random):
    if random.random() < 0.3:
        numbers = frame.select_dtypes("float")
        frame = frame.drop(columns=list(numbers)).assign(scores=numbers.to_numpy().tolist())
    if random.random() < 0.2:
        content = frame.to_json(orient="records", lines=random.random() < 0.7).encode()
        return random.choice(["fuzz.jsonl", "fuzz.json"]), damaged_bytes(content, random)
    if random.random() < 0.75:
        return random.choice(["fuzz.csv", "fuzz.txt"]), damaged_table(frame, random)
    name = random.choice(["fuzz.parquet", "fuzz.parquet", "fuzz.csv.gz", "fuzz.csv.zip", "fuzz.csv.bz2"])
    odd = random.choice([None, b"\xff", [0.5, 0.5], [], {"a": 1}, pd.Timestamp(0), True, 1])
    frame = frame.assign(**{random.choice([*frame, "other"]): [odd] * len(frame)})[: random.choice([0, 1, 99, 99])]
    content = saved(frame, name).read_bytes()
    return name, damaged_bytes(content, random) if random.random() < 0.5 else content


def side_file(frame, random):
    if (draw := random.random()) < 0.3:
        content = random.choice([json.dumps, repr])(odd_value(random)).encode()
        return random.choice(["fuzz.json", "fuzz.txt"]), damaged_bytes(content, random) if draw < 0.1 else content
    return array_file(random) if draw < 0.4 else table_file(frame[random.choice([[*frame], [*frame][1:]])], random)


def written(name, content):
    Path(name).write_bytes(content)
    return Path(name)


OUT_OF_FOLD = table(heading="prob_{name}", id=IDS, target=WORDS, fold=TRUTH)[:ROWS].round(4).iloc[:, [3, 4, 5, 0, 1, 2]]
TABLES = [OUT_OF_FOLD, OUT_OF_FOLD[["target", "prob_cat"]], table("logits", label=TRUTH)[:ROWS].round(2)]
LABELS = pd.DataFrame({"file": FILES, "label": WORDS[:ROWS]})
NAMES = pd.DataFrame({"id": range(3), "name": CLASSES})
COUNTS = pd.DataFrame({"name": CLASSES, "count": [500, 30, 2]})


def flags(random):
    return {name: random.choice(values) for name, values in FLAGS.items() if random.random() < 0.06}


def some_scores(random):
    extras = {"files": FILES, "class_names": CLASSES}
    logits = LOGITS if random.random() < 0.9 else LOGITS[:, 0]
    return npz(logits=logits, **{name: value for name, value in extras.items() if random.random() < 0.6})


READERS = {
    "tables": lambda r: read_scores(written(*table_file(r.choice(TABLES), r)), r.choice([*SCORES]), **flags(r)),
    "arrays": lambda r: read_scores(written(*r.choice([array_file, torch_file])(r)), "logits", **flags(r)),
    "labels": lambda r: read_scores(some_scores(r), None, written(*side_file(LABELS, r)), **flags(r)),
    "names": lambda r: read_scores(some_scores(r), None, None, written(*side_file(NAMES, r)), **flags(r)),
    "counts": lambda r: read_scores(some_scores(r), class_counts=written(*side_file(COUNTS, r))),
    "photos": lambda r: read_labels_by_name(written(*side_file(LABELS, r)), FILES),
}


def check(reader, seed):
    """Whether the file was read."""
    with warnings.catch_warnings(action="ignore", category=sv.InputWarning):
        try:
            read = READERS[reader](Random(seed))
        except ValueError as error:
            if not any(word in str(error) for word in ("fuzz.", "scores.npz", "--")):
                raise  # Our own errors name a file or a flag. NumPy's and Python's do not.
            return False
    if reader == "photos":
        assert len(read) == ROWS, seed
        return True
    n_rows, n_classes = read.scores.shape
    assert n_classes > 1, seed
    assert read.scores.amax(1).isfinite().all(), seed
    assert all(part is None or len(part) == n_rows for part in (read.labels, read.files, read.strata)), seed
    assert all(part is None or len(part) == n_classes for part in (read.class_names, read.class_counts)), seed
    assert read.labels is None or set(read.labels.tolist()) <= {-100, NEW_CLASS, *range(n_classes)}, seed
    return True


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.slow
def test_a_reader_reads_or_refuses(reader):
    assert {check(reader, seed) for seed in range(CASES)} == {True, False}


def test_a_parquet_footer_that_contradicts_itself_does_not_abort_the_process():
    content = saved(pd.DataFrame({"label": ["a", "b"]}), "fuzz.parquet").read_bytes()
    optional, required = b"\x25\x02\x18\x05label", b"\x25\x00\x18\x05label"
    assert optional in content
    with pytest.raises(ValueError, match="damaged"):
        read_scores(written("fuzz.parquet", content.replace(optional, required)), "logits")
