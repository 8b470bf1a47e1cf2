"""The callback in the real `Trainer`: train, resume, load the best checkpoint, serve."""

import copy
import json
import math
from pathlib import Path

import pytest
import torch
import transformers

import setvalued_torch as sv
from setvalued_torch.huggingface import CalibrationCallback
from tests.catalogue import seeded
from tests.torchrun import torchrun

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::setvalued_torch.LabelWarning")]  # barely trained

NAMES = ["world", "sport", "business", "science"]


def texts(count, seed):
    """Two words in five tell the topic, and a network soon learns the others by heart."""
    generator = seeded(seed)
    labels = torch.randint(4, (count,), generator=generator)
    words = torch.randint(200, (count, 3), generator=generator)
    words = torch.where(torch.rand(count, 3, generator=generator) < 0.4, labels[:, None], words)
    return [{"input_ids": row + 1, "labels": label} for row, label in zip(words, labels, strict=True)]


TRAIN, HELD_OUT, FRESH = texts(256, 0), texts(203, 1), texts(150, 2)


def new_network():
    torch.manual_seed(0)
    sizes = {"vocab_size": 201, "dim": 16, "hidden_dim": 16, "n_layers": 1, "n_heads": 1}
    config = transformers.DistilBertConfig(**sizes, id2label=dict(enumerate(NAMES)))
    return transformers.DistilBertForSequenceClassification(config)


def new_trainer(folder, eval_dataset=HELD_OUT, callbacks=None, **changes):
    settings = {
        "eval_strategy": "epoch",
        "save_strategy": "epoch",
        "num_train_epochs": 5,
        "learning_rate": 0.02,
        "lr_scheduler_type": "constant",
        "per_device_train_batch_size": 32,
        "per_device_eval_batch_size": 32,
        "use_cpu": True,
        "disable_tqdm": True,
    }
    arguments = transformers.TrainingArguments(folder, **settings | changes)
    return transformers.Trainer(
        new_network(), arguments, train_dataset=TRAIN, eval_dataset=eval_dataset, callbacks=callbacks
    )


BEST = {"load_best_model_at_end": True, "metric_for_best_model": "set_size", "greater_is_better": False}


def with_callback(trainer, rule=None, **options):
    trainer.add_callback(callback := CalibrationCallback(trainer, rule or sv.AverageError(0.1), **options))
    return callback


def served(checkpoint):
    network = transformers.AutoModelForSequenceClassification.from_pretrained(checkpoint)
    return sv.SetValuedClassifier.from_calibration(network, Path(checkpoint, "calibration.json"))


def measured(model, rows):
    batch = transformers.default_data_collator(rows)
    result = sv.evaluate(model.predict(batch["input_ids"]), batch["labels"])
    return result.error, result.mean_size


def logged(trainer, prefix="eval"):
    entries = (entry for entry in trainer.state.log_history if f"{prefix}_set_size" in entry)
    return {entry["step"]: (entry[f"{prefix}_set_error"], entry[f"{prefix}_set_size"]) for entry in entries}


class BadLastEpoch(transformers.TrainerCallback):
    def on_epoch_end(self, args, state, control, model, **_):
        if state.global_step == state.max_steps:
            model.classifier.weight.data.add_(torch.randn(4, 16, generator=seeded(0)))


@pytest.mark.parametrize("temperature", [1.0, "fit"])
def test_each_checkpoint_serves_what_was_logged_for_it_and_the_best_is_kept(tmp_path, temperature):
    trainer = new_trainer(tmp_path, callbacks=[BadLastEpoch()], **BEST)
    callback = with_callback(trainer, temperature=temperature)
    trainer.train()
    log, best = logged(trainer), trainer.state.best_model_checkpoint
    assert {step: measured(served(tmp_path / f"checkpoint-{step}"), HELD_OUT) for step in log} == log
    assert measured(served(best), HELD_OUT)[1] == min(size for _, size in log.values()) < log[40][1]
    assert measured(callback.classifier, FRESH) == measured(served(best), FRESH)
    assert served(best).class_names == NAMES

    metrics = trainer.evaluate(FRESH, metric_key_prefix="test")
    assert (metrics["test_set_error"], metrics["test_set_size"]) == measured(served(best), FRESH)


def test_training_takes_the_same_course_with_the_callback_and_after_resuming(tmp_path):
    plain = new_trainer(tmp_path / "plain")
    plain.train()
    whole, resumed = new_trainer(tmp_path / "whole"), new_trainer(tmp_path / "resumed")
    for trainer, start in ((whole, None), (resumed, str(tmp_path / "whole/checkpoint-16"))):
        with_callback(trainer, sv.APS(0.1))
        trainer.train(resume_from_checkpoint=start)
        assert all(map(torch.equal, trainer.model.parameters(), plain.model.parameters()))
    assert logged(resumed) == logged(whole)
    assert measured(served(tmp_path / "resumed/checkpoint-40"), HELD_OUT) == logged(whole)[40]


