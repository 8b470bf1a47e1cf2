"""Run the tests that need a GPU and, if they pass, the benchmark on it. Other arguments go to the benchmark.

python scripts/check_gpu.py [--scores LOGITS.npz] [--rows 50000]
"""

import argparse
import importlib.util
import shlex
import subprocess
import sys
import time
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = ("strain", "shapes", "small")
SECONDS_FOR_TESTS, SECONDS_IN_ALL = 390, 570


def main() -> int:
    _, for_benchmark = argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_known_args()
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no GPU. Install a CUDA or ROCm build of it, and check the driver.")
    for package, remedy in [("triton", "install the one that torch asks for"), ("xdist", "install the dev extra")]:
        if importlib.util.find_spec(package) is None:
            sys.exit(f"This check needs {package}; {remedy}.")
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}", flush=True)
    tests = ["-m", "pytest", "-m", "cuda", "-n", "auto", "--maxprocesses", "8", "tests"]  # mostly compiling, on the CPU
    benchmark = [str(ROOT / "scripts/benchmark.py"), "--device", "cuda", "--only", *SECTIONS, *for_benchmark]
    start = time.monotonic()
    failed = _run("The tests", tests, SECONDS_FOR_TESTS, ROOT)
    return failed or _run("The benchmark", benchmark, SECONDS_IN_ALL - (time.monotonic() - start))


def _run(what: str, arguments: list[str], seconds: float, folder: Path | None = None) -> int:
    try:
        return subprocess.call([sys.executable, *arguments], cwd=folder, timeout=seconds)
    except subprocess.TimeoutExpired:
        sys.exit(
            f"{what} did not finish in {seconds:.0f} s. Triton has cached the kernels that it compiled, so run this "
            f"again, or run it with no limit: python {shlex.join(arguments)}"
        )


if __name__ == "__main__":
    sys.exit(main())
