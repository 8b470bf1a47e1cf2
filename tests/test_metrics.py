import copy
import math
import pickle
import re
import runpy
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

import setvalued_torch as sv
from setvalued_torch.metrics import AnsweredError, AnsweredShare, AverageKAccuracy, SetCoverage, SetError, SetSize
from tests.catalogue import draw
from tests.forks import become_one_of_two_ranks, forked

LOGITS, LABELS = draw(500)
SETS = sv.Penalized(0.1)(LOGITS)
BATCHES = torch.arange(500).tensor_split([3, 3, 130, 131])


def test_batches_count_by_their_rows_and_reset_forgets():
    coverage = SetCoverage()
    coverage.update([[False, True]] * 9, [0] * 9)
    coverage.reset()
    assert coverage([[True, False]] * 3, [0] * 3) == 1
    assert coverage([[True, False]], [1]) == 0
    assert coverage.compute() == 0.75


@pytest.mark.parametrize(("average", "expected"), [("micro", 0.95), ("worst", 0.0), ("macro", 0.5)])
def test_a_rare_class_and_an_absent_one(average, expected):
    assert SetCoverage(3, average)([[True, False, False]] * 100, [0] * 95 + [1] * 5) == pytest.approx(expected)


@pytest.mark.parametrize("call", ["update", "forward"])
def test_a_collection_equals_evaluate(call):
    result = sv.evaluate(SETS, LABELS)
    expected = {
        "error": (SetError(), result.error),
        "size": (SetSize(), result.mean_size),
        "class error": (SetError(10, "none"), result.class_error.tolist()),
        "class size": (SetSize(10, "none"), result.class_size.tolist()),
        "largest": (SetSize(10, "worst"), float(result.class_size.max())),
        "without 9": (SetError(ignore_index=9), sv.evaluate(SETS, LABELS, ignore_index=9).error),
    }
    assert 9 not in LABELS[BATCHES[0]]  # so that after one batch, only their arguments tell two metrics apart
    collection = MetricCollection({name: metric for name, (metric, _) in expected.items()})
    for _ in range(2):
        collection.reset()
        for rows in BATCHES:
            getattr(collection, call)(SETS[rows], LABELS[rows])
        for name, value in collection.compute().items():
            assert value.tolist() == pytest.approx(expected[name][1]), name


