"""Compile the kernels for GPUs that need not be here. Their arguments are tensors with no memory."""

import contextlib
import re
import subprocess
from types import SimpleNamespace

import pytest
import torch

pytest.importorskip("triton")

import triton
from triton.backends.compiler import GPUTarget

from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.recipe import Penalty, Recipe
from setvalued_torch.kernels.triton import fits
from setvalued_torch.kernels.triton.launch import IS_INTERPRETED, Kernel, options
from setvalued_torch.kernels.triton.sets import label_sets as fused_sets

pytestmark = [pytest.mark.slow, pytest.mark.skipif(IS_INTERPRETED, reason="TRITON_INTERPRET turns the compiler off")]

TARGETS = {f"sm_{number}": GPUTarget("cuda", number, 32) for number in (75, 80, 90, 120)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)

BOUNDED = Recipe(True, 0.1, 1, 0.3, 5, frequencies=torch.ones(1))
RAPS = Recipe(True, torch.ones(2), 1, adaptive=True, penalty=Penalty(0.1, 1), shared_by="stratum")
BY_DIFFICULTY = RAPS._replace(shared_by="difficulty", edges=torch.ones(1))


def empty(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


LABELS = empty(8, dtype=torch.int64)
# The forms that need the most registers, in each kind of tile.
CALLS = {
    "a tile": lambda: fused_sets(empty(8, 4096), BOUNDED, 1, None, None),
    "short rows": lambda: fused_sets(empty(8, 2, dtype=torch.half), RAPS, 1, empty(8), LABELS),
    "pixels": lambda: fused_sets(empty(2, 21, 8, 8), BY_DIFFICULTY, 1, Draw(0, 0), None),
    "wide rows": lambda: fused_sets(empty(8, 262_144, dtype=torch.bfloat16), BY_DIFFICULTY, 1, Draw(0, 0), None),
    "wide pixels": lambda: fused_sets(empty(2, 50_257, 8), BOUNDED, 1, None, None),
    "contested": lambda: fits.contested_conformity(empty(8, 1000), BOUNDED),
    "conformity": lambda: fits.label_conformity(empty(8, 50_257), LABELS, BOUNDED),
    "standing": lambda: fits.label_standing(empty(8, 1000), LABELS, RAPS),
    "difficulty": lambda: fits.row_difficulty(empty(8, 100), False),
    "moments": lambda: fits.gap_moments(empty(8, 50_257), LABELS, 1.0),
    "counting": lambda: fits.values_within(empty(8, 1000), 0, 1),
}


class CompiledError(Exception):
    """Ends a call where it would launch its kernel."""


@pytest.fixture
def compiled(monkeypatch):
    """What Triton's own cache and specialisation make of a call's first launch."""

    def compile_for(target, call):
        driver = SimpleNamespace(
            get_current_target=lambda: TARGETS[target], get_current_device=lambda: target, get_current_stream=id
        )
        kernels = []

        def warm_up(kernel, _device, programs, warps, *arguments):
            chosen = options(warps, is_nvidia=TARGETS[target].backend == "cuda")
            kernels.append(kernel.function.warmup(*arguments, grid=(programs,), **chosen))
            raise CompiledError

        monkeypatch.setattr(triton.runtime.jit, "driver", SimpleNamespace(active=driver))
        monkeypatch.setattr(Kernel, "launch", warm_up)
        with contextlib.suppress(CompiledError):
            call()
        return kernels[0]

    return compile_for


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_kernel_compiles_with_no_spill(compiled, target, call, tmp_path):
    kernel = compiled(target, call)
    assert kernel.metadata.shared <= 48 * 1024
    if target == "gfx942":
        assert kernel.asm["hsaco"]
        return
    (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"])
    assert re.findall(rb"(?:STACK|LOCAL):(\d+)", usage) == [b"0", b"0"]


@pytest.mark.parametrize("name", ["a tile", "short rows", "contested", "conformity", "standing"])
def test_no_instruction_rounds_otherwise_than_the_host(compiled, name):
    """Only a difficulty's logarithm fuses and flushes, and no fit repeats that on the host."""
    instructions = set(re.findall(r"^\s+(\w+\.[\w.]*f32)\s", compiled("sm_80", CALLS[name]).asm["ptx"], re.MULTILINE))
    assert {each for each in instructions if re.search("fma|mad|ftz|approx|full", each)} == {"ex2.approx.f32"}


def test_no_number_causes_another_compile(compiled):
    def call(rows, classes, stride, number):
        scores = torch.empty_strided((rows, classes), (stride, 1), device="meta")
        recipe = Recipe(True, 1 / number, number, None, number, True, Penalty(number, number))
        return compiled("sm_80", lambda: fused_sets(scores, recipe, 1, Draw(number, number**8), None))

    first = call(256, 1000, 1000, 5)
    for others in [(1, 1024, 1024, 1), (16, 513, 2**31 + 16, 16), (2**31 + 1, 999, 1001, 512)]:
        assert call(*others) is first
