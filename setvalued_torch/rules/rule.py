"""What users do with any rule: call it, ask it for labels, and store its fit."""

import os
from collections.abc import Callable
from typing import Any, Self

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from setvalued_torch._public import public
from setvalued_torch.errors import GuaranteeWarning, InputWarning, NotFittedError, warn
from setvalued_torch.evaluation.verdict import Verdict
from setvalued_torch.fitting.fittable import Fittable
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arguments import number, whole
from setvalued_torch.inputs.arrays import (
    Array,
    as_tensor,
    checked_noise,
    class_count,
    per_row,
    refuse_unknown_strata,
    strata_by_row,
    warn_of_pixels,
)
from setvalued_torch.inputs.batch import Batch, InputLayout, RawBatch, refuse_negative_probabilities
from setvalued_torch.inputs.class_names import in_class_order
from setvalued_torch.kernels.arithmetic import probabilities_of, working_type
from setvalued_torch.kernels.blocks import is_being_captured, is_plain_cpu, is_traced
from setvalued_torch.kernels.noise import next_draw
from setvalued_torch.kernels.sets import label_sets
from setvalued_torch.rules import judging, tracking
from setvalued_torch.rules.answers import FLAT_EXAMPLES, ORDER_UNKNOWN, PADDING_UNKNOWN, Answers, answers_of, groups_of
from setvalued_torch.rules.prediction import Prediction
from setvalued_torch.rules.spec import Ready, RuleSpec

ENOUGH_TO_TELL = 16  # fewer logits may sum to 1 by chance, or in an example
_is_reordered = WeakIdKeyDictionary()  # for each mask of a table, whether that had another order than the fit


