"""Share a network's weights among the ranks with FSDP2."""

import torch.distributed as dist
from torch import nn


def sharded(network):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for layer in [module for module in network.modules() if isinstance(module, nn.Linear)]:
        fully_shard(layer, mesh=mesh)
    return fully_shard(network, mesh=mesh)
