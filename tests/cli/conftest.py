import pytest


@pytest.fixture
def small_blocks(monkeypatch):
    """`predict` then works through seven rows of eight classes at a time."""
    monkeypatch.setattr("setvalued_torch.cli.predictions._BLOCK_ENTRIES", 56)
