"""Whether a bound still holds."""

from dataclasses import dataclass
from typing import Any, Literal

from setvalued_torch._public import public

Outcome = Literal["within", "luck", "broken"]
PICKLE_VERSION = 1
_WORDS = {
    "within": "within the bound, as far as these rows tell",
    "luck": "above the bound, by no more than the calibration's luck",
    "broken": "broken: above the bound by more than chance explains",
}


@public
@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether a rule's bound still holds on new rows, as `Rule.judge` returns it. It prints as a sentence.

    Attributes:
        outcome: `"within"` if the rows do not show the bound to be exceeded. `"luck"` if they do, but by no more than
            a fit on a limited sample explains. Otherwise `"broken"`, which unchanged data give at most 1 % of the time.
        bounded, bound: What the rule bounds, and the number that it was given. That is `"error"` or `"size"`, or
            `"false share"` for `FalseDiscovery`, or `"answered error"` for `SelectiveError`, whose verdict counts
            only the rows that it answered.
        value, interval: The mean error or size of the new rows, and its 95 % interval.
        p_value: The chance of so high a value if the data have not changed.
        rows, calibration_rows: How many rows were judged, and how many the fit had, or None if the rule needs no fit.
            For a rule with `unit="example"`, both count examples.
        assumed: Sentences that say what the test had to assume.
        groups: If each class, stratum or level of difficulty has its own threshold, a verdict on each of those that
            have new rows. The most suspect comes first.
        group: In the verdict on one group, its name, such as `"stratum 3"`.

    Example:
        >>> import setvalued_torch as sv
        >>> logits = [[2.0, 0.0], [0.0, 2.0]] * 50
        >>> rule = sv.AverageError(0.1).fit(logits, [0, 1] * 48 + [1, 0] * 2)  # the likeliest label errs in 4 %
        >>> verdict = rule.judge(rule(logits), [0, 1] * 35 + [1, 0] * 15)  # and later in 30 %
        >>> verdict.outcome, verdict.value
        ('broken', 0.3)
    """

    outcome: Outcome
    bounded: str
    bound: float
    value: float
    interval: tuple[float, float]
    p_value: float
    rows: int
    calibration_rows: int | None
    assumed: tuple[str, ...] = ()
    group: str | None = None
    groups: tuple["Verdict", ...] = ()

    def __repr__(self) -> str:
        figures, words = (
            f"{self.bounded} {self.value:.4g}" + f" in {self.group}" * bool(self.group),
            _WORDS[self.outcome],
        )
        if self.groups and (worst := self.groups[0]).outcome != "within":
            figures += f" overall and {worst.value:.4g} in {worst.group},"
        return " ".join([f"{words[0].upper()}{words[1:]} ({figures} against {self.bound:g}).", *self.assumed])

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, **vars(self), "assumed": tuple("".join(text) for text in self.assumed)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("version")) > PICKLE_VERSION:
            raise ValueError(f"This Verdict was pickled in format version {version}; upgrade setvalued_torch.")
        vars(self).update(state)
