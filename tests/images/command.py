"""Run `setvalued logits` with the colour network."""

import io
import json
import sys
from contextlib import redirect_stderr

from setvalued_torch.cli.main import main
from tests.pictures import MODEL, read_arrays


class CommandError(Exception):
    """Holds the line that the command printed when it failed."""


def logits_command(folder, output, weights, **flags):
    flags = {"model": MODEL, "weights": weights, "device": "cpu", "batch_size": 4, "workers": 0} | flags
    options = (f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}") for name, value in flags.items())
    return ["logits", str(folder), "-o", str(output), *options]


def write_logits(folder, output, weights, **flags):
    """Return the provenance of the file that was written."""
    with redirect_stderr(io.StringIO()) as printed:
        status = main(logits_command(folder, output, weights, **flags))
    sys.stderr.write(printed.getvalue())
    if status:
        raise CommandError(printed.getvalue().splitlines()[-1])
    return json.loads(read_arrays(output)["provenance"].item())
