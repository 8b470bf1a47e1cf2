"""The trial on first use, and the ways back to the portable path."""

import functools
import sys

import pytest
import torch

pytest.importorskip("triton")

import setvalued_torch as sv
from setvalued_torch.kernels import device_copies, portable, sets, triton
from setvalued_torch.kernels.device_copies import by_row
from setvalued_torch.kernels.noise import Draw
from setvalued_torch.kernels.paths import path_for
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton import fits, path
from setvalued_torch.kernels.triton import sets as fused_sets
from setvalued_torch.kernels.triton.launch import Kernel
from setvalued_torch.kernels.triton.layout import device_tile, layout_of
from setvalued_torch.kernels.triton.trials import HardRows
from tests.catalogue import draw
from tests.kernels.triton.hard_inputs import VIEWS

LOGITS, LABELS = draw(20)
TOP_THREE = portable.label_sets(LOGITS, Recipe(True, min_size=3), 1, None, None)


@pytest.fixture(autouse=True)
def _nothing_tried_yet(monkeypatch):
    monkeypatch.setattr(path, "passed_forms", set())


def test_a_form_is_tried_once(device, launches):
    sv.TopK(3)(LOGITS.to(device))
    assert len(launches) == 2
    sv.TopK(1)(LOGITS[:7, :9].to(device))
    assert len(launches) == 3
    sv.TopK(1)(LOGITS.half().to(device))
    assert len(launches) == 5


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_the_trial_is_of_the_kernel_that_the_rows_get(device, view):
    scores, dim = view(torch.zeros(3, 21, 4, 6, device=device))
    tile = device_tile(layout_of(scores, dim)[1])
    placed = HardRows(scores.shape[dim], scores.dtype, device, tile).scores(from_logits=True)[1]
    assert device_tile(layout_of(placed, int(tile.classes_last))[1]) == tile


def with_ties_reversed(function):
    return lambda scores, *others: function(scores.flip(1), *others).flip(1)


def with_first_result_scaled(function):
    def scaled(*arguments):
        result = function(*arguments)
        return (result[0] * 1.001, *result[1:]) if isinstance(result, tuple) else result * 1.001

    return scaled


