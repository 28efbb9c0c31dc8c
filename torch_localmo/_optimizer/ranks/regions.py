"""Which entries of a tensor each rank holds."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .group import Ranks
from .shards import is_sharded, own_part

# The indices along each dimension. Any sharding of torch's keeps all their combinations.
Region: TypeAlias = tuple[range | tuple[int, ...], ...]


def regions_of(tensors: Sequence[Tensor], ranks: Ranks) -> list[list[Region]]:
    """For each tensor, each rank's region. If any is sharded, all ranks must call this."""
    own = [_own_region(tensor) for tensor in tensors]
    by_rank = ranks.gather(own) if any(map(is_sharded, tensors)) else [own] * ranks.count
    return [list(regions) for regions in zip(*by_rank, strict=True)]


def whole_region(x: Tensor) -> Region:
    return tuple(map(range, x.shape))


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(map(len, region))


def index_of(region: Region) -> Any:
    """What selects the region from the whole tensor."""
    if len(ranges := [line for line in region if isinstance(line, range)]) == len(region):
        return tuple(slice(line.start, line.stop) for line in ranges)
    return torch.meshgrid(
        *(torch.tensor(line, dtype=torch.long, device="cpu") for line in region), indexing="ij"
    )


def _own_region(x: Tensor) -> Region:
    if not is_sharded(x):
        return whole_region(x)
    positions = own_part(torch.arange(x.numel(), device="cpu").view(x.shape), x)
    if positions.numel() == 0:
        return tuple(map(range, positions.shape))
    region: list[range | tuple[int, ...]] = []
    for dim, size in enumerate(x.shape):
        first_line = positions.movedim(dim, -1)[(0,) * (x.ndim - 1)]
        line = tuple((first_line // x.shape[dim + 1 :].numel() % size).tolist())
        run = range(line[0], line[-1] + 1)
        region.append(run if line == tuple(run) else line)
    return tuple(region)
