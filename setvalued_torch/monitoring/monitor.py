"""`Monitor`: whether a deployed rule's inputs have changed, and whether its bound is broken."""

import copy
import math
import os
import threading
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from setvalued_torch._forks import held_at_forks
from setvalued_torch._public import public
from setvalued_torch.errors import GuaranteeWarning, Message, require_extra, warn
from setvalued_torch.evaluation.null_distributions import highest_likely_error
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.inputs.arguments import number, whole
from setvalued_torch.inputs.arrays import Array, as_mask
from setvalued_torch.kernels.gate import confidence_of
from setvalued_torch.kernels.multilabel import binary_logits, comparable
from setvalued_torch.monitoring.bets import Bets, Chance
from setvalued_torch.monitoring.state import MonitorState, locked, read_document, write_document
from setvalued_torch.rules.answers import answers_of
from setvalued_torch.rules.judging import calibration_rows_of
from setvalued_torch.rules.mask_guard import MaskGuard
from setvalued_torch.rules.rule import Rule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TAILS = (10, 2)  # The events are a confidence among the lowest or the highest tenth, or half, of the reference.
STEPS_IN_ONE = 2**12  # Confidences are rounded, so that rows which tie on one device tie on any.
_NEXT = {
    "broken": "Rule out other weights, preprocessing or label numbers. Then calibrate on recent labelled rows.",
    "changed": "That says nothing of the bound yet. Label a random sample of recent rows to find out.",
}
_observing = held_at_forks(threading.RLock())