CALLS = {
    "label_sets": lambda logits, _: sets.label_sets(logits, Recipe(True, min_size=3)),
    "label_conformity": lambda logits, labels: sets.label_conformity(logits, labels, Recipe(True)),
    "label_standing": lambda logits, labels: sets.label_standing(logits, labels, Recipe(True))[1:],
    "contested_conformity": lambda logits, _: sets.contested_conformity(logits, Recipe(True)),
    "row_difficulty": lambda logits, _: sets.row_difficulty(logits, True),
    "values_within": lambda logits, _: path_for(logits).values_within(logits, 0, 1),
    "gap_moments": lambda logits, labels: path_for(logits).gap_moments(logits, labels, 1.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_kernel_is_caught_and_warned_of_once(device, name, monkeypatch, launches):
    module, spoilt = (fused_sets, with_ties_reversed) if name == "label_sets" else (fits, with_first_result_scaled)
    monkeypatch.setattr(module, name, spoilt(getattr(module, name)))
    arguments = LOGITS.to(device), LABELS.to(device)
    with pytest.warns(sv.SetupWarning, match=f"{name} differs from the portable one") as warned:
        found = CALLS[name](*arguments)
    assert torch.equal(sv.TopK(3)(arguments[0]).cpu(), TOP_THREE)
    assert len(warned) == len(launches) == 1
    monkeypatch.setenv("SETVALUED_KERNELS", "portable")
    torch.testing.assert_close(found, CALLS[name](*arguments), rtol=0, atol=0)


def failing_with(error):
    def launch(*_):
        raise error

    return launch


def test_a_kernel_that_does_not_compile_is_warned_of_once(device, monkeypatch):
    monkeypatch.setattr(Kernel, "launch", failing_with(RuntimeError("Failed to find C compiler")))
    with pytest.warns(sv.SetupWarning, match="could not be compiled or run .*C compiler.* needs gcc or clang"):
        assert torch.equal(sv.TopK(3)(LOGITS.to(device)).cpu(), TOP_THREE)
    assert torch.equal(sv.TopK(3)(LOGITS.to(device)).cpu(), TOP_THREE)


def test_a_full_device_is_no_fault_of_the_kernel(device, monkeypatch):
    monkeypatch.setattr(Kernel, "launch", failing_with(torch.OutOfMemoryError()))
    with pytest.raises(torch.OutOfMemoryError):
        sv.TopK(3)(LOGITS.to(device))
    assert path_for(LOGITS.to(device)) is path


def test_a_capture_puts_off_the_trial(device, monkeypatch, launches):
    with monkeypatch.context() as patch:
        patch.setattr(path, "is_capturing", lambda _: True)
        with pytest.warns(sv.SetupWarning, match="Call the rule once before the capture"):
            assert torch.equal(sv.TopK(3)(LOGITS.to(device)).cpu(), TOP_THREE)
    assert not launches
    sv.TopK(3)(LOGITS.to(device))
    monkeypatch.setattr(path, "is_capturing", lambda _: True)
    sv.TopK(3)(LOGITS.to(device))
    assert len(launches) == 3


def test_a_fitted_tensor_is_sent_once_and_again_when_it_changes(device, monkeypatch):
    fitted = torch.tensor([0.25, 0.5], dtype=torch.float64)
    sent = device_copies.on_device(fitted, device)
    assert device_copies.on_device(fitted, device) is sent
    sent = device_copies.on_device(fitted.mul_(2), device)
    assert sent.tolist() == [0.5, 1]
    monkeypatch.setattr(device_copies, "is_capturing", lambda _: True)
    assert device_copies.on_device(fitted, device) is sent


def test_a_graph_moves_on_from_a_position_on_the_host(device, monkeypatch):
    def position():
        start, counter = device_copies.first_position(Draw(0, 100), 8, device)
        return start + int(counter)

    with monkeypatch.context() as patch:
        patch.setattr(device_copies, "is_capturing", lambda _: True)
        assert position() + 8 == position()
    assert position() == 100


def test_a_graph_reads_no_strata_from_the_host(device, monkeypatch):
    monkeypatch.setattr(device_copies, "is_capturing", lambda _: True)
    assert device_copies.by_row(torch.tensor(3).expand(1, 2), torch.int64, device).tolist() == [[3, 3]]
    with pytest.raises(ValueError, match="cannot read strata or noise from the host"):
        device_copies.by_row(torch.arange(2), torch.int64, device)


def test_what_the_kernels_cannot_read_goes_to_the_portable_path(device, launches):
    logits = LOGITS.to(device)
    assert path_for(logits.double()) is path_for(logits.to("meta")) is portable
    assert path_for(torch.complex(logits, logits).conj().imag) is portable  # its memory has the other sign
    assert torch.vmap(lambda row: row + (path_for(row) is not portable))(logits).equal(logits)
    assert not launches


@pytest.fixture
def _triton_not_loaded_yet(monkeypatch):
    monkeypatch.setenv("SETVALUED_KERNELS", "triton")
    monkeypatch.setattr(triton, "_path", functools.cache(vars(triton)["_path"].__wrapped__))
    for name in [name for name in sys.modules if name.startswith(f"{triton.__name__}.")]:
        monkeypatch.delitem(sys.modules, name)
        monkeypatch.delattr(triton, name.rpartition(".")[2])


@pytest.mark.usefixtures("_triton_not_loaded_yet")
def test_without_triton_the_portable_path_serves_quietly(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert path_for(LOGITS) is portable
    assert torch.equal(sv.TopK(3)(LOGITS), TOP_THREE)


@pytest.mark.usefixtures("_triton_not_loaded_yet")
def test_a_broken_triton_is_warned_of_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton.language", None)
    with pytest.warns(sv.SetupWarning, match="Triton could not be loaded"):
        assert path_for(LOGITS) is portable
    assert torch.equal(sv.TopK(3)(LOGITS), TOP_THREE)


def test_pinned_values_are_read_before_the_call_returns(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda _: True)
    strata = torch.arange(4)
    sent = by_row(strata, torch.int64, torch.device("cpu"))
    strata.zero_()
    assert sent.tolist() == [0, 1, 2, 3]
