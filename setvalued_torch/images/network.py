"""A loaded network, and how a file of classes names its outputs or chooses among them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from torch import nn

from setvalued_torch.files.class_names import read_class_names
from setvalued_torch.files.imagenet import N_CLASSES, WORDNET_ID, wordnet_indices
from setvalued_torch.images.labels import IMAGENET_NAMES, OutputNames
from setvalued_torch.images.preprocessing import Preprocessing
from setvalued_torch.inputs.class_names import index_strings


@dataclass(frozen=True)
class Network:
    """A trained classifier.

    Attributes:
        published: Whether the weights are a model zoo's, rather than a user's own.
        n_outputs: How many classes it answers with.
        class_ids: The WordNet ids or numbers of the classes, if a file of classes gave them.
        kept_outputs: Which of the module's outputs are used, if not all.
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


def apply_class_file(network: Network, path: Path) -> Network:
    """Apply the file of --classes.

    A file with a class for each output names the outputs. A shorter one keeps only those that it lists, in its order.
    """
    listed = read_class_names(path, network.n_outputs)
    keys = listed.aliases if listed.aliases and WORDNET_ID.fullmatch(listed.aliases[0]) else listed.names
    if len(keys) == network.n_outputs:
        # If the network already has these names, match them by name, whatever their order in the file.
        order = _outputs_named(keys, network) if network.class_names else []
        if order != sorted(order) == list(range(network.n_outputs)):
            listed = listed.taken(sorted(range(len(order)), key=order.__getitem__))
            note = f"matched {path} to the network's classes by name; class numbers follow the network, not the file."
            network = replace(network, notes=[*network.notes, note])
        return replace(network, class_names=listed.names, class_ids=listed.aliases)

    numbered = all(key.isdecimal() and len(key) < 10 for key in keys)
    kept = list(map(int, keys)) if numbered else _outputs_named(keys, network)
    if unknown := [key for key, output in zip(keys, kept, strict=True) if not 0 <= output < network.n_outputs]:
        raise ValueError(
            f"{path} names {len(keys):,} classes, but the network has {network.n_outputs:,} outputs, and "
            f"{unknown[0]!r} is not exactly one of them. Name them all, one to a line, or list those to keep by "
            "number (for ImageNet, also by WordNet id or by name)."
        )
    if len(kept) < 2 or len(set(kept)) < len(kept):
        fault = f"lists output {Counter(kept).most_common(1)[0][0]} twice" if kept[1:] else "lists under two classes"
        raise ValueError(f"{path} {fault}; give each class to keep a line of its own.")
    if network.class_names is None:
        names = index_strings(network.n_outputs) if numbered else IMAGENET_NAMES
        network = replace(network, class_names=names)
    notes = [*network.notes, f"kept the {len(kept):,} of {network.n_outputs:,} outputs that {path} lists."]
    return replace(keep_outputs(network, kept), notes=notes)


def keep_outputs(network: Network, outputs: Sequence[int]) -> Network:
    """The network with only these of its module's outputs."""
    names = [network.class_names[output] for output in outputs] if network.class_names else None
    return replace(network, n_outputs=len(outputs), class_names=names, kept_outputs=outputs)


def _outputs_named(keys: Sequence[str], network: Network) -> list[int]:
    """The output that each WordNet id or name stands for, or −1."""
    if network.n_outputs == N_CLASSES and any(map(WORDNET_ID.fullmatch, keys)):
        return [wordnet_indices().get(key, -1) for key in keys]
    by_name = OutputNames(network.class_names or ())
    return [found[0] if len(found := by_name.find(key)) == 1 else -1 for key in keys]
