"""The rule that answers with one label or with none."""

from typing import Any

from torch import Tensor

from setvalued_torch._public import public
from setvalued_torch.inputs.batch import InputLayout
from setvalued_torch.rules.part import Bounds
from setvalued_torch.rules.partitions import partition_for
from setvalued_torch.rules.rule import Rule
from setvalued_torch.rules.spec import RuleSpec
from setvalued_torch.rules.targets.selective import ErrorAmongAnswers


@public
class SelectiveError(Rule):
    """The best label where the classifier is sure enough, and the empty set elsewhere, which means "ask a person".

    With probability 1 − `delta` over the calibration rows, at most a share `error` of the answers is wrong. The fit
    needs labelled rows that are independent of each other, and answers as many inputs as it can. If it can answer
    none, it warns, and says how many rows it would need or which error is within reach.

    Args:
        error: The share of the answers that may be wrong, such as 0.02.
        delta: The chance that the bound fails. With `per_stratum`, each stratum has this chance.
        per_stratum: As for `AverageError`.
        seed: The seed for the order in which the fit takes rows that are equally sure.
        dim, from_logits, ignore_index, multilabel: How to read the scores and labels, as for `Rule`.

    Attributes:
        threshold: A row is answered if its best label's log-odds, log(p / (1 − p)), are above this. It is -inf if all
            rows are answered, inf if none is, and a tensor with `per_stratum`.

    Example:
        >>> import setvalued_torch as sv
        >>> held_out, labels = [[0.95, 0.05]] * 100 + [[0.6, 0.4]] * 100, [0] * 150 + [1] * 50
        >>> rule = sv.SelectiveError(0.05, from_logits=False).fit(held_out, labels)
        >>> rule([[0.03, 0.97], [0.55, 0.45]])
        tensor([[False,  True],
                [False, False]])
    """

    def __init__(
        self,
        error: float,
        delta: float = 0.05,
        *,
        per_stratum: int | None = None,
        seed: int = 0,
        dim: int = -1,
        from_logits: bool = True,
        ignore_index: int = -100,
        multilabel: bool = False,
    ) -> None:
        layout, partition = (
            InputLayout(dim, from_logits, ignore_index, multilabel=multilabel),
            partition_for(False, per_stratum, None),
        )
        super().__init__(
            RuleSpec(layout, ErrorAmongAnswers(error, delta, seed), Bounds(min_size=1), partition=partition)
        )

    @property
    def threshold(self) -> Any:
        gate = self.ready().gate
        assert gate is not None
        return gate.level.clone() if isinstance(gate.level, Tensor) else gate.level
