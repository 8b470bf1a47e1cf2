import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import torch

from setvalued_torch.cli.main import main
from tests.forks import become_one_of_two_ranks, forked
from tests.images.command import logits_command, write_logits
from tests.pictures import read_arrays


def run_as_one_of_two(rank, port, command):
    """Run a command as torchrun would, and write down what it prints and the size of each batch that it takes."""
    become_one_of_two_ranks(rank, port)
    torch.set_num_threads(1)

    def count(module, inputs):
        if type(module).__name__ == "ShuffleNetV2":
            with Path(f"rank{rank}.txt").open("a") as log:
                print(len(inputs[0]), file=log)

    torch.nn.modules.module.register_module_forward_pre_hook(count)
    with Path("printed.txt").open("a") as printed, redirect_stdout(printed):
        sys.exit(main(command))


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "shares"), [(10, [["4", "2"], ["4"]]), (3, [["3"]])], ids=["uneven", "one idle"])
def test_two_processes_count_each_image_once(folder, output, weights, free_port, limit, shares):
    command = logits_command(folder, output, weights, limit=limit)
    with (
        forked(run_as_one_of_two, 0, free_port, command) as first,
        forked(run_as_one_of_two, 1, free_port, command) as second,
    ):
        pass
    assert (first.exitcode, second.exitcode) == (0, 0)
    assert Path("printed.txt").read_text() == f"{output}: {limit} images, top-1 100.000%, top-5 100.000%\n"
    assert [log.read_text().split() for log in sorted(Path().glob("rank*.txt"))] == shares
    assert list(output.parent.iterdir()) == [output]

    write_logits(folder, "alone.npz", weights, limit=limit)
    shared, alone = read_arrays(output), read_arrays("alone.npz")
    # Each of the two processes has one thread, which may add in another order.
    np.testing.assert_allclose(shared.pop("logits"), alone.pop("logits"), atol=1e-4)
    np.testing.assert_equal(shared, alone)
