"""Sums over processes, and the shards of FSDP2's parameters."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .constraints.precision import widest_dtype


@dataclass(frozen=True)
class Ranks:
    """The processes that train one model together."""

    group: "dist.ProcessGroup | None" = None
    together: bool = True

    @property
    def count(self) -> int:
        joined = self.together and dist.is_available() and dist.is_initialized()
        return dist.get_world_size(self.group) if joined else 1

    @property
    def is_first(self) -> bool:
        return self.count == 1 or dist.get_rank(self.group) == 0

    def sum(self, values: Sequence[float], device: torch.device) -> list[float]:
        """Add up each value over the ranks, in one collective."""
        if self.count == 1:
            return list(values)
        totals = torch.tensor(values, dtype=widest_dtype(device), device=device)
        dist.all_reduce(totals, group=self.group)
        return totals.tolist()

    def call_roll(self, device: torch.device) -> None:
        """Fail if a rank has run out of inputs under `join()`, where any other collective would hang."""
        # Such a rank waits in a collective of just this shape, and adds nothing to it.
        present = torch.ones(1, device=device)
        dist.all_reduce(present, group=self.group)
        if present.item() < self.count:
            raise RuntimeError(
                "A rank has run out of inputs, and LocalLMO needs every rank's loss. Give all ranks the "
                "same number of batches, as DistributedSampler does, or stop them together with "
                "join(throw_on_early_termination=True)."
            )

    def check_shards(self, params: Sequence[Tensor]) -> None:
        for shards in {shard_count(param) for param in params}:
            if self.count % shards:
                raise ValueError(
                    f"A parameter is sharded over {shards} ranks, but LocalLMO works with {self.count}. "
                    "Keep average_loss=True, with a process_group that holds all of the shards."
                )

    def __deepcopy__(self, _: object) -> "Ranks":
        return self  # A process group cannot be copied.


def read_scalars(scalars: Sequence[Tensor]) -> list[float]:
    """Bring many 0-d tensors to the host in one round trip."""
    if not scalars:
        return []
    device = scalars[-1].device
    return torch.stack([s if s.device == device else s.to(device) for s in scalars]).tolist()


def is_sharded(x: object) -> bool:
    # Importing the module is slow, and no DTensor exists unless somebody has.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(x, module.DTensor)


def local(x: Any) -> Tensor:
    """This rank's part of `x`, sharing its memory."""
    return x._local_tensor if is_sharded(x) else x  # type: ignore[no-any-return]


def whole(x: Any) -> Tensor:
    """All of `x`. For a sharded tensor, every rank must call this."""
    return x.full_tensor() if is_sharded(x) else x  # type: ignore[no-any-return]


def shard_count(x: Any) -> int:
    """Into how many distinct parts `x` is split."""
    if not is_sharded(x):
        return 1
    return math.prod(
        x.device_mesh.size(i) for i, place in enumerate(x.placements) if not place.is_replicate()
    )


def shard_like(full: Tensor, like: Any) -> Tensor:
    """Split a tensor that every rank holds whole as `like` is split, with no communication."""
    if not is_sharded(like):
        return full
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(full.detach(), like.device_mesh, like.placements, src_data_rank=None)


def join_like(part: Tensor, like: Any) -> Tensor:
    """The inverse of `local`: view this rank's `part` as one shard of a tensor split as `like` is."""
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(part, like.device_mesh, like.placements, shape=like.shape, stride=like.stride())
