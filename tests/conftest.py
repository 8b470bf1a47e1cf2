import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SETVALUED_TEST_DATA")
    if not folder:
        pytest.skip("needs real data: set SETVALUED_TEST_DATA to its folder")
    return Path(folder)
