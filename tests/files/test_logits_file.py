from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from setvalued_torch.files.logits_file import DatasetRows, read_provenance, write_logits_file
from tests.files.reading import read_scores
from tests.pictures import read_arrays

FROZEN = Path(__file__).parents[1] / "frozen" / "logits_v1.npz"
LOGITS = np.array([[2, 0, -1], [0, 1, 0.5], [0, 3, 1], [-2, 0, 4]], dtype=np.float32)
ROWS = DatasetRows(
    ["a/1.jpg", "b/2.jpg", "b/3.jpg", "c/é.jpg"], [0, 2, 1, 2], ["crane", "crane", "héron"], [0, 1, 1, 2]
)
GIVEN = {"model": "sample", "train_size": 100}
PROVENANCE = GIVEN | {"images": 4, "top1": 0.75, "top5": 1.0}


@pytest.mark.parametrize(("version", "counts"), [(1, None), (2, [70, 20, 10])])
def test_what_is_written_is_the_lowest_version_that_holds_it(tmp_path, version, counts):
    rows, sample = replace(ROWS, class_counts=counts), FROZEN.with_name(f"logits_v{version}.npz")
    assert write_logits_file(tmp_path / "new.npz", [LOGITS[:3], LOGITS[3:]], rows, GIVEN) == PROVENANCE
    assert read_provenance(sample) == PROVENANCE
    new, frozen = read_arrays(tmp_path / "new.npz"), read_arrays(sample)
    assert new.keys() == frozen.keys()
    for name in new:
        np.testing.assert_array_equal(new[name], frozen[name], strict=True)


def test_version_1_is_still_read():
    file = read_scores(FROZEN)
    assert (file.scores.tolist(), file.from_logits) == (LOGITS.tolist(), True)
    assert DatasetRows(file.files, file.labels.tolist(), file.class_names, file.groups.tolist()) == ROWS
    assert file.provenance == read_provenance(FROZEN) == PROVENANCE


def test_version_2_is_still_read():
    file = read_scores(FROZEN.with_name("logits_v2.npz"))
    assert (file.scores.tolist(), list(file.class_counts)) == (LOGITS.tolist(), [70, 20, 10])


def test_no_other_file_has_a_provenance(tmp_path):
    np.savez(tmp_path / "later.npz", **read_arrays(FROZEN) | {"format_version": 3})
    np.savez(tmp_path / "foreign.npz", logits=LOGITS)
    (tmp_path / "cut.npz").write_bytes(FROZEN.read_bytes()[:500])
    np.savez(tmp_path / "deep.npz", format_version=1, provenance="[" * 100_000)
    for name in ("later", "deep", "foreign", "cut", "missing"):
        assert read_provenance(tmp_path / f"{name}.npz") == {}


def test_accuracy_agrees_with_a_stable_sort_over_uneven_batches(tmp_path):
    generator = np.random.default_rng(0)
    logits, labels = generator.integers(0, 4, (200, 12)).astype(np.float32), generator.integers(0, 12, 200)
    rows = DatasetRows(["a.jpg"] * 200, labels.tolist(), ["class"] * 12)
    provenance = write_logits_file(tmp_path / "new.npz", [logits[:7], logits[7:]], rows, {})
    hits = np.argsort(-logits, axis=1, kind="stable") == labels[:, None]
    assert (provenance["top1"], provenance["top5"]) == (hits[:, 0].mean(), hits[:, :5].any(1).mean())


def test_too_few_rows_leave_no_file(tmp_path):
    with pytest.raises(ValueError, match="3 rows of logits for 4 files"):
        write_logits_file(tmp_path / "new.npz", [LOGITS[:3]], ROWS, GIVEN)
    assert list(tmp_path.iterdir()) == []
