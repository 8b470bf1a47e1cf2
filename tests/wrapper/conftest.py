import gc

import pytest


@pytest.fixture(autouse=True)
def older_objects_frozen():
    """Accelerate and the exporters cause full collections, each of which would visit every imported library."""
    gc.freeze()
    yield
    gc.unfreeze()
