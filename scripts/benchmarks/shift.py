"""When the data changes: a weighted fit, the estimate of a new mix of classes, and the monitor."""

from collections.abc import Iterator

import torch

import setvalued_torch as sv
from benchmarks.measure import figure, median_seconds, table_head, table_row
from benchmarks.workloads import Rows

DAYS = 20


def run(rows: Rows, rounds: int) -> Iterator[str]:
    (logits, labels, _), generator = rows, torch.Generator().manual_seed(0)
    by_row, by_class = (0.5 + torch.rand(count, generator=generator) for count in logits.shape)
    new_mix = logits[torch.multinomial(by_class[labels.cpu()] ** 3, len(labels), True, generator=generator)]
    rule = sv.AverageError(0.1).fit(logits, labels)
    prediction = rule.predict(logits)
    monitor = sv.Monitor(rule, prediction)
    plain_fit = "a plain fit", lambda: sv.AverageError(0.1).fit(logits, labels)
    predict = "`predict` of as many rows", lambda: [rule.predict(logits) for _ in range(DAYS)]
    jobs = {
        "fit with `sample_weight`": (lambda: sv.AverageError(0.1).fit(logits, labels, sample_weight=by_row), plain_fit),
        "fit with `class_weight`": (lambda: sv.AverageError(0.1, class_weight=by_class).fit(logits, labels), plain_fit),
        "`estimate_shift`": (
            lambda: sv.estimate_shift(logits, labels, new_mix),
            ("a vector scaling's fit", lambda: sv.VectorScaling().fit(logits, labels)),
        ),
        f"`observe`, {DAYS * len(labels):,} rows": (
            lambda: [monitor.observe(prediction) for _ in range(DAYS)],
            predict,
        ),
        f"`observe_labels`, {DAYS * len(labels):,} rows": (
            lambda: [monitor.observe_labels(prediction, labels) for _ in range(DAYS)],
            predict,
        ),
    }
    yield from table_head(f"on {rows.size} logits", "ms", "beside", "times as long")
    for name, (job, (other_name, other)) in jobs.items():
        own, beside = median_seconds([job, other], logits.device, rounds)
        yield table_row(name, figure(1000 * own), other_name, f"{own / beside:.1f}")
