"""Each job, as we do it and as plain PyTorch does."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import setvalued_torch as sv
from benchmarks.measure import Call, check_agreement
from benchmarks.workloads import Rows

ERROR, SIZE, K, PENALTY, K_REG = 0.1, 5, 5, 0.01, 5
TEMPERATURE = 1.25  # the logits are calibrated, and a search that starts at its answer would flatter us


class Job(NamedTuple):
    ours: Call
    plain: Call
    rule: Any = None
    """The rule that `ours` calls, if the job is a prediction."""
    tolerance: float = 1e-4
    noise: tuple[Tensor, ...] = ()
    exact: Call | None = None
    """The answer to agree with, where `plain` gets ties wrong."""
    plain_rule: Callable[..., Tensor] | None = None
    """What `plain` calls, with the arguments of `rule`."""

    def check(self, name: str) -> None:
        check_agreement(name, self.ours(), (self.exact or self.plain)(), self.tolerance)


def one_softmax_pass(rows: Rows) -> Call:
    """The limit: what it costs to look at every probability once, in blocks that fit the cache."""
    logits = rows.logits
    blocks = logits.split(max(1, 2**19 // logits[0].numel())) if logits.is_cpu else [logits]

    def softmax() -> None:
        for block in blocks:
            block.softmax(rows.dim, torch.float32)

    return softmax


def predictions(rows: Rows, calibration: Rows) -> dict[str, Job]:
    logits, labels, dim = rows
    noise = torch.rand(labels.shape, generator=torch.Generator().manual_seed(0)).to(labels.device)
    by_threshold = sv.AverageError(ERROR, dim=dim).fit(*calibration[:2])
    aps = sv.APS(ERROR, dim=dim).fit(*calibration[:2])
    raps = sv.RAPS(ERROR, penalty=PENALTY, k_reg=K_REG, dim=dim).fit(*calibration[:2])
    threshold, top_k, pointwise = by_threshold.threshold, sv.TopK(K, dim=dim), sv.PointwiseError(ERROR, dim=dim)
    ranks = torch.arange(1, logits.shape[dim] + 1, device=logits.device)
    penalties = (PENALTY * (ranks - K_REG).clamp(min=0)).view(-1, *[1] * (logits.ndim - 1 - dim % logits.ndim))

    def by_sort(logits: Tensor, passes: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        ranked, order = logits.softmax(dim, torch.float32).sort(dim, descending=True)
        return torch.zeros_like(logits, dtype=torch.bool).scatter_(dim, order, passes(ranked.cumsum(dim), ranked))

    def adaptive(bound: Any) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda logits, u: by_sort(logits, lambda mass, p: mass - (1 - u.unsqueeze(dim)) * p <= bound)

    def job(rule: sv.Rule, plain: Callable[..., Tensor], tolerance: float, *noise: Tensor) -> Job:
        return Job(partial(rule, logits, *noise), partial(plain, logits, *noise), rule, tolerance, noise, None, plain)

    # Plain PyTorch puts equal logits in any order, and bfloat16 has many.
    ties = 1e-4 if logits.dtype == torch.float32 else 1e-2
    return {
        "threshold": job(by_threshold, lambda x: x.softmax(dim, torch.float32) >= threshold, 1e-4),
        "top-k": job(
            top_k,
            lambda x: torch.zeros_like(x, dtype=torch.bool).scatter_(dim, x.topk(K, dim).indices, True),
            ties / 10,
        ),
        "point-wise": job(pointwise, lambda x: by_sort(x, lambda mass, p: mass - p < 1 - ERROR), ties),
        "APS": job(aps, adaptive(aps.threshold), ties, noise),
        "RAPS": job(raps, adaptive(raps.threshold - penalties), ties, noise),
    }


def fits(rows: Rows) -> dict[str, Job]:
    logits, labels, dim = rows
    count, own = labels.numel(), labels.unsqueeze(dim)
    covered = math.ceil((count + 1) * (1 - ERROR) - 1e-9)
    noise = torch.rand(labels.shape, generator=torch.Generator().manual_seed(0)).to(labels.device)

    def to_error() -> Tensor:
        return logits.softmax(dim, torch.float32).gather(dim, own).flatten().kthvalue(count + 1 - covered).values

    def to_size() -> Tensor:
        return logits.softmax(dim, torch.float32).flatten().kthvalue(logits.numel() + 1 - SIZE * count).values

    def within_size() -> Tensor:  # `to_size` goes over the budget at a tie, and bfloat16 has many
        p = logits.softmax(dim, torch.float32).flatten()
        return p[p > p.kthvalue(len(p) - SIZE * count).values].min()

    def aps() -> Tensor:
        p = logits.softmax(dim, torch.float32)
        label_p = p.gather(dim, own)
        return ((p * (p > label_p)).sum(dim) + noise * label_p.squeeze(dim)).flatten().kthvalue(covered).values

    return {
        "fit to error": Job(lambda: sv.AverageError(ERROR, dim=dim).fit(logits, labels).threshold, to_error),
        "fit to size": Job(lambda: sv.AverageSize(SIZE, dim=dim).fit(logits).threshold, to_size, exact=within_size),
        "fit APS": Job(lambda: sv.APS(ERROR, dim=dim).fit(logits, labels, noise).threshold, aps, tolerance=1e-3),
    }


def temperature_fit(rows: Rows) -> Call:
    untempered = rows.logits * TEMPERATURE
    return lambda: sv.TemperatureScaling(dim=rows.dim).fit(untempered, rows.labels).temperature
