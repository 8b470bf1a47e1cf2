"""Put on the device what a kernel reads besides the scores: fitted tensors, strata, noise and the count of draws."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from setvalued_torch.kernels.arithmetic import working_type
from setvalued_torch.kernels.blocks import is_being_captured, is_traced
from setvalued_torch.kernels.noise import WORD, Draw
from setvalued_torch.kernels.recipe import Recipe


class _Copies(NamedTuple):
    content: Tensor
    """A copy on the host, to tell whether the fitted tensor has been written to since."""
    by_stream: dict[torch.cuda.Stream | None, Tensor]
    """One for each stream, since another stream could read a copy before it has arrived."""


_copies = WeakTensorKeyDictionary()
_read_by_graphs: dict[int, Tensor] = {}  # kept for ever: a CUDA graph may outlive its rule, and we cannot tell


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded."""
    if device.type != "cuda":
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def on_device(fitted: Tensor, device: torch.device) -> Tensor:
    """As contiguous float32. A host tensor is sent once, and nothing waits for it."""
    if not fitted.is_cpu:
        return fitted.to(device, torch.float32).contiguous()
    copies = _copies.get(fitted)
    if copies is None or not torch.equal(copies.content, fitted):
        copies = _copies[fitted] = _Copies(fitted.clone(memory_format=torch.contiguous_format), {})
    if is_capturing(device):
        sent = [copy for copy in copies.by_stream.values() if copy.device == device]
        source = sent[0] if sent else copies.content.float().pin_memory()  # a graph copies only from pinned memory
        _read_by_graphs[id(source)] = source
        return source.to(device, non_blocking=True)
    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
    if stream not in copies.by_stream:
        copies.by_stream[stream] = copies.content.float().to(device, non_blocking=True)
    return copies.by_stream[stream]


def by_row(values: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Strata or noise, contiguous. Nothing waits for a copy from the host."""
    if values.is_cpu and is_capturing(device):  # each replay would copy from memory that has been freed
        if any(stride and length > 1 for stride, length in zip(values.stride(), values.shape, strict=True)):
            raise ValueError(f"A CUDA graph cannot read strata or noise from the host; move them to {device} first.")
        return torch.full(values.shape, values[(0,) * values.ndim].item(), dtype=dtype, device=device)
    if values.is_pinned():  # the device would read it later, when the caller may have refilled it
        values = torch.empty(values.shape, dtype=dtype, device="cpu").copy_(values)
    return values.to(device, dtype, non_blocking=True).contiguous()


def levels_for(fitted: Tensor, scores: Tensor) -> Tensor:
    """Fitted numbers for tensor operations on these scores: in their working type, and on their device."""
    fitted = on_device(fitted, scores.device) if is_being_captured(scores) else fitted.to(working_type(scores))
    return fitted.to(scores.device, non_blocking=scores.is_cuda) if fitted.ndim else fitted


def levels_of_strata(fitted: Tensor, strata: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's level, out of one for each stratum, and whether its stratum has one."""
    strata = strata.to(scores.device) if is_traced() else by_row(strata, torch.int64, scores.device)
    known = strata.clamp(0, int(fitted.shape[0]) - 1)
    return levels_for(fitted, scores)[known], known == strata


def recipe_on_device(recipe: Recipe, device: torch.device) -> Recipe:
    def moved(fitted: Any) -> Any:
        return on_device(fitted, device) if isinstance(fitted, Tensor) and fitted.ndim else fitted

    threshold, edges, frequencies = map(moved, (recipe.threshold, recipe.edges, recipe.frequencies))
    return recipe._replace(threshold=threshold, edges=edges, frequencies=frequencies)


def is_counted_on_host(draw: Draw) -> bool:
    return not isinstance(draw.start, Tensor) or draw.start.is_cpu


def first_position(draw: Draw, rows: int, device: torch.device) -> tuple[int, Tensor]:
    """A number and a counter on the device, whose sum is the position of the first row."""
    if not is_counted_on_host(draw):
        return 0, torch.as_tensor(draw.start, device=device)
    still, replayed = _counters(device)
    # A CUDA graph replays the number that it was recorded with, so it also advances a counter to draw new noise.
    return int(draw.start) % WORD, replayed.add_(rows) if is_capturing(device) else still


@functools.cache
def _counters(device: torch.device) -> tuple[Tensor, ...]:
    with torch.inference_mode(False):
        return torch.zeros(2, dtype=torch.int64, device=device).unbind()
