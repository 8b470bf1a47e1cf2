"""A few bytes that tell a network's weights from others, whatever their device, precision or wrapping.

A sample of each tensor is hashed as rounded to bfloat16, and as rounded to float16. A cast keeps one of the two
hashes, while even a little training changes both. Names and order do not count, since wrappers change them.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from setvalued_torch.wrapper.eval_mode import in_eval_mode

SAMPLED_ENTRIES = 4096
_HALVES = {"bfloat16": torch.bfloat16, "float16": torch.float16}
_FSDP_CLASSES = {"FSDPModule", "FullyShardedDataParallel"}

Fingerprint = dict[str, Any]


def fingerprint_of(network: nn.Module) -> Fingerprint | None:
    """None if the network has no weights, or if some cannot be read, as when they are sharded or lazy."""
    if is_sharded(network) or not all(map(is_plain, network.parameters())):
        return None
    return in_eval_mode(network, lambda: _fingerprint(network))  # adapters merge their weights in train(False)


def _fingerprint(network: nn.Module) -> Fingerprint | None:
    parameters, buffers = _weights_in_use(network), _stored_buffers(network)
    if not parameters and not buffers:
        return None
    halves = [name for name, half in _HALVES.items() if any(part.dtype == half for part in parameters + buffers)]
    return {"parameters": _hashes(parameters), "buffers": _hashes(buffers), "halves": halves}


def differs(saved: Any, network: nn.Module) -> bool:
    """Whether the network's weights are known to differ from those of the fingerprint `saved`."""
    return saved is not None and disagree(saved, fingerprint_of(network))


def disagree(saved: Any, current: Any) -> bool:
    """Whether both fingerprints are known, and are of different weights. A damaged one agrees with none."""
    if saved is None or current is None:
        return False
    try:
        # A float16 and a bfloat16 copy of one network round differently, so only their signs can be compared.
        are_different_casts = saved["halves"] and current["halves"] and saved["halves"] != current["halves"]
        views = ["signs"] if are_different_casts else list(_HALVES)
        # A captured graph may also store non-persistent buffers, so buffers are compared only if they are equally many.
        kinds = (
            ["parameters", "buffers"] if saved["buffers"]["count"] == current["buffers"]["count"] else ["parameters"]
        )
        return not all(any(saved[kind][view] == current[kind][view] for view in views) for kind in kinds)
    except (KeyError, TypeError):
        return True


def is_sharded(network: nn.Module) -> bool:
    """Whether other ranks hold part of the weights. Classes are matched by name, since importing is slow."""
    kinds = {base.__name__ for module in network.modules() for base in type(module).__mro__}
    return bool(kinds & _FSDP_CLASSES) or any(
        type(weight).__name__ == "DTensor" or hasattr(weight, "ds_id") for weight in network.parameters()
    )


def is_plain(tensor: Tensor) -> bool:
    """Whether its values can simply be read: it is not lazy, sparse, quantised, sharded or on the meta device."""
    is_dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return is_dense and not tensor.is_meta and not tensor.is_quantized


def _weights_in_use(network: nn.Module) -> list[Tensor]:
    """The parameters with their pruning masks applied. `torch.nn.utils.prune` keeps them unpruned, as `*_orig`."""
    masks = {name.removesuffix("_mask") + "_orig": mask for name, mask in network.named_buffers() if "_mask" in name}
    return [weight * masks[name] if name in masks else weight for name, weight in network.named_parameters()]


def _stored_buffers(network: nn.Module) -> list[Tensor]:
    """The float buffers of the state_dict, such as running statistics. Other buffers are caches, which may grow."""
    floats = [buffer for buffer in network.buffers() if is_plain(buffer) and buffer.is_floating_point()]
    stored = {id(value) for value in network.state_dict(keep_vars=True).values()} if floats else set()
    return [buffer for buffer in floats if id(buffer) in stored]


def _hashes(tensors: list[Tensor]) -> dict[str, Any]:
    samples = [_sample(tensor) for tensor in tensors]
    views: dict[str, Callable[[Tensor], Tensor]] = {
        "bfloat16": lambda sample: sample.bfloat16().view(torch.int16),
        "float16": lambda sample: sample.half().view(torch.int16),
        "signs": torch.signbit,
    }
    return {"count": len(samples)} | {name: _hash(map(view, samples)) for name, view in views.items()}


def _sample(tensor: Tensor) -> Tensor:
    values = (torch.view_as_real(tensor) if tensor.is_complex() else tensor).detach().reshape(-1)
    step = max(1, -(-len(values) // SAMPLED_ENTRIES))
    while len(values) and math.gcd(step, len(values)) > 1:  # so that the sample visits every column
        step += 1
    return values[::step].cpu().float().contiguous()


def _hash(samples: Iterable[Tensor]) -> str:
    """A hash of the samples as a set, so that their order does not matter and tied weights count once."""
    digests = {hashlib.sha256(sample.numpy().tobytes()).digest() for sample in samples}
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()[:12]
