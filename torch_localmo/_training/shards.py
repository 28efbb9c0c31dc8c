"""Whole tensors from FSDP2's shards, and back. Plain tensors pass through."""

from typing import Any

from torch import Tensor


def whole(x: Any) -> Tensor:
    """All of `x`. For a sharded tensor, every rank must call this."""
    full: Tensor = x.full_tensor() if hasattr(x, "device_mesh") else x
    return full


def shard_like(full: Tensor, like: Any) -> Tensor:
    """Split a tensor that every rank holds whole as `like` is split, with no communication."""
    if not hasattr(like, "device_mesh"):
        return full
    from torch.distributed.tensor import DTensor  # It is slow to import.

    return DTensor.from_local(full.detach(), like.device_mesh).redistribute(placements=like.placements)
