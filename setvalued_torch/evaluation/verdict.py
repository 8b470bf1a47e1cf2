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
    """What `Rule.judge` finds. It prints as a sentence."""

    outcome: Outcome
    """With no shift in the data, it is "broken" at most 1 % of the time."""
    bounded: str
    """What the rule bounds: "error" or "size"."""
    bound: float
    value: float
    """The mean error or size of the new rows."""
    interval: tuple[float, float]
    """Where the true value lies, at 95 %."""
    p_value: float
    """The chance of so high a value with no shift."""
    rows: int
    calibration_rows: int | None
    """Both count examples, for a rule with `unit="example"`. None for a rule that needs no fit."""
    assumed: tuple[str, ...] = ()
    """Sentences on what had to be assumed."""
    group: str | None = None
    """Such as "stratum 3", in the verdict on one group."""
    groups: tuple["Verdict", ...] = ()
    """For a rule with a threshold for each group, those that have new rows, the most suspect first."""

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