@pytest.mark.parametrize("call", ["update", "forward"])
def test_a_collection_reports_by_stratum(call):
    names = np.array(["de", "en", "fr"])[np.arange(500) // 200]
    result = sv.evaluate(SETS, LABELS, strata=names)
    by_stratum = partial(SetError, average="none", stratum_names=["de", "en", "fr"])
    expected = {
        "all rows": (SetError(), result.error),
        "error": (by_stratum(), result.stratum_error.tolist()),
        # The first batch is all "de", so after it only the names tell this one from the one above.
        "reordered": (by_stratum(stratum_names=["de", "fr", "en"]), result.stratum_error[[0, 2, 1]].tolist()),
        "worst": (by_stratum(average="worst"), float(result.stratum_error.max())),
        "size": (SetSize(average="macro", stratum_names=["de", "en", "fr", "it"]), float(result.stratum_size.mean())),
    }
    collection = MetricCollection({name: metric for name, (metric, _) in expected.items()})
    for rows in BATCHES:
        getattr(collection, call)(SETS[rows], LABELS[rows], strata=names[rows.numpy()])
    for name, value in collection.compute().items():
        assert value.tolist() == pytest.approx(expected[name][1]), name


def test_numbered_strata_one_for_each_example():
    by_text = SetCoverage(average="none", num_strata=3)(SETS.view(5, 100, 10), LABELS.view(5, 100), [2, 0, 0, 0, 0])
    first, rest = sv.evaluate(SETS[:100], LABELS[:100]), sv.evaluate(SETS[100:], LABELS[100:])
    assert by_text.tolist() == pytest.approx([rest.coverage, math.nan, first.coverage], nan_ok=True)


@pytest.mark.parametrize("kind", [SetCoverage, SetError, SetSize])
def test_a_pickle_names_no_internal_module(kind):
    metric = kind(stratum_names=["a", "b"])
    metric.update(SETS, LABELS, strata=["a", "b"] * 250)
    stored = pickle.dumps(metric)
    assert set(re.findall(rb"setvalued_torch[.\w]*", stored)) == {b"setvalued_torch.metrics"}
    assert pickle.loads(stored).compute() == metric.compute()


def average_k_accuracy(logits, labels, k):
    p = logits.softmax(-1)
    return float((p[range(len(p)), labels] >= p.flatten().topk(k * len(p)).values[-1]).float().mean())


@pytest.mark.parametrize("call", ["update", "forward"])
def test_average_k_accuracy_is_exact_over_an_epoch(call):
    collection = MetricCollection({"1": AverageKAccuracy(1), "3": AverageKAccuracy(3)})
    collection.update(*draw(50, seed=1))
    collection.reset()
    for rows in BATCHES:
        getattr(collection, call)(LOGITS[rows].requires_grad_(), LABELS[rows])
    for each in (collection, copy.deepcopy(collection)):
        assert each.compute() == pytest.approx({str(k): average_k_accuracy(LOGITS, LABELS, k) for k in (1, 3)})
    assert collection.state_dict() == {}


def test_a_call_gives_the_value_of_its_batch():
    metric = AverageKAccuracy(2)
    metric.update(LOGITS, LABELS)
    assert metric(LOGITS[:40], LABELS[:40]) == pytest.approx(average_k_accuracy(LOGITS[:40], LABELS[:40], 2))
    assert math.isnan(metric(LOGITS[:2], [-100, -100]))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SetError(average="macro"), "pass num_classes"),
        (lambda: SetError(3, "weighted"), "'micro', 'macro'"),
        (lambda: SetError(3).update(SETS, LABELS), "10 classes, not num_classes=3"),
        (lambda: SetError(3, num_strata=2), "by class or by stratum"),
        (lambda: SetError(stratum_names=["a", "a"]), "each stratum's name once"),
        (lambda: SetError(num_strata=3, stratum_names=["a"]), "1 stratum_names for num_strata=3"),
        (lambda: SetError(num_strata=2).update(SETS, LABELS), "pass strata="),
        (lambda: SetError(num_strata=2).update(SETS, LABELS, [2] * 500), "Stratum 2 is not a whole number from 0 to 1"),
        (lambda: SetError(num_strata=2).update(SETS, LABELS, ["a"] * 500), "'a' is not in stratum_names"),
        (lambda: SetError().update(LOGITS, LABELS), "bool mask"),
        (lambda: AverageKAccuracy(2).update(SETS, LABELS), "pass real logits"),
        (lambda: AverageKAccuracy(0), "k=0"),
        (lambda: AverageKAccuracy(3).update(torch.zeros(1, 2), [0]), "k=3 exceeds the 2 classes"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::lightning", "ignore:::torchmetrics")
@pytest.mark.filterwarnings("ignore:.*no better than chance")  # the sanity check meets an untrained network
def test_inside_a_lightning_trainer(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.rule = nn.Linear(10, 10), sv.AverageError(0.1)
            self.error, self.average_2 = SetError(), AverageKAccuracy(2)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.05)

        def training_step(self, batch):
            return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

        def validation_step(self, batch):
            logits, labels = self.network(batch[0]), batch[1]
            self.rule.update(logits, labels)
            self.error(sv.TopK(2)(logits), labels)
            self.average_2(logits, labels)
            self.log_dict({"error": self.error, "average_2": self.average_2})

        def on_validation_epoch_end(self):
            self.log("threshold", self.rule.finalize(sync=True).threshold)

    module, loader = Module(), DataLoader(TensorDataset(LOGITS, LABELS), 64)
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", logger=False, default_root_dir=tmp_path)
    trainer.fit(module, loader, loader)
    logits = torch.cat([module.network(batch).detach() for batch, _ in loader])
    expected = {
        "error": sv.evaluate(sv.TopK(2)(logits), LABELS).error,
        "average_2": average_k_accuracy(logits, LABELS, 2),
        "threshold": sv.AverageError(0.1).fit(logits, LABELS).threshold,
    }
    assert trainer.callback_metrics == pytest.approx(expected)
    restored = Module.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert restored.rule.threshold == expected["threshold"]


def run_the_training_example(log):
    script = Path(__file__).parents[1] / "scripts/train_with_sets.py"
    with log.open("a") as printed, redirect_stdout(printed), torch.random.fork_rng():  # It seeds the global generator.
        runpy.run_path(str(script), run_name="__main__")


def run_it_as_torchrun_would(log, rank, port):
    become_one_of_two_ranks(rank, port)
    run_the_training_example(log)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_training_example(ranks, tmp_path, free_port):
    log = tmp_path / "printed.txt"
    if ranks == 1:
        run_the_training_example(log)
    else:
        with (
            forked(run_it_as_torchrun_would, log, 0, free_port) as first,
            forked(run_it_as_torchrun_would, log, 1, free_port) as second,
        ):
            pass
        assert (first.exitcode, second.exitcode) == (0, 0)
    epochs = [dict(part.rsplit(" ", 1) for part in line.split("   ")) for line in log.read_text().splitlines()]
    assert [epoch["epoch"] for epoch in epochs] == list("12345678")
    assert float(epochs[-1]["error"]) < 0.09
    assert float(epochs[-1]["size"]) < min(1.3, float(epochs[0]["size"]))


def test_the_metrics_of_single_labels_share_no_counts_with_the_others():
    logits, labels = draw(600)
    sets = sv.Penalized(0.2)(logits)
    sets[:100] = sv.TopK(1)(logits[:100])  # On this first batch, all the metrics count alike.
    metrics = MetricCollection([SetError(), AnsweredShare(), SetSize(), AnsweredError()])
    for batch in torch.arange(600).split(100):
        metrics.update(sets[batch], labels[batch])
    result, found = sv.evaluate(sets, labels), {name: float(value) for name, value in metrics.compute().items()}
    expected = {"AnsweredShare": result.answered_share, "AnsweredError": result.answered_error}
    assert found == pytest.approx(expected | {"SetError": result.error, "SetSize": result.mean_size})

    sets, labels = [[True, False, False], [True, False, False], [True, True, False]], [0, 1, 2]
    assert AnsweredError(3, "none")(sets, labels).tolist() == pytest.approx([0, 1, math.nan], nan_ok=True)
    assert (AnsweredError(3, "macro")(sets, labels), AnsweredError(3, "worst")(sets, labels)) == (0.5, 1)