@public
class Rule(Fittable):
    """Turns scores into label sets. Every rule is an `nn.Module` with these methods."""

    spec: RuleSpec
    dim: int
    from_logits: bool
    ignore_index: int
    padded_ndim = 0
    """That of the masks with sets for padding in them, if a wrapper has given out any."""
    _has_looked = False
    """Whether a call has checked that its logits are not probabilities."""
    _has_reordered = False
    """Whether its last call was on a table with the columns in another order. A guess for masks made from others."""

    def __init__(self, spec: RuleSpec) -> None:
        counter = {} if spec.seed is None else {"draws": 0}  # a fit adds no buffer, or copies would not match
        super().__init__(spec, {"classes": 0} | counter, spec.keywords())
        self.metadata: dict[str, Any] = {}

    @property
    def threshold(self) -> Any:
        """θ as a float, or as a tensor with one for each group; None if the rule has none."""
        threshold = self.ready().recipe.threshold
        return threshold.clone() if isinstance(threshold, Tensor) else threshold

    @property
    def class_names(self) -> list[Any] | None:
        """The columns of the table that the rule was fitted on, or the names in its calibration file."""
        names = self.fitted.state.get("class_names")
        return names and list(names)

    def forward(self, logits: Array, noise: Array | None = None, strata: Array | int | None = None) -> Tensor:
        """A bool mask with the shape and device of `logits`. A row with NaN or +inf gets the full set.

        With `noise`, one number in [0, 1] for each row, the sets of APS and RAPS are repeatable. A rule with
        `per_stratum` needs `strata`: one for each row, one for each example of the first dimension, or one for all.
        """
        if isinstance(logits, Tensor):
            scores = logits
        elif frames.is_table(logits):
            return self.on_table(self.forward, logits, noise, strata)
        else:
            scores = as_tensor("scores", logits)
        if self._has_reordered:
            self._has_reordered = False
        (recipe, fitted_classes, _), spec, dim = self.ready(), self.spec, self.dim
        if (classes := class_count(scores, dim)) != fitted_classes:
            if fitted_classes:
                raise ValueError(
                    f"These scores have {classes} classes, but the rule was fitted on {fitted_classes}; "
                    "fit it again on this network, or check dim."
                )
            spec.check_classes(classes)
            if scores.ndim > 3 and not is_traced():
                warn_of_pixels(scores, dim)
        if not is_traced() and not (recipe.from_logits and self._has_looked) and is_plain_cpu(scores):
            self._look_at(scores)  # a device is never waited for
        if is_being_captured(scores):
            self.fitted.is_captured = True
        by_row = None if strata is None and not spec.strata else spec.strata_of(strata, scores)
        if noise is not None:
            return label_sets(scores, recipe, dim, self._given_noise(noise, scores), by_row)
        draw = None if spec.seed is None else next_draw(spec.seed, self.fitted.draws, scores.numel() // classes)
        return label_sets(scores, recipe, dim, draw, by_row)

    def predict(self, logits: Array, noise: Array | None = None, strata: Array | int | None = None) -> Prediction:
        """The sets with their probabilities. Unlike a call, this checks every value and names a bad row."""
        if frames.is_table(logits):
            if self.from_logits and self.class_names is None:
                frames.warn_of_whole_columns(frames.values_of(logits), frames.column_names(logits))
            return self.on_table(self.predict, logits, noise, strata)
        rows = InputLayout(self.dim, self.from_logits).batch(RawBatch(logits)).checked().rows
        scores, probabilities = (
            each.movedim(-1, self.dim) for each in (rows, probabilities_of(rows, self.from_logits))
        )
        if self.spec.strata and strata is not None:  # on any device, unlike a call
            refuse_unknown_strata(strata_by_row(strata, scores, self.dim), self.spec.strata, self.ignore_index)
        sets, names = self(scores, **beside_rows(noise, strata)), self.class_names
        are_numbers = bool(names) and all(isinstance(name, int) for name in names or ())
        return Prediction(sets, probabilities, scores, self.dim, names, _labels_are_names=are_numbers)

    def track(self, sets: Array | Prediction, labels: Any = None, rate: float = 0.05, *, sync: bool = False) -> Self:
        """Move the threshold so that the running error, or mean size, stays at the bound whatever the data do.

        `sets` are those that were given out. A size needs no labels. A higher `rate` follows a change sooner and
        wanders more; if labels come n rows late, keep it under 10 / n. With `sync`, all ranks call this together
        and take the same step.
        """
        ranks, spec = Ranks(sync), self.spec
        with ranks.failing_together():
            tracking.refuse_untrackable(spec)
            rate, values = number("rate", rate), self._answers(sets, labels).by_unit()
            totals, counts = zip(*ranks.gather((float(values.sum()), len(values))), strict=True)
        if rows := sum(counts):
            with self.fitted.held():
                changes, complaint = tracking.stepped(self.fitted.state, spec, sum(totals), rows, rate)
                self.fitted.amend(**changes)
            if complaint:
                warn(complaint, GuaranteeWarning)
        return self

    def judge(
        self,
        sets: Array | Prediction,
        labels: Any = None,
        *,
        strata: Array | int | None = None,
        examples: Array | None = None,
        calibration_rows: int | None = None,
    ) -> Verdict:
        """Whether new rows show the bound to be broken. A size needs no labels.

        With `per_difficulty`, `sets` is the result of `predict`. `calibration_rows` is for a fit that does not
        know how many rows its threshold had, as in the files of the first release. With `unit="example"`,
        `examples` can number the example of each row, so that flat rows need no padding.
        """
        answers, state = self._answers(sets, labels), self.fitted.state
        answers = answers if examples is None else answers.in_examples(examples)
        rows = state.get("rows", None if calibration_rows is None else whole("calibration_rows", calibration_rows, 1))
        groups = groups_of(answers, sets, strata, self.spec, self.ready().recipe)
        verdict = judging.verdict_on(answers, groups, self.spec, rows, state.get("course"))
        if self.spec.layout.unit == "example" and examples is None and answers.counted.ndim == 1:
            warn(FLAT_EXAMPLES, InputWarning)
        return verdict

    def save_calibration(self, path: str | os.PathLike[str]) -> None:
        """Write the rule, its fit and `metadata`, a dict of your own, as JSON."""
        from setvalued_torch.rules.calibration_file import Calibration, write_calibration  # it imports every rule

        self.ready()
        scaling = {name: value for name, value in self.fitted.state.items() if name in ("temperature", "network")}
        write_calibration(path, Calibration(self, {"temperature": 1.0} | scaling, self.metadata))

    @classmethod
    def from_calibration(cls, path: str | os.PathLike[str]) -> Self:
        """The fitted rule in a file from `save_calibration` or `setvalued fit`."""
        from setvalued_torch.rules.calibration_file import read_calibration

        rule, scaling, metadata = read_calibration(path)
        if not isinstance(rule, cls):
            raise ValueError(f"{path} holds {rule!r}; open it with Rule.from_calibration.")
        if scaling["temperature"] != 1 or "weights" in scaling:
            raise ValueError(
                f"{path} also holds a scaling of the scores, without which its threshold is wrong. Open it with "
                "SetValuedClassifier.from_calibration(torch.nn.Identity(), path), which applies both."
            )
        rule.metadata = metadata
        rule.fitted.amend(network=scaling.get("network"))  # for a wrapper, or the next file
        if not rule.class_names and isinstance(metadata.get("class_names"), list):
            rule.fitted.amend(class_names=metadata["class_names"])
        return rule

    def ready(self) -> Ready:
        fitted: Any = self._modules["fitted"]  # `self.fitted` takes a tenth of a call on one row
        if (ready := fitted.ready()) is None:
            raise NotFittedError(
                f"{type(self).__name__} has no threshold yet; call fit() first, or finalize() after update(), "
                "or calibrate() on its classifier. To start tracking, a fit on the first batch is enough."
            )
        return ready

    def on_table(
        self,
        answer: Callable[..., Any],
        scores: Any,
        noise: Any,
        strata: Any,
        names: Any = None,
        by_class: bool = False,
    ) -> Any:
        """`answer` to the columns in the order of the fit, put back in the table's.

        A wrapper may know `names` that the rule lacks, and may scale the scores `by_class`.
        """
        known = self.class_names or (names and list(in_class_order(names, len(names))))
        known = known or frames.numbering(len(frames.column_names(scores)))
        table = frames.table_of(scores, known, order_matters=by_class or self.spec.tells_classes_apart)
        table.check_rows(noise=noise, strata=strata)
        result = answer(as_tensor("scores", table.values), **beside_rows(noise, strata))
        result = result.as_in(table) if isinstance(result, Prediction) else frames.in_own_order(result, table.order)
        mask = result.sets if isinstance(result, Prediction) else result
        self._has_reordered = _is_reordered[mask] = table.is_reordered
        return result

    def _look_at(self, scores: Tensor) -> None:
        if not self.from_logits:
            refuse_negative_probabilities(scores)
        elif scores.numel() >= ENOUGH_TO_TELL:
            self._has_looked = True
            Batch(scores.detach().movedim(self.dim, -1), from_logits=True).warn_of_probabilities()

    def _answers(self, sets: Array | Prediction, labels: Any) -> Answers:
        of_error = judging.bounds_error(self.spec)
        if not isinstance(sets, Prediction):
            sets = as_tensor("sets", sets)
            if of_error and _is_reordered.get(sets, self._has_reordered):
                raise ValueError(ORDER_UNKNOWN)
            if not of_error and labels is None and 0 < sets.ndim == self.padded_ndim and len(sets) > 1:
                warn(PADDING_UNKNOWN, InputWarning)
        return answers_of(sets, labels, self.spec, self.ready().classes, self.class_names, of_error)

    def _given_noise(self, noise: Array, scores: Tensor) -> Tensor:
        self.spec.check_noise(noise)
        can_look = not is_traced() and (not isinstance(noise, Tensor) or is_plain_cpu(noise))
        given = checked_noise(noise, scores, self.dim) if can_look else per_row("noise", noise, scores, self.dim)
        if given.is_cpu and scores.is_cpu and given.dtype == working_type(scores):
            return given
        return given.to(scores.device, working_type(scores))


def beside_rows(noise: Array | None, strata: Array | int | None) -> dict[str, Any]:
    """Only what was given, since a subclass's `forward` may take the scores alone."""
    return {name: value for name, value in (("noise", noise), ("strata", strata)) if value is not None}