@public
class Monitor:
    """Watches a deployed rule, and may be read after every row. It prints as a few sentences, with what to do next.

    Without labels, it compares how sure the classifier is with a reference, and says `"changed"` if that differs. With
    labels, it says `"broken"` if the rule errs more than its bound allows. A status stays once it is reached. A monitor
    belongs to one calibration, so make a new one after a new fit.

    Args:
        rule: A fitted rule, or a `SetValuedClassifier`.
        reference: The `Prediction` for rows that are like the calibration rows, or for those rows themselves.
            `observe` needs it.
        false_alarm: The chance that each of the two statuses is ever reached wrongly, over the monitor's whole life.
        seed: The seed for the order in which the rows of one call are taken.
        calibration_rows: As for `Rule.judge`.

    Attributes:
        status: `"quiet"`, `"changed"` or `"broken"`. If both alarms have been raised, it is `"broken"`.
        since: The row from which the evidence for the status has grown, counted from 0, or None while it is quiet.
            For `"broken"`, only the labelled rows that the rule answered are counted.
        metadata: A dict for your own JSON values, which is saved with the monitor.

    Methods:
        observe, observe_labels, save, load, plot

    Example:
        >>> import setvalued_torch as sv
        >>> logits = [[2.0, 0.0], [0.0, 2.0]] * 50
        >>> rule = sv.AverageError(0.1).fit(logits, [0, 1] * 48 + [1, 0] * 2)
        >>> monitor = sv.Monitor(rule, reference=rule.predict(logits))
        >>> monitor.observe(rule.predict([[0.5, 0.0]] * 20)).status  # far less sure than before
        'changed'
        >>> monitor.observe_labels(rule.predict(logits), [0, 0] * 50).status
        'broken'
    """

    _mask_guard = MaskGuard()  # A loaded monitor has no rule, and still knows the very masks that a rule gave out.

    def __init__(
        self,
        rule: Any,
        reference: Prediction | None = None,
        false_alarm: float = 0.01,
        *,
        seed: int = 0,
        calibration_rows: int | None = None,
    ) -> None:
        if not isinstance(rule := getattr(rule, "rule", rule), Rule):
            raise TypeError(f"rule={rule!r} is not a rule; pass a fitted one, or its SetValuedClassifier.")
        spec, false_alarm = rule.fit_spec, number("false_alarm", false_alarm, below=1)
        refusal = _why_not_labels(rule)
        self._state = MonitorState(
            fit=rule.ready().identity,
            layout=spec.layout,
            false_alarm=false_alarm,
            seed=whole("seed", seed, 0),
            misses=None if refusal else _bets_on_misses(rule, false_alarm, calibration_rows),
            refusal=refusal,
            bound=spec.loss and spec.loss.bound,
            is_over_answers=bool(spec.loss and spec.loss.is_over_answers),
            changes=None,
            cuts=[],
            metadata={},
        )
        self._mask_guard = rule.mask_guard
        self._on_disk: dict[Path, Any] = {}
        """What each file held when this monitor last read or wrote it."""
        if reference is not None:
            self.take_reference(reference)

    @property
    def state(self) -> MonitorState:
        return self._state

    @property
    def metadata(self) -> dict[str, Any]:
        return self._state.metadata

    @property
    def status(self) -> Literal["quiet", "changed", "broken"]:
        misses, changes = self._state.misses, self._state.changes
        if misses and misses.alarm_row is not None:
            return "broken"
        return "changed" if changes and changes.alarm_row is not None else "quiet"

    @property
    def since(self) -> int | None:
        bets = {"broken": self._state.misses, "changed": self._state.changes}.get(self.status)
        return bets.since if bets else None

    def take_reference(self, reference: Prediction) -> None:
        """It must be the first, or the same again."""
        generator = np.random.default_rng([self._state.seed, 0])
        confidence = np.sort(self._confidences(reference, generator))
        if (rows := len(confidence)) < max(TAILS) - 1:
            raise ValueError(
                f"The reference has {rows} independent rows; give at least {max(TAILS) - 1}, or better some hundred."
            )
        draws = generator.random(rows)
        rising, counts = (
            np.c_[confidence, draws][np.lexsort((draws, confidence))],
            [(rows + 1) // each for each in TAILS],
        )
        cuts = [rising[place].tolist() for count in counts for place in (count - 1, -count)]
        if self._state.changes is None:
            chances = [Chance(count / (rows + 1), 1, count, rows + 1) for count in counts for _ in ("low", "high")]
            self._state = replace(self._state, changes=Bets.on(chances, 1 / self._state.false_alarm), cuts=cuts)
        elif cuts != self._state.cuts:
            raise ValueError(
                Message("The monitor was started with another $reference; leave it out, or start a new one.")
            )

    def observe(self, prediction: Prediction) -> Self:
        """Count rows as they are served, each row once, and return the monitor. Of an image or a text, one row counts.

        Args:
            prediction: What `predict` returned for the rows.
        """
        with _observing:
            state = self._state
            if state.changes is None:
                raise ValueError(
                    Message("Without labels, a monitor can only compare rows with a $reference; give one.")
                )
            generator = np.random.default_rng([state.seed, 1, state.changes.rows])
            confidence = generator.permutation(self._confidences(prediction, generator))
            (levels, ties), draws = np.array(state.cuts).T[..., None], generator.random(len(confidence))
            is_below = (confidence < levels) | ((confidence == levels) & (draws < ties))
            is_high_end = np.arange(len(levels))[:, None] % 2 == 1
            self._state = replace(state, changes=state.changes.after(is_below != is_high_end))
        return self

    def observe_labels(self, prediction: Prediction | Array, labels: Any) -> Self:
        """Count the true labels of some rows, whenever they come, each row once, and return the monitor.

        Whether and when a row is labelled must not depend on whether its set was right. It takes rules with one bound
        on the error of independent rows. For groups, weights, sizes, examples, several labels or tracking, use
        `Rule.judge`.

        Args:
            prediction: What `predict` returned for those rows, or the mask that they were given.
            labels: The true class of each row. Rows with the rule's `ignore_index` have none yet, and are left out.
        """
        with _observing:
            state = self._state
            if state.misses is None:
                raise ValueError(Message(state.refusal))
            if isinstance(prediction, Prediction):
                self._check_origin(prediction, may_be_tracked=False)
            sets = prediction if isinstance(prediction, Prediction) else as_mask(prediction, state.layout.dim)
            if isinstance(sets, Tensor):
                self._mask_guard.check(sets, needs_labels=True, has_labels=True)
            answers = answers_of(sets, labels, state.layout, names=None, needs_labels=True)
            if answers.counted.ndim > 1 and state.layout.unit is None:
                warn(
                    "Pixels and tokens are not independent, so their labels can raise a false alarm.", GuaranteeWarning
                )
            missed = (answers.single_labels() if state.is_over_answers else answers).missed
            shuffled = np.random.default_rng([state.seed, 2, state.misses.rows]).permutation(missed)
            self._state = replace(state, misses=state.misses.after(shuffled[None]))
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the monitor as JSON, whole or not at all. It refuses to undo what another job has saved there since.

        Args:
            path: The file to write. An empty file of that name with `.lock` added stays beside it.
        """
        with locked(path):
            place, document = Path(path).resolve(), self._state.to_document()
            if place in self._on_disk and place.exists() and read_document(place) != self._on_disk[place]:
                raise ValueError(f"Another job has saved {path} meanwhile. Load it again, and repeat this job's rows.")
            write_document(document, path)
            self._on_disk[place] = document

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a monitor that `save` or `setvalued watch` wrote.

        Args:
            path: The file to read.
        """
        monitor, document = cls.__new__(cls), read_document(path)
        state = MonitorState.from_document(copy.deepcopy(document), path)
        vars(monitor).update(_state=state, _on_disk={Path(path).resolve(): document})
        return monitor

    def plot(self) -> "Figure":
        """Draw the error and the evidence over the rows so far, in a new pyplot figure."""
        require_extra("matplotlib", "A plot")
        from setvalued_torch.evaluation.canvas import in_pyplot
        from setvalued_torch.monitoring.drawing import draw_monitor

        return in_pyplot(lambda figure: draw_monitor(figure, self._state, self.status))

    def __repr__(self) -> str:
        state, status, sentences = self._state, self.status, []
        if changes := state.changes:
            sentences.append(_finding(changes, "rows", "The classifier is more or less sure than on the reference"))
        if (misses := state.misses) and misses.rows:
            kind = "labelled answers" if state.is_over_answers else "labelled rows"
            sentences.append(_finding(misses, kind, "The error is above the bound"))
            sentences.append(f"Their error is {misses.events[0] / misses.rows:.4f}, against {state.bound:g}.")
        advice = [_NEXT[status]] if status in _NEXT else []
        return " ".join([f"{status.capitalize()}.", *sentences, *advice])

    def __getstate__(self) -> dict[str, Any]:
        return self._state.to_document()

    def __setstate__(self, document: dict[str, Any]) -> None:
        self._state, self._on_disk = MonitorState.from_document(document, "The pickle"), {}

    def _check_origin(self, prediction: Prediction, *, may_be_tracked: bool) -> None:
        if prediction.fit is None and not may_be_tracked:
            raise ValueError(Message(_cannot_watch("a tracked threshold")))
        if prediction.fit not in (None, self._state.fit):
            raise ValueError("This prediction is of another calibration than the monitor's; make a monitor for each.")

    def _confidences(self, prediction: Prediction, generator: np.random.Generator) -> np.ndarray:
        """Of each row. Rows of one image or text are not independent, so one of them is drawn."""
        if not isinstance(prediction, Prediction):
            raise TypeError("A monitor needs to see how sure the classifier was; pass the result of predict().")
        self._check_origin(prediction, may_be_tracked=True)
        layout, rows = self._state.layout, torch.atleast_2d(prediction.scores.movedim(prediction.dim, -1))
        is_real = torch.ones(rows.shape[:-1], dtype=torch.bool) if prediction.real is None else prediction.real.cpu()
        rows = rows[_one_of_each(is_real, generator)] if rows.ndim > 2 or prediction.real is not None else rows
        if layout.multilabel:  # A row is as sure as its most doubtful label.
            confidence = comparable(binary_logits(rows, layout.from_logits)).abs().amin(-1)
        else:
            confidence = confidence_of(rows, layout.from_logits)
        return (confidence.cpu().double().numpy() * STEPS_IN_ONE).round() / STEPS_IN_ONE


def _one_of_each(is_real: Tensor, generator: np.random.Generator) -> tuple[Tensor, ...]:
    """The index of a random real row in each entry of the first dimension that has one."""
    places = is_real.nonzero()
    counts = places[:, 0].unique_consecutive(return_counts=True)[1]
    chosen = counts.cumsum(0) - counts + torch.from_numpy(generator.random(len(counts)) * counts.numpy()).long()
    return places[chosen].unbind(1)


def _finding(bets: Bets, kind: str, alarm: str) -> str:
    if bets.alarm_row is not None:
        course = f"the evidence has grown since number {bets.since:,}, and was enough at {bets.alarm_row:,}"
        return f"{alarm}: of {bets.rows:,} {kind}, {course}."
    evidence = math.exp(bets.log_evidence)
    growing = f", and has grown since number {bets.since:,}" * (evidence > 1)
    return f"After {bets.rows:,} {kind}, the evidence is {evidence:.2g} of the {bets.alarm:g} for an alarm{growing}."


def _cannot_watch(what: str) -> str:
    return f"A monitor cannot test the labels of a rule with {what}; use its judge(), or `setvalued evaluate`."


def _why_not_labels(rule: Rule) -> str:
    """Empty if the rule has one bound on the error of independent rows."""
    spec, target = rule.fit_spec, rule.fitted.state.target
    reasons = {
        "several true labels": spec.layout.multilabel,
        "no bound on the error": not (spec.loss and spec.loss.is_rate),
        "a bound for each group": spec.partition.plural,
        "a bound over examples": spec.layout.unit == "example",
        "weights": target.is_weighted,
        "a tracked threshold": target.tracker,
    }
    return next((_cannot_watch(what) for what, applies in reasons.items() if applies), "")


def _bets_on_misses(rule: Rule, false_alarm: float, calibration_rows: int | None) -> Bets:
    """A `marginal` or `plugin` fit may err above its bound by luck, which gets half of the false alarms."""
    loss = rule.fit_spec.loss
    assert loss is not None
    if (promise := loss.guarantee) is None or promise.kind == "pac":
        return Bets.on([Chance(loss.bound, loss.bound)], 1 / false_alarm)
    rows, assumed = calibration_rows_of(rule.fitted.state.target, calibration_rows)
    for sentence in assumed:
        warn(sentence, GuaranteeWarning)
    misses = max(0, promise.misses_allowed(rows) + 1)
    return Bets.on(
        [Chance(loss.bound, highest_likely_error(rows, misses, false_alarm / 2), misses, rows + 1)], 2 / false_alarm
    )
