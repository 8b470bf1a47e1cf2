"""Measure setvalued_torch beside plain PyTorch and each peer that is installed, and print Markdown tables.

python scripts/benchmark.py [--scores LOGITS.npz] [--images DIR] [--device cuda] [--only peers shapes]
"""

import argparse
import platform
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch

from benchmarks import (
    graphs,
    masks,
    multilabel,
    peers,
    pipeline,
    selective,
    shapes,
    shift,
    start,
    steps,
    streaming,
    study,
    traffic,
    variants,
)
from benchmarks.workloads import imagenet_like, shapes_that_strain_a_gpu, small_shapes
from setvalued_torch.kernels import cpu

SECTIONS = (
    "peers",
    "selective",
    "multilabel",
    "shift",
    "shapes",
    "small",
    "strain",
    "masks",
    "steps",
    "variants",
    "compiled",
    "portable",
    "onnx",
    "start",
    "scaling",
    "streaming",
    "study",
    "pipeline",
    "traffic",
)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="default: all")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--scores", type=Path, help="real logits and labels to tile; default: a seeded generator")
    parser.add_argument(
        "--answer-on",
        type=Path,
        nargs="+",
        default=(),
        help="more files of scores and labels for the selective section",
    )
    parser.add_argument("--multilabel-scores", type=Path, help="probabilities from sigmoids, and labels of 0 and 1")
    parser.add_argument("--rows", type=int, default=50_000, help="the other workloads grow or shrink with it")
    parser.add_argument("--rounds", type=int, default=9, help="the most timings that a median has")
    parser.add_argument("--images", type=Path, help="a folder of images, which the pipeline section needs")
    parser.add_argument("--model", default="timm/resnet50.a1_in1k", help="the network of the pipeline section")
    return parser.parse_args()


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()} ({torch.backends.cpu.get_cpu_capability()}), device {device}"


def main() -> None:
    args = parse_arguments()
    torch.set_num_threads(args.threads)
    cpu.PATIENCE = 0  # The section "start" has a process's first calls, and the others have those that come later.
    rows = imagenet_like(args.rows, args.scores).to(args.device)
    sections: dict[str, Callable[[], Iterable[str]]] = {
        "peers": lambda: peers.run(rows, args.rounds),
        "selective": lambda: selective.run(rows, args.rounds, args.answer_on),
        "multilabel": lambda: multilabel.run(args.multilabel_scores, args.rows, args.rounds),
        "shift": lambda: shift.run(rows, args.rounds),
        "shapes": lambda: shapes.run(rows, args.rounds),
        "small": lambda: shapes.run_predictions(small_shapes(rows), args.rounds),
        "strain": lambda: shapes.run_predictions(shapes_that_strain_a_gpu(rows), args.rounds),
        "masks": lambda: masks.run(args.rows),
        "steps": lambda: steps.run(rows, args.rounds),
        "variants": lambda: variants.run(rows, args.rounds),
        "compiled": lambda: graphs.run_compiled(rows, args.rounds),
        "portable": lambda: graphs.run_portable(rows, args.rounds),
        "onnx": lambda: graphs.run_onnx(rows, args.rounds),
        "start": start.run,
        "scaling": lambda: shapes.run_scaling(rows, args.rounds),
        "streaming": lambda: streaming.run(args.rows, args.device),
        "study": lambda: study.run(rows.logits, rows.labels),
        "pipeline": lambda: (
            pipeline.run(args.images, args.model, args.device, 128) if args.images else ["Skipped: it needs --images."]
        ),
        "traffic": traffic.run,
    }
    print(f"{hardware(args.device)}, {args.threads} threads, torch {torch.__version__}, NumPy {np.__version__}.")
    for name in args.only:
        print(f"\n## {name}\n")
        for line in sections[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
