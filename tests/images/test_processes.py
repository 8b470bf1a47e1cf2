import numpy as np
import pytest

from setvalued_torch.images.pipeline import write_folder_logits
from tests.pictures import flags_of, read_arrays
from tests.torchrun import torchrun

# The command line, which also notes how many images each process gave to its network.
COUNTED_RUN = """
import os, sys, torch
from setvalued_torch.cli.main import main

def note(module, inputs):
    if type(module).__name__ == "ShuffleNetV2":
        with open(f"rank{os.environ['RANK']}.txt", "a") as log:
            print(len(inputs[0]), file=log)

torch.nn.modules.module.register_module_forward_pre_hook(note)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "shares"), [(10, [["4", "2"], ["4"]]), (3, [["3"]])], ids=["uneven", "one idle"])
def test_two_processes_count_each_image_once(folder, output, settings, tmp_path, limit, shares):
    (tmp_path / "counted.py").write_text(COUNTED_RUN)
    command = ["logits", folder, "-o", output, f"--limit={limit}", *flags_of(settings)]
    printed = torchrun("--nproc-per-node=2", "counted.py", *command, cwd=tmp_path)
    assert printed == f"{output}: {limit} images, top-1 100.000%, top-5 100.000%\n"
    assert [log.read_text().split() for log in sorted(tmp_path.glob("rank*.txt"))] == shares
    assert list(output.parent.iterdir()) == [output]

    write_folder_logits(folder, tmp_path / "alone.npz", settings, limit=limit)
    shared, alone = read_arrays(output), read_arrays(tmp_path / "alone.npz")
    # torchrun gives each process one thread, which may add in another order.
    np.testing.assert_allclose(shared.pop("logits"), alone.pop("logits"), atol=1e-4)
    np.testing.assert_equal(shared, alone)
