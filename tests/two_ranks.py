"""For the tests that run on each of two ranks."""

from contextlib import contextmanager
from unittest import mock

import torch
import torch.distributed as dist
from plain_loop import batches, groups, network, weights
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_localmo import LocalLMO


def sharded(model, mesh=None, **options):
    mesh = mesh or init_device_mesh("cpu", (2,))
    for module in (*model.children(), model):
        fully_shard(module, mesh=mesh, **options)
    return model


SPREAD = {"ddp": DistributedDataParallel, "fsdp": sharded}


def start_spread(strategy, dtype=torch.float64, **options):
    model = SPREAD[strategy](network(dtype))
    return model, LocalLMO(groups(model), **options)


def own_half(data=None):
    return (batches() if data is None else data).chunk(2, dim=1)[dist.get_rank()]


@contextmanager
def alone():
    """Inside, the code under test sees a single process."""
    with mock.patch.object(dist, "is_initialized", return_value=False):
        yield


def assert_ranks_agree(model):
    both = [None, None]
    dist.all_gather_object(both, weights(model).tolist())
    assert both[0] == both[1]
