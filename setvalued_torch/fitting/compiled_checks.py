"""Checks that run inside a compiled graph. As Python, they would make every refit compile again."""

import zlib
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from setvalued_torch.errors import NotFittedError
from setvalued_torch.fitting.state_encoding import content_of, has_values, version_of

# Each writes to `seen`, which also keeps the compiler from dropping a call that has no result. The tag keeps them out
# of CUDA graphs, whose replays run no Python.
_library, _tags = torch.library.Library("setvalued_state", "DEF"), [torch.Tag.cudagraph_unsafe]
_library.define("unchanged(Tensor bits, Tensor(a!) seen) -> ()", tags=_tags)
_library.define("equal(Tensor first, Tensor second, Tensor(a!) seen, str message) -> ()", tags=_tags)
require_unchanged, require_equal = torch.ops.setvalued_state.unchanged, torch.ops.setvalued_state.equal
owners: WeakValueDictionary[int, Any] = WeakValueDictionary()
"""Each `StateBuffer` by its id, since only tensors and numbers pass through a graph."""


def is_compiled() -> bool:
    """Whether the graph being traced will run beside its module. An export has its numbers built in."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def _unchanged(bits: Tensor, seen: Tensor) -> None:
    """`seen` is the checksum and length of what the graph's numbers came from, the buffer's version, and its owner."""
    expected, used, version, owner = seen.tolist()
    if not has_values(bits) or (not bits.is_cpu and version_of(bits) == version):
        return
    # The two also differ if another thread tracked the threshold while the graph took its inputs.
    if zlib.crc32(content_of(bits[: 8 * used])) != expected and not (owner in owners and owners[owner].is_in_step()):
        raise NotFittedError(
            "The fitted state was changed in place, which a compiled graph cannot follow; "
            "call eval() or load_state_dict() on the model first."
        )
    seen[2] = version_of(bits)


def _equal(first: Tensor, second: Tensor, seen: Tensor, message: str) -> None:
    if first.tolist() != second.tolist():
        raise NotFittedError(message)


for _name, _check in (("unchanged", _unchanged), ("equal", _equal)):
    _library.impl(_name, _check, "CompositeExplicitAutograd")
    _library.impl(_name, lambda *_: None, "Meta")
