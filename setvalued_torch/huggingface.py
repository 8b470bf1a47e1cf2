"""Label sets for Hugging Face's `Trainer`. Only this module needs `transformers`."""

import copy
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import Trainer, TrainerCallback, TrainerState

from setvalued_torch.evaluation.evaluation import evaluate
from setvalued_torch.fitting.ranks import has_peers
from setvalued_torch.rules.rule import Rule
from setvalued_torch.wrapper.classifier import SetValuedClassifier
from setvalued_torch.wrapper.fingerprint import fingerprint_of
from setvalued_torch.wrapper.weights_check import note_origin

__all__ = ["CalibrationCallback"]

_FILE_NAME = "calibration.json"
_ERROR, _SIZE = "set_error", "set_size"


class CalibrationCallback(TrainerCallback):
    """Calibrates `rule` at each evaluation, logs how its sets do, and saves the calibration with each checkpoint.

    The logs gain `eval_set_error` and `eval_set_size`, and each checkpoint gains `calibration.json`. The rows to
    calibrate on are `dataset`, or else the trainer's `eval_dataset`. Other keywords, such as `temperature="fit"`, go
    to `classifier`, a `SetValuedClassifier` that is calibrated for the final weights when training ends.
    """

    def __init__(self, trainer: Trainer, rule: Rule, *, dataset: Any = None, **options: Any) -> None:
        if dataset is None and isinstance(trainer.eval_dataset, dict | None):
            raise ValueError("The trainer has no single eval_dataset to calibrate on; pass one as dataset=.")
        chosen_by = trainer.args.metric_for_best_model or ""
        if chosen_by.endswith((_ERROR, _SIZE)) and trainer.args.greater_is_better:
            raise ValueError(f"The best model would have the highest {chosen_by}; pass greater_is_better=False.")
        self._trainer, self._dataset = trainer, dataset
        self.classifier = SetValuedClassifier(_model_of(trainer), rule, **options)
        if names := _class_names(trainer.model):
            self.classifier.metadata.setdefault("class_names", names)
        self._is_training = False
        self._calibrated_step: int | None = None

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._is_training, self._calibrated_step = True, None
        handler = self._trainer.callback_handler  # This one goes first, so that early stopping finds its metrics.
        handler.callbacks = sorted(handler.callbacks, key=lambda callback: callback is not self)

    def on_evaluate(self, args: Any, state: TrainerState, *_: Any, **given: Any) -> None:
        metrics = given["metrics"]
        prefix = next(name.removesuffix("_runtime") for name in metrics if name.endswith("_runtime"))
        scores, labels, *strata = rows = self._collect(given["eval_dataloader"])
        is_own = self._is_training and self._dataset is None and prefix == "eval"
        on_scores = copy.deepcopy(self._calibrate(state, rows if is_own else None))  # A copy draws its own noise.
        rule = on_scores.rule
        prediction = on_scores.predict(scores, strata=strata[0] if strata else None)
        result = evaluate(prediction, labels, dim=rule.dim, ignore_index=rule.ignore_index)
        found = {f"{prefix}_{_ERROR}": result.error, f"{prefix}_{_SIZE}": result.mean_size}
        metrics |= found  # The trainer chooses its best model from this very dict.
        self._trainer.log(found)

    def on_save(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        if self._calibrated_step != state.global_step:
            self._calibrate(state)
        if args.should_save:
            name = f"{'*/' * state.is_hyper_param_search}checkpoint-{state.global_step}"  # A search has run folders.
            checkpoint = max(Path(args.output_dir).glob(name), key=lambda folder: folder.stat().st_mtime)
            self.classifier.save_calibration(checkpoint / _FILE_NAME)

    def on_train_end(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        self._is_training = False
        self._calibrate(state)  # The trainer may just have loaded its best checkpoint.

    def _collect(self, loader: Iterable[Any]) -> tuple[Any, ...]:
        self.classifier.network = _model_of(self._trainer)  # With model_init, each run has a new one.
        with torch.random.fork_rng(devices=[]):  # A loader draws a seed, which would change the course of training.
            return self.classifier.collect(loader, sync=has_peers(), progress=False)

    def _calibrate(self, state: TrainerState, rows: tuple[Any, ...] | None = None) -> SetValuedClassifier:
        """Fit the classifier to collected rows. The result shares that fit, and takes scores in place of inputs."""
        trainer, classifier = self._trainer, self.classifier
        dataset: Any = trainer.eval_dataset if self._dataset is None else self._dataset
        on_scores = SetValuedClassifier(nn.Identity(), classifier.rule)
        on_scores.scaling = classifier.scaling
        on_scores.calibrate([rows or self._collect(trainer.get_test_dataloader(dataset))], progress=False)
        note_origin(classifier.scaling.fitted, fingerprint_of(classifier.network), classifier.rule.fitted.state)
        self._calibrated_step = state.global_step
        return on_scores


def _model_of(trainer: Trainer) -> nn.Module:
    assert trainer.model is not None
    return trainer.model


def _class_names(model: Any) -> list[str] | None:
    """None for the placeholders that a configuration has by default."""
    by_number = getattr(getattr(model, "config", None), "id2label", None) or {}
    names = [by_number[number] for number in sorted(by_number, key=int)]
    return None if names == [f"LABEL_{number}" for number in range(len(names))] else names
