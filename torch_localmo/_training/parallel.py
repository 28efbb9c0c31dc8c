"""Spreading a model over the processes that `torchrun` started."""

from contextlib import AbstractContextManager, nullcontext

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel


def spread(model: nn.Module, strategy: str, device: torch.device) -> nn.Module:
    """The module to call in training. With "fsdp" it is `model` itself, sharded in place."""
    if strategy == "ddp":
        return DistributedDataParallel(model, device_ids=[device] if device.type == "cuda" else None)
    if strategy == "fsdp":
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        for tensor in model.state_dict().values():  # Unlike DDP, FSDP trusts the ranks to start alike.
            dist.broadcast(tensor, src=0)
        mesh = init_device_mesh(device.type, (dist.get_world_size(),))
        for layer in model.children():
            if any(True for _ in layer.parameters()):
                fully_shard(layer, mesh=mesh)
        fully_shard(model, mesh=mesh)
    return model


def rank_and_count(strategy: str) -> tuple[int, int]:
    return (0, 1) if strategy == "single" else (dist.get_rank(), dist.get_world_size())


def reducing(module: nn.Module, is_last: bool) -> AbstractContextManager[object]:
    """DDP need only average the gradients after a step's last microbatch."""
    return module.no_sync() if isinstance(module, DistributedDataParallel) and not is_last else nullcontext()
