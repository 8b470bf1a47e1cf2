"""Label sets for Hugging Face's `Trainer`. Only this module needs `transformers`."""

import copy
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer, TrainerCallback, TrainerState

from setvalued_torch.errors import GuaranteeWarning, InfeasibleError, warn
from setvalued_torch.evaluation.evaluation import evaluate
from setvalued_torch.fitting.ranks import has_peers
from setvalued_torch.inputs.class_names import in_class_order
from setvalued_torch.rules.rule import Rule
from setvalued_torch.wrapper.batches import Unpack
from setvalued_torch.wrapper.classifier import SetValuedClassifier
from setvalued_torch.wrapper.fingerprint import fingerprint_of
from setvalued_torch.wrapper.weights_check import known_fingerprint, note_origin

__all__ = ["CalibrationCallback"]

_FILE_NAME = "calibration.json"
_ERROR, _SIZE = "set_error", "set_size"


class CalibrationCallback(TrainerCallback):
    """A callback for Hugging Face's `Trainer`, which calibrates a rule at each evaluation and for each checkpoint.

    The logs gain `eval_set_error` and `eval_set_size`. Each checkpoint gains `calibration.json`, with the class names
    of the model's `id2label`.

    Args:
        trainer: The trainer that you add the callback to.
        rule: The rule to calibrate. The callback works on a copy.
        dataset: The rows to calibrate on. By default they are the trainer's `eval_dataset`.
        unpack: As for `SetValuedClassifier.calibrate`.
        options: Further keywords for `SetValuedClassifier`, such as `temperature="fit"`.

    Attributes:
        classifier: The `SetValuedClassifier`. When training ends, it is calibrated for the final weights.

    Example:
        >>> import transformers
        >>> import setvalued_torch as sv
        >>> from setvalued_torch.huggingface import CalibrationCallback
        >>> name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
        >>> tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        >>> network = transformers.AutoModelForSequenceClassification.from_pretrained(name)
        >>> held_out = [{**tokenizer("A joy."), "label": 1}, {**tokenizer("Dull."), "label": 0}]
        >>> arguments = transformers.TrainingArguments("run", use_cpu=True)
        >>> trainer = transformers.Trainer(network, arguments, eval_dataset=held_out, processing_class=tokenizer)
        >>> trainer.add_callback(CalibrationCallback(trainer, sv.AverageSize(1.5)))
        >>> trainer.evaluate()["eval_set_size"]
        1.5
    """

    def __init__(
        self, trainer: Trainer, rule: Rule, *, dataset: Any = None, unpack: Unpack | None = None, **options: Any
    ) -> None:
        if dataset is None and isinstance(trainer.eval_dataset, dict | None):
            raise ValueError("The trainer has no single eval_dataset to calibrate on; pass one as dataset=.")
        chosen_by = trainer.args.metric_for_best_model or ""
        if chosen_by.endswith((_ERROR, _SIZE)) and trainer.args.greater_is_better:
            raise ValueError(f"The best model would have the highest {chosen_by}; pass greater_is_better=False.")
        self._trainer, self._dataset, self._unpack = trainer, dataset, unpack
        rule, options["scaling"] = copy.deepcopy((rule, options.get("scaling")))  # A sweep gives each run the same.
        self.classifier = SetValuedClassifier(_model_of(trainer), rule, **options)
        if names := _class_names(trainer.model):
            self.classifier.metadata.setdefault("class_names", names)
        self._calibrated_step: int | None = None

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._calibrated_step = None
        handler = self._trainer.callback_handler  # This one goes first, so that early stopping finds its metrics.
        handler.callbacks = sorted(handler.callbacks, key=lambda callback: callback is not self)

    def on_evaluate(self, args: Any, state: TrainerState, *_: Any, **given: Any) -> None:
        metrics, loader = given["metrics"], given["eval_dataloader"]
        rows = self._collect(loader)
        is_own = getattr(loader, "dataset", None) is self._calibration_set()
        has_sets = self._calibrate(state, rows if is_own else None)
        measured = self._measure(*rows) if has_sets else dict.fromkeys((_ERROR, _SIZE), math.inf)
        prefix = next(name.removesuffix("_runtime") for name in metrics if name.endswith("_runtime"))
        found = {f"{prefix}_{name}": value for name, value in measured.items()}
        metrics |= found  # The trainer chooses its best model from this very dict.
        self._trainer.log(found)

    def on_save(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        if self._calibrate(state) and args.should_save:
            name = f"{'*/' * state.is_hyper_param_search}checkpoint-{state.global_step}"  # A search has run folders.
            checkpoint = max(Path(args.output_dir).glob(name), key=lambda folder: folder.stat().st_mtime)
            self.classifier.save_calibration(checkpoint / _FILE_NAME)

    def on_train_end(self, args: Any, state: TrainerState, *_: Any, **__: Any) -> None:
        self._calibrate(state)  # The trainer may just have loaded its best checkpoint.

    def _calibrate(self, state: TrainerState, rows: tuple[Any, ...] | None = None) -> bool:
        """Fit the classifier, unless it has a fit for these weights. Returns whether the rule can be met."""
        scaling, rule = self.classifier.scaling.fitted, self.classifier.rule.fitted
        weights = fingerprint_of(_model_of(self._trainer))
        is_same = weights is not None and weights == known_fingerprint(scaling.state, rule.state)
        if is_same and self._calibrated_step == state.global_step:
            return True
        rows = rows or self._collect(self._trainer.get_test_dataloader(self._calibration_set()))
        try:
            self._on_scores().calibrate([rows], progress=False)
        except InfeasibleError as error:  # Early on, max_size may be too few labels for the error.
            warn(f"Step {state.global_step} has no calibration. {error}", GuaranteeWarning)
            return False
        note_origin(scaling, weights, rule.state)
        self._calibrated_step = state.global_step
        return True

    def _measure(self, scores: Tensor, labels: Tensor | None, strata: Any = None) -> dict[str, float]:
        model = copy.deepcopy(self._on_scores())  # The original's random numbers stay for whoever opens its file.
        prediction, rule = model.predict(scores, strata=strata), model.rule
        if labels is None:
            return {_SIZE: int(prediction.sets.sum()) / len(scores)}
        result = evaluate(prediction, labels, dim=rule.dim, ignore_index=rule.ignore_index)
        return {_ERROR: result.error, _SIZE: result.mean_size}

    def _collect(self, loader: Iterable[Any]) -> tuple[Any, ...]:
        self.classifier.network = _model_of(self._trainer)  # With model_init, each run has a new one.
        with torch.random.fork_rng(devices=[]):  # A loader draws a seed, which would change the course of training.
            return self.classifier.collect(loader, sync=has_peers(), unpack=self._unpack, progress=False)

    def _calibration_set(self) -> Any:
        return self._trainer.eval_dataset if self._dataset is None else self._dataset

    def _on_scores(self) -> SetValuedClassifier:
        """Shares the classifier's fit, and takes collected scores in place of inputs."""
        model = SetValuedClassifier(nn.Identity(), self.classifier.rule)
        model.scaling = self.classifier.scaling
        return model


def _model_of(trainer: Trainer) -> nn.Module:
    assert trainer.model is not None
    return trainer.model


def _class_names(model: Any) -> list[str] | None:
    """None for the placeholders that a configuration has by default."""
    by_number = getattr(getattr(model, "config", None), "id2label", None) or {}
    names = list(in_class_order(by_number, len(by_number)))
    return None if names == [f"LABEL_{number}" for number in range(len(names))] else names
