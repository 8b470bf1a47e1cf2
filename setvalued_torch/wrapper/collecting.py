"""Add a loader's batches to a fit, and say which batch a bad row is in."""

from collections.abc import Generator
from contextlib import closing

from setvalued_torch.errors import Message
from setvalued_torch.fitting.pipeline import PendingFit
from setvalued_torch.inputs.batch import RawBatch
from setvalued_torch.wrapper.loaders import Scored
from setvalued_torch.wrapper.score_kinds import ScoreKinds


def collect(
    fit: PendingFit, batches: Generator[Scored, None, None], kinds: ScoreKinds, *, has_strata: bool, is_one_batch: bool
) -> None:
    seen = 0
    with closing(batches):
        for position, batch in enumerate(batches):
            if batch.table is not None and kinds.gives_logits != kinds.takes_logits:
                raise ValueError("This rule takes another kind of scores than the table has; make a new one for them.")
            scores = kinds.as_taken(batch.logits) if batch.table is None else batch.table
            strata = batch.strata if has_strata else None
            try:
                fit.add(RawBatch(scores, batch.labels, None, batch.counted, strata, batch.samples))
            except ValueError as error:
                if is_one_batch:
                    raise
                where = f"Batch {position}, which starts at sample {seen}: "
                raise ValueError(Message.of(error).prefixed(where)) from None
            seen += batch.samples or len(batch.logits)
