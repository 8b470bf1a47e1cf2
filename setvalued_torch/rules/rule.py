"""What users do with any rule: call it, ask it for labels, and store its fit."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self
from weakref import WeakSet

import torch
from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.errors import GuaranteeWarning, Message, warn
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.evaluation.verdict import Verdict
from setvalued_torch.fitting.fittable import Fittable, library_class_of
from setvalued_torch.fitting.ranks import Ranks
from setvalued_torch.fitting.state_buffer import StateBuffer
from setvalued_torch.inputs import frames
from setvalued_torch.inputs.arguments import number
from setvalued_torch.inputs.arrays import Array, as_mask
from setvalued_torch.inputs.batch import InputLayout, RawBatch
from setvalued_torch.kernels.arithmetic import probabilities_of
from setvalued_torch.kernels.blocks import is_traced
from setvalued_torch.rules import judging, tracking
from setvalued_torch.rules.answers import Answers
from setvalued_torch.rules.calibration_file import read_calibration, write_calibration
from setvalued_torch.rules.calls import CallReader
from setvalued_torch.rules.combinations import refuse_multilabel, refuse_untrackable, warn_of_unused
from setvalued_torch.rules.loss import Loss
from setvalued_torch.rules.mask_guard import MaskGuard
from setvalued_torch.rules.spec import Ready, RuleSpec, RuleState
from setvalued_torch.rules.tables import answer_table, beside_rows
from setvalued_torch.scaling.scaling import ScalingState, scaled_under


@public
class Rule(Fittable):
    """The base class of all rules. A rule turns a classifier's scores into a set of labels for each row.

    A row is one input's scores, with a number for each class. Scores and labels may be tensors, NumPy arrays or lists,
    and scores may also be a DataFrame. Make a rule from a subclass, such as `AverageError` or `TopK`. It is an
    `nn.Module`, and its arguments become read-only attributes. Every rule takes the four keywords below.

    Args:
        dim: The dimension of the scores that runs over the classes, such as 1 for a segmentation network.
        from_logits: False if the scores are probabilities. Each row must then sum to 1, within 0.02.
        ignore_index: Rows with this label, such as padding, are left out.
        multilabel: True if an input can have several true labels, or none, and each score has a sigmoid of its own.
            The labels are then 0 or 1 in the shape of the scores, with `ignore_index` or NaN where one is not known,
            or a list of class numbers or names for each row. `AverageError`, `AverageSize`, `TopK`, `Penalized` and
            `FalseDiscovery` can take it, and the other rules say why they cannot.

    Attributes:
        threshold: The lowest probability that gets a label into a set. It is a tensor if each group of rows has
            its own, and None for a rule without one, such as `TopK`.
        class_names: The columns of the DataFrame that the rule was fitted on, or the names in its calibration file.
        metadata: A dict for your own JSON values, which is saved in the calibration file.

    Methods:
        fit, forward, predict, update, finalize, reset, judge, track, save_calibration, from_calibration

    Example:
        >>> import setvalued_torch as sv
        >>> held_out, labels = [[0.875, 0.125], [0.75, 0.25], [0.625, 0.375]], [0, 0, 1]
        >>> rule = sv.AverageError(0.25, from_logits=False).fit(held_out, labels)
        >>> rule([[0.5, 0.5], [0.125, 0.875]])
        tensor([[ True,  True],
                [False,  True]])
        >>> rule.save_calibration("calibration.json")
        >>> sv.Rule.from_calibration("calibration.json").threshold
        0.375
    """

    fit_spec: RuleSpec
    fitted: StateBuffer[RuleState]
    dim: int
    from_logits: bool
    ignore_index: int
    multilabel: bool
    _UNFITTED = (
        "has no threshold yet; call fit() first, or finalize() after update(), or calibrate() on its classifier. "
        "To start tracking, a fit on the first batch is enough."
    )

    def __init__(self, spec: RuleSpec) -> None:
        if spec.layout.multilabel:
            refuse_multilabel(library_class_of(self).__name__)
        super().__init__(spec, spec.blank, spec.keywords())
        warn_of_unused(self.arguments)
        self.metadata: dict[str, Any] = {}
        self.mask_guard = MaskGuard()
        self.calibrated_by: WeakSet[Any] = WeakSet()
        """The wrappers that have calibrated this rule. Each must learn when another does."""
        self._call_reader = CallReader(spec, self.mask_guard)

    @property
    def threshold(self) -> Any:
        """The threshold as a float, or as a tensor with one for each group; None if the rule has none."""
        threshold = self.ready().recipe.threshold
        if threshold is not None and self.fit_spec.layout.multilabel:  # Logits are compared as they are.
            values = torch.as_tensor(threshold, dtype=torch.float64, device="cpu")
            values = values.sigmoid() if self.from_logits else values.clamp(min=0)
            return values if values.ndim else float(values)
        return threshold.clone() if isinstance(threshold, Tensor) else threshold

    @property
    def class_names(self) -> list[Any] | None:
        """The columns of the table that the rule was fitted on, or the names in its calibration file."""
        names = self.fitted.state.class_names
        return names and list(names)

    def forward(self, logits: Array, noise: Array | None = None, strata: Array | int | str | None = None) -> Tensor:
        """Make the sets. Call it as `rule(logits)`.

        Args:
            logits: The scores. A row with NaN or +inf gets the set of all labels.
            noise: For `APS` and `RAPS`, a number from 0 to 1 for each row, in place of the rule's own random numbers.
            strata: For a rule with `per_stratum`, the group of each row, as a number from 0 or a name. Give one for
                each row, one for each entry of the first dimension, or one for all. An unknown stratum raises an
                error. On an accelerator or in a compiled graph, where it is not checked, its row gets all labels.

        Returns:
            A bool mask with the shape and device of `logits`, which is True for the labels in each set.
        """
        if not isinstance(logits, Tensor) and frames.is_table(logits):
            return self.on_table(self.forward, logits, beside_rows(noise, strata))
        fitted: Any = self._modules["fitted"]  # `self.fitted` would take a tenth of a call on one row
        recipe, classes, mark, gate, _ = fitted.ready()
        if type(mark) is float and mark != 1:
            self._warn_if_unscaled(logits, mark)
        scores, draws, strata = self._call_reader.read(logits, noise, strata, fitted, classes)
        sets = self.fit_spec.label_sets(scores, recipe, self.dim, draws, strata)
        return sets if gate is None else gate.applied(scores, sets, self.from_logits, self.dim, strata)

    def predict(self, logits: Array, noise: Array | None = None, strata: Array | int | str | None = None) -> Prediction:
        """Make the sets, and return them as a `Prediction`, which also has probabilities and ranked labels.

        Unlike a plain call, this checks every value. A row with NaN raises an error that names the row, and logits
        that look like probabilities get a warning.

        Args:
            logits, noise, strata: As for `Rule.forward`.
        """
        if frames.is_table(logits):
            if self.from_logits and self.class_names is None:
                frames.warn_of_whole_columns(frames.values_of(logits), frames.column_names(logits))
            return self.on_table(self.predict, logits, beside_rows(noise, strata))
        multilabel = self.fit_spec.layout.multilabel
        rows = InputLayout(self.dim, self.from_logits, multilabel=multilabel).batch(RawBatch(logits)).checked().rows
        scores = rows.movedim(-1, self.dim)
        probabilities = probabilities_of(rows, self.from_logits, multilabel).movedim(-1, self.dim)
        by_row = unfamiliar = None
        if self.fit_spec.strata and strata is not None:
            by_row = self.fitted.state.partition.strata_of(strata, scores, self.fit_spec.layout, on_any_device=True)
        with self._one_fit(logits):
            sets, names = self(scores, **beside_rows(noise, strata)), self.class_names
            identity = self.ready().identity
            if self.arguments.get("unfamiliar_share") is not None and (gate := self.ready().gate):
                if self.from_logits and not rows.is_cpu:  # A call looks only at scores on the CPU.
                    self.fitted.state.screening.check_logits(rows, self.fitted.state.temperature)
                unfamiliar = gate.failing(scores, sets, self.from_logits, self.dim, by_row)
        are_numbers = bool(names) and all(isinstance(name, int) for name in names or ())
        return Prediction(
            sets,
            probabilities,
            scores,
            self.dim,
            names,
            _labels_are_names=are_numbers,
            is_unfamiliar=unfamiliar,
            _multilabel=multilabel,
            _fit=identity,
        )

    def track(self, sets: Array | Prediction, labels: Any = None, rate: float = 0.05, *, sync: bool = False) -> Self:
        """Move the threshold a little, so that the error or mean size stays at the bound in the long run.

        It works for an `AverageError` or an `AverageSize` that has a single threshold and no `conformity` function.
        One call moves the threshold no further than 64 rows would, so that a large batch cannot overshoot. A tracked
        threshold follows the network as it changes, so changed weights no longer get a warning.

        You get a warning if tracking cannot reach the bound. That happens if `max_size` is too small, if too many
        true labels have probability 0, or if batches differ in size and the large ones miss more often.

        Args:
            sets: The sets that were given out, even if the threshold has moved since. For padded texts, pass the
                `Prediction`, which knows which tokens are padding.
            labels: The true labels. A bound on the size needs none.
            rate: The size of a step. A higher rate follows a change sooner, and wanders more. If labels arrive n rows
                late, keep it under 10 / n, or the sets swing between too small and too large.
            sync: Take the same step in all processes of a distributed job. All of them must make the call.
        """
        ranks = Ranks(sync)
        with ranks.failing_together():
            keywords = self.arguments | {"sample_weight": self.fitted.state.target.is_weighted}
            refuse_untrackable(library_class_of(self).__name__, keywords)
            loss, rate = judging.loss_of(self.fit_spec), number("rate", rate)
            losses = loss.by_unit(self._answers(sets, labels, loss, self.fitted.read().state))
            totals, counts = zip(*ranks.gather((float(losses.sum()), len(losses))), strict=True)
        if rows := sum(counts):
            with self.fitted.changing() as state:
                target, complaint = tracking.stepped(state.target, self.fit_spec, loss, sum(totals), rows, rate)
                self.fitted.amend(target=target, network=None)  # a tracked threshold suits whatever weights there are
            if complaint:
                warn(complaint, GuaranteeWarning)
        return self

    def judge(
        self,
        sets: Array | Prediction,
        labels: Any = None,
        *,
        strata: Array | int | str | None = None,
        examples: Array | None = None,
        calibration_rows: int | None = None,
        sample_weight: Array | None = None,
    ) -> Verdict:
        """Test whether new rows show the rule's bound to be broken, and return a `Verdict`.

        `Penalized` and `FBeta` have no bound, so they cannot be judged.

        Args:
            sets: The rule's sets for the new rows, as a mask or a `Prediction`. With `per_difficulty`, or with labels
                that are names, it must be the `Prediction`.
            labels: The true labels. A bound on the size needs none.
            strata: The group of each row, for a rule with `per_stratum`.
            examples: For a rule with `unit="example"`, the number of the image or text that each row belongs to.
                With it, the rows can come as one flat batch without padding.
            calibration_rows: How many rows the threshold was fitted on. Only files of release 0.1.0 lack this number.
            sample_weight: A weight for each row, if the labelled rows were drawn with unequal chances. The test then
                takes the weighted error for that of the effective number of rows, which is an approximation.
        """
        loss, state = judging.loss_of(self.fit_spec), self.fitted.read().state
        answers = self._answers(sets, labels, loss, state)
        if isinstance(sets, Prediction):
            sets.check_rows("strata", strata)
            sets.check_rows("sample_weight", sample_weight)
        return judging.verdict_on(answers, self.fit_spec, state, strata, examples, calibration_rows, sample_weight)

    def save_calibration(self, path: str | os.PathLike[str]) -> None:
        """Save the rule, its fit and its `metadata`.

        Args:
            path: The JSON file to write.
        """
        self.ready()
        state = self.fitted.for_saving().state
        scaling = ScalingState(temperature=state.temperature or 1.0, network=state.network)
        write_calibration(path, self, state, scaling.to_json(), self.metadata)

    @classmethod
    def from_calibration(cls, path: str | os.PathLike[str]) -> Self:
        """Load a fitted rule.

        If the calibration includes a temperature or a vector scaling, load it with
        `SetValuedClassifier.from_calibration`, which applies it. `torch.nn.Identity()` can stand for the network.

        Args:
            path: A file that `save_calibration` or the command `setvalued fit` wrote.
        """
        rule, scaling, metadata = read_calibration(path)
        if not isinstance(rule, cls):
            raise ValueError(f"{path} holds {rule!r}; open it with Rule.from_calibration.")
        if scaling.temperature != 1 or scaling.weights is not None:
            raise ValueError(
                f"{path} also holds a scaling of the scores, without which its threshold is wrong. Open it with "
                "SetValuedClassifier.from_calibration(torch.nn.Identity(), path), which applies both."
            )
        rule.metadata = metadata
        rule.fitted.amend(network=scaling.network)  # kept for a wrapper, or for the next save_calibration
        if not rule.class_names and isinstance(metadata.get("class_names"), list):
            rule.fitted.amend(class_names=metadata["class_names"])
        return rule

    def ready(self) -> Ready:
        return self.fitted.ready()

    def on_table(
        self, answer: Callable[..., Any], table: Any, beside: dict[str, Any], names: Any = None, by_class: bool = False
    ) -> Any:
        """`answer` for a DataFrame. A wrapper may know `names` that the rule lacks, and may scale `by_class`."""
        order_matters = by_class or self.fit_spec.tells_classes_apart
        with self._one_fit(table):
            return answer_table(answer, table, beside, self.class_names or names, self.mask_guard, order_matters)

    def _one_fit(self, logits: Any) -> AbstractContextManager[None]:
        snapshot = self.fitted.snapshot
        if snapshot.eager and snapshot.eager.scale_mark not in (None, 1):
            self._warn_if_unscaled(logits, snapshot.eager.scale_mark)
        return self.fitted.pinned(snapshot)

    def _warn_if_unscaled(self, logits: Any, mark: float) -> None:
        """Whoever pinned the fit, as a classifier does, has seen to the scaling."""
        if is_traced() or self.fitted.is_pinned() or (isinstance(logits, Tensor) and scaled_under.get(logits) == mark):
            return
        state = self.fitted.state
        scaling = f"a temperature of {state.temperature:g}" if state.scale_mark is None else "a vector scaling"
        warn(
            f"This rule belongs behind {scaling}, and its bound fails on scores that were not scaled. Call its "
            "SetValuedClassifier, or pass what that model's scaling(logits) returns, or fit the rule on its own.",
            GuaranteeWarning,
        )

    def _answers(self, sets: Array | Prediction, labels: Any, loss: Loss, state: RuleState) -> Answers:
        layout = self.fit_spec.layout
        mask = as_mask(sets.sets if isinstance(sets, Prediction) else sets, layout.dim, layout.fewest_classes)
        if state.classes not in (0, given := mask.shape[layout.dim]):
            raise ValueError(
                f"These sets have {given} classes, but the rule was fitted on {state.classes}; pass its own sets."
            )
        if not isinstance(sets, Prediction):
            self.mask_guard.check(sets := mask, needs_labels=loss.needs_labels, has_labels=labels is not None)
        if loss.needs_labels and labels is None:
            raise ValueError(
                Message(f"The bound is on the {loss.name}, which only the true labels show; give $labels.")
            )
        return loss.answers(sets, labels, layout, state.class_names)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle names no internal class, so what the helpers remember goes in as plain values."""
        plain = super().__getstate__()
        del plain["calibrated_by"], plain["mask_guard"], plain["_call_reader"]
        plain["_has_looked"] = self._call_reader.has_checked_kind
        plain["_has_reordered"], plain["padded_ndim"] = self.mask_guard.was_reordered, self.mask_guard.padded_ndim
        return plain

    def __setstate__(self, plain: dict[str, Any]) -> None:
        super().__setstate__(plain)
        self._call_reader.has_checked_kind = vars(self).pop("_has_looked", False)
        self.mask_guard.was_reordered = vars(self).pop("_has_reordered", False)
        self.mask_guard.padded_ndim = vars(self).pop("padded_ndim", 0)
