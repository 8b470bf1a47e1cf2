import copy
import gc
import tempfile
import weakref

import pytest
import torch

import setvalued_torch as sv
from setvalued_torch.fitting import selection, spill
from tests.catalogue import RULES, draw, same_state, seeded
from tests.full_disk import files_limited_to

FITTABLES = RULES | {"temperature": sv.TemperatureScaling}
every_fittable = pytest.mark.parametrize("new", FITTABLES.values(), ids=FITTABLES)


@pytest.fixture
def spilled_files(monkeypatch, tmp_path):
    """Makes 2 kB the memory budget, and gives a function that counts the temporary files in use."""
    monkeypatch.setattr(spill, "MEMORY_BUDGET", 2000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    opened, real = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **how: opened.append(real(**how)) or opened[-1])
    yield lambda: sum(not file.closed for file in opened)
    assert not list(tmp_path.iterdir())


def stream(fittable, logits, labels, seed=0):
    for rows in torch.randperm(len(labels), generator=seeded(seed)).tensor_split([0, 1, 40, 40, 333]):
        fittable.update(logits[rows], labels[rows])
    return fittable


@every_fittable
@pytest.mark.parametrize("ties", [False, True])
def test_any_order_of_batches_equals_fit(new, ties, spilled_files):
    rows = draw(700, ties=ties)
    for seed in (0, 1):
        assert same_state(stream(new(), *rows, seed).finalize(), new().fit(*rows))
    assert spilled_files() == 0


@every_fittable
def test_reset_and_finalize_start_afresh(new):
    rows, others = draw(500), draw(500, seed=1, scale=4)
    fittable = stream(new(), *others).reset()
    assert same_state(stream(fittable, *rows).finalize(), new().fit(*rows))
    assert same_state(stream(fittable, *others).finalize(), new().fit(*others))
    with pytest.raises(ValueError, match="no rows to fit"):
        fittable.finalize()
    assert same_state(fittable, new().fit(*others))


@pytest.mark.parametrize("new", [RULES["average-size"], RULES["average-error"], sv.TemperatureScaling])
def test_updates_keep_neither_graph_nor_view(new):
    fittable, weight, kept = new(), torch.ones(10, requires_grad=True), []
    logits, labels = draw(600)
    for rows in torch.arange(600).view(200, 3):
        batch = logits[rows] * weight
        fittable.update(batch, labels[rows])
        kept.append(weakref.ref(batch))
        batch.detach().zero_()
    del batch
    assert not any(reference() is not None for reference in kept)
    assert same_state(fittable.finalize(), new().fit(logits, labels))


def test_average_error_keeps_one_number_for_each_row(spilled_files):
    rule = sv.AverageError(0.1).update(*draw(500, 1000))
    assert spilled_files() == 0
    rule.update(*draw(1, 1000))
    assert spilled_files() == 1


def test_the_temporary_file_goes_away_whatever_happens(spilled_files):
    rule = sv.AverageSize(1, min_size=2).update(*draw(500))
    assert spilled_files() == 1
    with pytest.raises(sv.InfeasibleError):
        rule.finalize()
    assert spilled_files() == 0
    rule.update(*draw(500)).reset()
    sv.FBeta().update(*draw(500))
    gc.collect()
    assert spilled_files() == 0

    def interrupted():
        yield draw(500)
        assert spilled_files() == 1
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sv.SetValuedClassifier(torch.nn.Identity(), sv.FBeta()).calibrate(interrupted(), progress=False)
    assert spilled_files() == 0


def test_a_disk_that_cannot_be_written_is_named(spilled_files, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(OSError, match="TMPDIR"):
        sv.FBeta().update(*draw(500))


def test_a_bad_batch_loses_nothing():
    logits, labels = draw(300)
    rule = sv.AverageError(0.1).update(logits[:100], labels[:100])
    for bad in (draw(5, 11), (logits, labels + 1)):
        with pytest.raises(ValueError, match="classes"):
            rule.update(*bad)
    copied = copy.deepcopy(rule)
    for each in (rule, copied):
        assert same_state(each.update(logits[100:], labels[100:]).finalize(), sv.AverageError(0.1).fit(logits, labels))


@pytest.mark.filterwarnings("ignore::setvalued_torch.GuaranteeWarning")  # ties keep the size below its bound
@pytest.mark.parametrize("gathered", [3, 120, 3000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("new", [RULES["average-size"], RULES["f-beta"]])
def test_selection_is_exact_when_the_candidates_outgrow_memory(new, ties, dtype, gathered, path, monkeypatch):
    logits = draw(3000, 4, ties=ties)[0].to(dtype)
    expected = new().fit(logits).threshold
    monkeypatch.setattr(selection, "MOST_HELD", 50)
    monkeypatch.setattr(selection, "MOST_GATHERED", gathered)
    assert new().fit(logits).threshold == expected


@pytest.mark.parametrize("new", [lambda: sv.AverageSize(30), lambda: sv.FBeta(3)])
@pytest.mark.parametrize("scales", [(0.1, 20), (20, 0.1), (3, 0.5)])
def test_a_misleading_first_block_changes_nothing(new, scales):
    logits = torch.cat([draw(rows, 1000, scale=scale)[0] for rows, scale in zip((600, 3000), scales, strict=True)])
    assert new().fit(logits).threshold == new().fit(logits.flip(0)).threshold


def test_batches_may_differ_in_precision_and_in_having_noise():
    logits, labels = draw(600)
    first, second = (logits[:300], labels[:300], torch.full((300,), 0.5)), (logits[300:].double(), labels[300:])
    forwards, backwards = sv.APS(0.1).update(*first).update(*second), sv.APS(0.1).update(*second).update(*first)
    assert forwards.finalize().threshold == backwards.finalize().threshold
    assert forwards(logits).gather(1, labels[:, None]).float().mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("room", [0, 1000, 30_000])
@pytest.mark.parametrize("new", [RULES["average-size"], RULES["aps"]], ids=["whole rows", "summaries"])
def test_a_batch_that_met_a_full_disk_can_be_sent_again(new, room, spilled_files):
    (logits, labels), rule = draw(4000), new()
    rule.update(logits[:40], labels[:40])
    with files_limited_to(room), pytest.raises(OSError, match="Free some space"):
        rule.update(logits[40:], labels[40:])
    assert same_state(rule.update(logits[40:], labels[40:]).finalize(), new().fit(logits, labels))


def test_rows_that_were_cut_short_are_not_made_up(spilled_files):
    rule = sv.AverageSize(2).update(draw(500)[0])
    rule._pending._spill._stores[-1].truncate(100)
    with pytest.raises(OSError, match="cut short"):
        rule.finalize()