def test_a_checkpoint_between_evaluations_has_a_calibration_of_its_own(tmp_path):
    trainer = new_trainer(tmp_path, save_strategy="steps", save_steps=11, num_train_epochs=2)
    with_callback(trainer)
    trainer.train()
    model = served(tmp_path / "checkpoint-11")
    refitted = sv.AverageError(0.1).fit(*model.collect(trainer.get_eval_dataloader(), progress=False))
    assert model.rule.threshold == refitted.threshold


def test_several_evaluation_sets_and_early_stopping(tmp_path):
    stopping = [transformers.EarlyStoppingCallback(1, early_stopping_threshold=10)]
    trainer = new_trainer(
        tmp_path, {"a": FRESH, "b": TRAIN}, stopping, **BEST | {"metric_for_best_model": "a_set_size"}
    )
    with pytest.raises(ValueError, match="pass one as dataset="):
        with_callback(trainer)
    with_callback(trainer, dataset=HELD_OUT)
    trainer.train()
    assert list(logged(trainer, "eval_a")) == [8, 16]
    assert measured(served(tmp_path / "checkpoint-16"), FRESH) == logged(trainer, "eval_a")[16]


def test_evaluating_other_rows_never_calibrates_on_them(tmp_path):
    class TrainingMetrics(transformers.TrainerCallback):
        def on_epoch_end(self, args, state, control, **_):
            kept = copy.deepcopy(control)
            trainer.evaluate(TRAIN)
            return kept

    trainer = new_trainer(tmp_path, callbacks=[TrainingMetrics()], eval_strategy="no", num_train_epochs=1)
    callback = with_callback(trainer)
    trainer.train()
    assert served(tmp_path / "checkpoint-8").rule.fitted.state.target.rows == len(HELD_OUT)

    callback.classifier.calibrate(trainer.get_test_dataloader(FRESH), progress=False)
    unlabelled = trainer.evaluate([{"input_ids": row["input_ids"]} for row in HELD_OUT])
    assert callback.classifier.rule.fitted.state.target.rows == len(FRESH)
    assert unlabelled["eval_set_size"] == measured(callback.classifier, HELD_OUT)[1]
    assert "eval_set_error" not in unlabelled


def test_runs_may_be_given_the_same_rule(tmp_path):
    rule, trainers = sv.AverageError(0.1), [new_trainer(tmp_path, num_train_epochs=count) for count in (1, 2)]
    first, _ = [with_callback(trainer, rule) for trainer in trainers]
    for trainer in trainers:
        trainer.train()
    assert measured(first.classifier, HELD_OUT) == logged(trainers[0])[8]


def test_a_bound_out_of_reach_does_not_end_the_run(tmp_path):
    trainer = new_trainer(tmp_path, num_train_epochs=1)
    with_callback(trainer, sv.AverageError(0.01, max_size=1))
    with pytest.warns(sv.GuaranteeWarning, match="Step 8 has no calibration"):
        trainer.train()
    assert logged(trainer) == {8: (math.inf, math.inf)}
    assert not (tmp_path / "checkpoint-8/calibration.json").exists()


def test_unpack_says_what_the_labels_are(tmp_path):
    trainer = new_trainer(tmp_path, num_train_epochs=1)
    callback = with_callback(
        trainer, unpack=lambda batch: (batch["input_ids"], batch["labels"].where(batch["labels"] > 0, -100))
    )
    trainer.train()
    assert callback.classifier.rule.fitted.state.target.rows == sum(row["labels"] > 0 for row in HELD_OUT)


def test_the_largest_sets_are_not_taken_for_the_best(tmp_path):
    with pytest.raises(ValueError, match="greater_is_better=False"):
        with_callback(new_trainer(tmp_path, metric_for_best_model="set_size"))


def test_two_processes_count_each_row_once(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    torchrun("--nproc-per-node=2", "-m", "tests.test_huggingface", str(tmp_path))
    model = served(tmp_path / "checkpoint-20")
    assert model.rule.fitted.state.target.rows == len(HELD_OUT)
    assert list(measured(model, HELD_OUT)) == json.loads((tmp_path / "log.json").read_text())["20"]


if __name__ == "__main__":
    import sys

    launched = new_trainer(sys.argv[1], ddp_backend="gloo")
    with_callback(launched)
    launched.train()
    if launched.is_world_process_zero():
        Path(sys.argv[1], "log.json").write_text(json.dumps(logged(launched)))
