"""Test three claims of the paper on this run, allowing for the noise of a finite sample."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from setvalued_torch.study import pointwise, sample_size
from setvalued_torch.study.sample_size import SampleSizeResult
from setvalued_torch.study.sweeps import Sweep

HOLDS, FAILS, UNDECIDED = "holds", "fails", "cannot tell"
_LEVEL = 0.05


class Claim(NamedTuple):
    claim: str
    verdict: str
    evidence: str


def sign_test(wins: int, losses: int, comparisons: int = 1) -> str:
    """A two-sided sign test, by the normal approximation, with Bonferroni's correction for several `comparisons`."""
    margin = NormalDist().inv_cdf(1 - _LEVEL / 2 / comparisons) * math.sqrt(wins + losses)
    if abs(wins - losses) - 1 <= margin:  # The 1 is the continuity correction, which matters for small counts.
        return UNDECIDED
    return HOLDS if wins > losses else FAILS


def average_size_beats_top_k(top_k: Sweep, average: Sweep) -> Claim:
    """At each k, count the rows that only one of the two rules covers."""
    claim = "Average size is never worse than top-k."
    top_misses, average_misses = top_k.misses(), average.misses()
    wins, losses = (top_misses & ~average_misses).sum(0), (average_misses & ~top_misses).sum(0)
    verdicts = [sign_test(*pair, comparisons=len(wins)) for pair in zip(wins, losses, strict=True)]

    def at(index: int) -> str:
        return (
            f"at k = {top_k.bounds[index]} its error is {average_misses[:, index].mean():.4f} (mean size "
            f"{average.sizes[:, index].mean():.2f}), against {top_misses[:, index].mean():.4f} for top-k"
        )

    if FAILS in verdicts:
        worse = f"It is worse beyond chance at {verdicts.count(FAILS)} of {len(verdicts)} sizes"
        first = verdicts.index(FAILS)
        unspent = average.sizes[:, first].mean() < 0.9 * average.bounds[first]
        ties = " It leaves much of its budget unspent, as when many probabilities are equal, or are 0."
        return Claim(claim, FAILS, f"{worse}: {at(first)}." + ties * bool(unspent))
    counts = (
        f"Of {len(verdicts)} sizes from 1 to {top_k.bounds[-1]:,}, it is better at {(wins > losses).sum()} and worse "
        f"at {(wins < losses).sum()}. Beyond chance, it is better at {verdicts.count(HOLDS)} and worse at none"
    )
    if HOLDS not in verdicts:
        return Claim(claim, UNDECIDED, f"{counts}: the two rules differ on too few rows.")
    return Claim(claim, HOLDS, f"{counts}: {at(int((wins - losses).argmax()))}.")


def temperature_helps(errors: pointwise.PointwiseResult, rows_per_class: float, temperature: float) -> Claim:
    """Count the classes whose error exceeds the bound by less with the temperature, and by more."""
    claim = "Temperature helps the point-wise bound."
    # A class of n rows cannot show an error below 1/n. Ask for enough rows to test three quarters of the bounds.
    error = errors.by_class[-1].bound / 4
    if rows_per_class < (needed := math.ceil(1 / error)):
        too_few = f"Too few rows per class: the median class has {rows_per_class:g} to measure on"
        return Claim(claim, UNDECIDED, f"{too_few}, and an error of {error:g} takes {needed:,} to show.")
    raw, tempered = errors.class_excess[pointwise.RAW], errors.class_excess[pointwise.TEMPERED]
    if not raw.any() and not tempered.any():
        return Claim(claim, UNDECIDED, "Every class keeps every bound, with the temperature and without it.")
    wins, losses = int((tempered < raw).sum()), int((tempered > raw).sum())
    evidence = (
        f"With T = {temperature:.3f}, the excess of a class's error over the bound falls in {wins:,} and rises in "
        f"{losses:,} of {len(raw):,} classes. Its mean goes from {raw.mean():.2g} to {tempered.mean():.2g}."
    )
    verdict = sign_test(wins, losses)
    if verdict == FAILS and temperature < 1:
        evidence += " The network is underconfident, so the temperature makes its sets smaller."
    return Claim(claim, verdict, evidence)


def size_settles_faster(reached: list[SampleSizeResult]) -> Claim:
    """At each sample size, compare the spread of what each threshold controls, as a share of its bound."""
    claim = "The size threshold settles faster than the error threshold."
    rows = [row.rows for row in reached if row.rule == sample_size.SIZE]
    size = np.array([row.size_std / row.bound for row in reached if row.rule == sample_size.SIZE])
    error = np.array([row.error_std / row.bound for row in reached if row.rule == sample_size.PLUGIN])
    wins, losses, middle = int((size < error).sum()), int((size > error).sum()), len(rows) // 2
    evidence = (
        f"Relative to its bound, the size varies less than the error at {wins} of {len(rows)} sample sizes, and more "
        f"at {losses}. With {rows[middle]:,} rows, they vary by {size[middle]:.1%} and by {error[middle]:.1%}."
    )
    return Claim(claim, sign_test(wins, losses), evidence)
