"""What loading a network from torchvision or from timm has in common."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field

from torch import nn

from setvalued_torch.images.preprocessing import Preprocessing


@dataclass(frozen=True)
class Network:
    """A trained classifier.

    Attributes:
        published: Tells a model zoo's weights from a user's own.
        n_outputs: How many classes it answers with.
        class_ids: Their WordNet ids or numbers, if a file of classes gave them.
        kept_outputs: Which outputs of the module those are, if not all.
        notes: What was assumed, to tell the user.
        options: What timm built the module with, if that changes its logits.
    """

    module: nn.Module
    preprocessing: Preprocessing
    model: str
    weights: str
    published: bool
    n_outputs: int
    class_names: Sequence[str] | None = None
    train_size: int | None = None
    class_ids: Sequence[str] | None = None
    kept_outputs: Sequence[int] | None = None
    notes: Sequence[str] = ()
    options: Mapping[str, object] = field(default_factory=dict)


@contextmanager
def downloading(what: str, source: str) -> Iterator[None]:
    try:
        with redirect_stdout(sys.stderr):  # torch.hub announces a download among the results.
            yield
    except Exception as error:  # Each hub client has its own family of errors.
        raise OSError(
            f"could not download the weights of {what} ({error}). Fetch {source} some other way, "
            "and pass the file with --weights FILE."
        ) from error
