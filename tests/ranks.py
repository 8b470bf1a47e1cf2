"""Run a function in several real gloo processes on loopback."""

import datetime
import multiprocessing
import os
import pickle
import sys
import warnings

import torch
import torch.distributed as dist

import setvalued_torch as sv

# Importing these takes longer than the tests do, so one server imports them and forks every rank.
PRELOADED = [
    "accelerate",
    "lightning",
    "numba",
    "pytest",
    "timm",
    "torch._dynamo",
    "torch.distributed.checkpoint",
    "torch.distributed.fsdp",
    "transformers.trainer_pt_utils",
]
OUR_WARNINGS = (sv.GuaranteeWarning, sv.InputWarning, sv.SetupWarning, sv.StaleFitWarning)


def on_ranks(count, scenarios, folder):
    """What `scenarios(rank, folder)` returned on each rank."""
    multiprocessing.set_forkserver_preload(PRELOADED)
    method = "forkserver" if sys.platform == "linux" else "spawn"  # forking after importing torch is only safe on Linux
    torch.multiprocessing.start_processes(_run_rank, (count, scenarios, folder), count, start_method=method)
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(count)]


def _run_rank(rank, count, scenarios, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ |= {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": str(count)}
    os.environ |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}  # the libraries read these, but use the group below
    torch.set_num_threads(1)
    patience = datetime.timedelta(seconds=240)  # a hang becomes an error
    dist.init_process_group("gloo", f"file://{folder}/store", patience, count, rank)
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(scenarios(rank, folder)))
    dist.destroy_process_group()


def outcome(action):
    """What it returned or raised, and the warnings that this package gave. Errors and warnings are "Class: text"."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = action()
        except Exception as error:
            result = f"{type(error).__name__}: {error}"
    ours = [warning.message for warning in caught if issubclass(warning.category, OUR_WARNINGS)]
    return result, [f"{type(warning).__name__}: {warning}" for warning in ours]
