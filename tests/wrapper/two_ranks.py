"""Run a function in two real gloo processes on loopback."""

import datetime
import os
import pickle
import sys
import warnings

import torch
import torch.distributed as dist
from torch import nn

from tests.catalogue import seeded

RANKS = 2


def on_two_ranks(scenarios, folder):
    """What `scenarios(rank, folder)` returned on each."""
    torch.multiprocessing.spawn(_run_rank, (scenarios, folder), RANKS)
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(RANKS)]


def _run_rank(rank, scenarios, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ |= {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": str(RANKS)}
    os.environ |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}  # the libraries ask, but find the group made
    torch.set_num_threads(1)
    patience = datetime.timedelta(seconds=240)  # a hang becomes an error
    dist.init_process_group("gloo", f"file://{folder}/store", patience, RANKS, rank)
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(scenarios(rank, folder)))
    dist.destroy_process_group()


def outcome(action):
    """What it returned or raised, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = action()
        except Exception as error:
            result = f"{type(error).__name__}: {error}"
    return result, [str(warning.message) for warning in caught if warning.category is UserWarning]


def new_network(seed=0):
    network, generator = nn.Sequential(nn.Linear(10, 10), nn.BatchNorm1d(10), nn.Linear(10, 10)), seeded(seed)
    for weight in network.parameters():
        nn.init.normal_(weight, generator=generator)
    return network


def sharded(network):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (RANKS,))
    for layer in [module for module in network.modules() if isinstance(module, nn.Linear)]:
        fully_shard(layer, mesh=mesh)
    return fully_shard(network, mesh=mesh)
