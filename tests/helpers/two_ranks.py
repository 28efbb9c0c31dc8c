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

# FSDP2 needs these two on a CPU, where they have nothing to do. torch 2.6 lacks them.
if not hasattr(torch.cpu.Stream, "record_event"):
    torch.cpu.Stream.record_event = lambda stream: torch.cpu.Event()
    torch.cpu.Stream.wait_event = lambda stream, event: None


def sharded(model, mesh=None, **options):
    mesh = mesh or init_device_mesh("cpu", (2,))
    if torch.__version__ < "2.7":  # On a CPU, its second gathering of the weights breaks the backward pass.
        options["reshard_after_forward"] = False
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
