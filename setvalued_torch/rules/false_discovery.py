"""The rule that bounds the share of false labels, for inputs with several true ones."""

from setvalued_torch._public import public
from setvalued_torch.inputs.arguments import not_allowed
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.multilabel import FalseShare


@public
class FalseDiscovery(Rule):
    """The largest sets in which at most a share `error` of the labels is false, for inputs with several true labels.

    The share is taken within each input's set and averaged over all inputs, with 0 for an empty set. That mean is
    within the bound with probability 1 − `delta` over the calibration rows. Where most sets are empty, far more than
    `error` of all the labels given can be false, which `MultilabelEvaluation.pooled_false_share` shows.

    Args:
        error: The mean share of a set's labels that may be false, such as 0.1.
        delta: The chance that the bound fails.
        unit: `"example"` if the first dimension counts images, and the share is that of an image's marked pixels.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`. This rule is
            always for several true labels.

    Example:
        >>> import setvalued_torch as sv
        >>> held_out, labels = [[0.875, 0.75, 0.25]] * 100, [[1, 1, 0]] * 100
        >>> sv.FalseDiscovery(0.1, from_logits=False).fit(held_out, labels)([0.9, 0.25, 0.5])
        tensor([ True, False,  True])
    """

    def __init__(
        self,
        error: float,
        delta: float = 0.05,
        *,
        unit: str | None = None,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = True,
    ) -> None:
        if multilabel is not True:
            raise not_allowed("multilabel", multilabel, "True, or take SelectiveError for one true label")
        layout = InputLayout(dim, from_logits, ignore_index, unit, multilabel)
        super().__init__(RuleSpec(layout, FalseShare(error, "pac", delta)))
