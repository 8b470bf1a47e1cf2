"""Notice a network, a scaling and a rule that do not go together."""

from typing import Any

from setvalued_torch.errors import Message, ScoreKindWarning, warn
from setvalued_torch.rules.rule import Rule
from setvalued_torch.scaling.vector import VectorScaling

_HAS_SIGMOIDS = (
    "The network's config says that an input can have several labels, and this rule takes a softmax, which assumes "
    "exactly one. Make the rule with multilabel=True."
)


def refuse_mismatch(network: Any, scaling: Any, rule: Any, changed: str) -> None:
    """`changed` names the one of the three that is new. Any of them may still be missing."""
    if not isinstance(rule, Rule):
        return
    spec = rule.fit_spec
    if isinstance(scaling, VectorScaling):
        spec.screening.refuse_normalised("a vector scaling erases how low they are. Fit a temperature instead.")
        if spec.layout.multilabel:
            raise ValueError(Message("A vector scaling is for a softmax, and not for $multilabel. Fit a temperature."))
    problem = getattr(getattr(network, "config", None), "problem_type", None)
    if problem == "multi_label_classification" and not spec.layout.multilabel and changed != "scaling":
        warn(_HAS_SIGMOIDS, ScoreKindWarning)
