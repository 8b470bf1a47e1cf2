import copy
import weakref

import pytest
import torch

from setvalued_torch.fitting import spill
from setvalued_torch.fitting.spill import Spill


class OnDevice(torch.Tensor):
    """Passes for a device's tensor. What went through the file comes back as a plain one."""

    is_cpu = False


def block(value):
    return torch.full((10, 10), float(value)).as_subclass(OnDevice), None


def places(blocks):
    return ["device" if isinstance(scores, OnDevice) else "file" for scores, _ in blocks]


@pytest.fixture
def blocks(monkeypatch):
    monkeypatch.setattr(spill, "MEMORY_BUDGET", 800)  # two blocks
    return Spill()


def test_blocks_stay_on_their_device_while_they_are_within_the_budget(blocks):
    for value in range(4):
        blocks.append(block(value))
    assert places(blocks) == ["device", "device", "file", "file"]
    for each in blocks, copy.copy(blocks):
        assert [float(scores.mean()) for scores, _ in each] == [0, 1, 2, 3]


def test_neither_the_giver_nor_a_reader_can_change_a_block(blocks):
    given = block(1)
    blocks.append(given)
    given[0].zero_()
    next(iter(blocks))[0].zero_()
    assert next(iter(blocks))[0].eq(1).all()


def test_a_failed_batch_takes_none_of_the_budget(blocks):
    with pytest.raises(AttributeError):
        blocks.add(lambda _: (block(0)[0], "no tensor"), torch.zeros(10, 10))
    blocks.append(block(1))
    blocks.append(block(2))
    assert places(blocks) == ["device", "device"]


def test_a_full_device_leaves_its_blocks_to_the_host(blocks, monkeypatch):
    def clone(*_, **__):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(OnDevice, "clone", clone)
    blocks.append(block(1))
    assert places(blocks) == ["file"]


def test_closing_frees_the_device(blocks, monkeypatch):
    held = [block(1)[0]]
    watched = weakref.ref(held[0])
    monkeypatch.setattr(OnDevice, "clone", lambda *_, **__: held.pop())
    blocks.append(block(1))
    assert watched() is not None
    blocks.close()
    assert watched() is None


@pytest.mark.cuda
def test_rows_from_a_gpu_come_back_there(blocks):
    before = torch.cuda.memory_allocated()
    for value in range(3):
        blocks.append((torch.full((10, 10), float(value), device="cuda"),))
    assert torch.cuda.memory_allocated() > before
    assert [(scores.is_cuda, float(scores.mean())) for (scores,) in blocks] == [(True, 0), (True, 1), (True, 2)]
