"""Run the tests that need a GPU and, if they pass, the benchmark on it. Other arguments go to the benchmark.

python scripts/check_gpu.py [--scores LOGITS.npz] [--rows 50000]
"""

import argparse
import importlib.util
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = ("traffic", "peers", "shapes")


def main() -> int:
    _, for_benchmark = argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_known_args()
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no GPU. Install a CUDA or ROCm build of it, and check the driver.")
    for package, remedy in [("triton", "install the one that torch asks for"), ("pytest", "install the dev extra")]:
        if importlib.util.find_spec(package) is None:
            sys.exit(f"This check needs {package}; {remedy}.")
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}", flush=True)
    benchmark = [sys.executable, str(ROOT / "scripts/benchmark.py"), "--device", "cuda", "--only", *SECTIONS]
    failed = subprocess.call([sys.executable, "-m", "pytest", "-m", "cuda", "tests"], cwd=ROOT)
    return failed or subprocess.call([*benchmark, *for_benchmark])


if __name__ == "__main__":
    sys.exit(main())
