"""Ctrl-C at any moment of a call leaves the network as it was."""

import random
import signal

import pytest
import torch
from torch import nn

import setvalued_torch as sv
from tests.forks import exit_code_of


def interrupt_calls():
    network = nn.Sequential(*(nn.Dropout(0.5) for _ in range(20)))
    network[3].eval()
    model, inputs = sv.SetValuedClassifier(network, sv.Penalized(0.1)), torch.randn(2, 5)
    modes, expected = [module.training for module in model.modules()], model(inputs)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    delays = random.Random(0)
    for _ in range(3000):
        try:
            signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-5, 1e-3))
            for _ in range(100):  # Python drops an interrupt that strikes in a finaliser, so this must end
                model(inputs)
        except KeyboardInterrupt:
            assert [module.training for module in model.modules()] == modes
            assert torch.is_grad_enabled()
    assert torch.equal(model(inputs), expected)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends signals")
def test_real_signals_change_no_mode():
    assert exit_code_of(interrupt_calls) == 0
