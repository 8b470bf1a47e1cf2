"""Feed a score file to the monitor in a state file, so that each row counts once, and report on it."""

import argparse
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from setvalued_torch.cli.assessment import labels_for
from setvalued_torch.cli.messages import notice
from setvalued_torch.cli.predictions import prediction_of
from setvalued_torch.cli.recent_files import RecentFiles, digest, row_hashes
from setvalued_torch.cli.saved_calibration import SavedCalibration
from setvalued_torch.cli.score_checks import has_grouped_rows, labels_checked
from setvalued_torch.errors import printable
from setvalued_torch.evaluation.prediction import Prediction
from setvalued_torch.files.reading_options import ReadingOptions
from setvalued_torch.files.score_file import ScoreFile
from setvalued_torch.monitoring.bets import Bets
from setvalued_torch.monitoring.monitor import Monitor
from setvalued_torch.monitoring.state import locked

FORMAT_VERSION = 1
_FILES = "recent_files"


def watched(args: argparse.Namespace, reading: ReadingOptions) -> Monitor:
    calibration = SavedCalibration.read(args.calibration)
    file = _independent_rows(calibration.read_scores(args.scores, reading, with_labels=True))
    if args.late_labels:
        file.require_labels("--late-labels")
    with locked(args.state):
        monitor = _opened(args, calibration)
        content = args.reference and _digest_of(args.reference)
        if args.reference and not (monitor.state.changes and monitor.metadata.get("reference") == content):
            usual = ReadingOptions(class_names=reading.class_names, report=reading.report)
            reference = _independent_rows(calibration.read_scores(args.reference, usual, with_labels=False))
            monitor.take_reference(
                _predicted(calibration, reference, None if reference.strata is not None else args.stratum)
            )
            monitor.metadata["reference"] = content
        _feed(monitor, calibration, file, args.stratum, args.late_labels)
        monitor.save(args.state)
    return monitor


def _independent_rows(file: ScoreFile) -> ScoreFile:
    """Rows of one group may be alike, and would raise false alarms. One of each is drawn."""
    if file.groups is None or not has_grouped_rows(file):
        return file
    order = np.random.default_rng(0).permutation(len(file.groups))
    notice(f"{file.path} puts its rows in groups, so one row of each group is watched.")
    return file.where(np.isin(np.arange(len(order)), order[np.unique(file.groups[order], return_index=True)[1]]))


def _opened(args: argparse.Namespace, calibration: SavedCalibration) -> Monitor:
    if not args.state.exists():
        given = {} if args.false_alarm is None else {"false_alarm": args.false_alarm}
        return Monitor(calibration.model, calibration_rows=args.calibration_rows, **given)
    monitor = Monitor.load(args.state)
    if monitor.state.fit != calibration.model.rule.ready().identity:
        raise ValueError(f"{args.state} watches another calibration than {calibration.path}; give a new --state.")
    if args.false_alarm not in (None, started := monitor.state.false_alarm):
        raise ValueError(
            f"{args.state} was started with --false-alarm {started:g}; leave that out, or give a new --state."
        )
    return monitor


def _feed(monitor: Monitor, calibration: SavedCalibration, file: ScoreFile, stratum: str | None, is_late: bool) -> None:
    state, labels = monitor.state, labels_for(rule := calibration.model.rule, file)
    if labels is not None and state.misses is None and state.changes and not is_late:
        notice("this rule's labels cannot be watched, so only the scores are; `setvalued evaluate` tests the labels.")
        labels = None
    recent, rows = RecentFiles(monitor.metadata.setdefault(_FILES, [])), row_hashes(file)
    entry: dict[str, Any] = {"name": file.path.name[:100], "rows": digest(rows)}
    if not is_late and (state.changes or labels is None) and (start := recent.counted("changed", rows)) < len(rows):
        entry["changed"] = {"digest": digest(rows), "start": state.changes and state.changes.rows}
        monitor.observe(_predicted(calibration, file.where(np.arange(len(rows)) >= start), stratum))
    if labels is not None and len(labelled := np.flatnonzero(labels.numpy() != rule.ignore_index)):
        answers = rows[labelled] ^ labels.numpy()[labelled].astype(np.uint64)
        recent.refuse_relabelled(rows, answers, file.path)
        if len(new := labelled[recent.counted("broken", answers) :]):
            entry["broken"] = {"digest": digest(answers), "start": state.misses and state.misses.rows}
            prediction = _predicted(calibration, file.where(np.isin(np.arange(len(rows)), new)), stratum)
            with labels_checked():
                monitor.observe_labels(prediction, labels[new])
    if not entry.keys() & {"changed", "broken"}:
        notice(f"{file.path} has no rows or labels that are new, and is not counted again.")
        return
    recent.add(entry)
    if monitor.since is not None:
        began = recent.name_at(monitor.status, monitor.since)
        monitor.metadata.setdefault("since_file", {}).setdefault(monitor.status, began)


def _predicted(calibration: SavedCalibration, file: ScoreFile, stratum: str | None) -> Prediction:
    prediction = prediction_of(calibration.model, file.scores, file.from_logits, calibration.strata_of(file, stratum))
    return prediction.with_names(calibration.class_names)  # As strings, or the labels would be read as names.


def _digest_of(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path.is_file() else None


def _since_file(monitor: Monitor) -> str | None:
    return monitor.metadata.get("since_file", {}).get(monitor.status)


def as_text(monitor: Monitor, path: Path) -> str:
    sentences = repr(monitor).replace(". ", ".\n").splitlines()
    if began := _since_file(monitor):
        sentences.insert(1, f"The evidence began to grow with {began}.")
    if monitor.status == "changed":
        sentences.append("If only the mix of classes has changed, `setvalued fit --like` allows for it without labels.")
    return "\n".join(map(printable, [f"{path}: {sentences[0]}", *(f"  {each}" for each in sentences[1:])]))


def as_json(monitor: Monitor) -> str:
    def entry(bets: Bets | None) -> dict[str, Any] | None:
        if bets is None:
            return None
        found = {"rows": bets.rows, "evidence": math.exp(min(bets.log_evidence, 700)), "alarm_at": bets.alarm}
        return found | {"alarm_row": bets.alarm_row, "since": bets.since}

    misses = monitor.state.misses
    document = {
        "format_version": FORMAT_VERSION,
        "status": monitor.status,
        "since": monitor.since,
        "since_file": _since_file(monitor),
        "bound": monitor.state.bound,
        "error": misses.events[0] / misses.rows if misses and misses.rows else None,
        "changed": entry(monitor.state.changes),
        "broken": entry(misses),
    }
    return json.dumps(document, indent=2, allow_nan=False)
