"""The parts of a `DTensor`, as FSDP2 and tensor parallelism make them. Plain tensors pass through."""

import inspect
import math
import sys
from typing import Any

from torch import Tensor, nn

from ..gradients import real

_PLAIN = (Tensor, nn.Parameter)


def is_sharded(x: object) -> bool:
    if type(x) in _PLAIN:
        return False
    # Importing the module is slow, and no DTensor exists unless somebody has.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(x, module.DTensor)


def local(x: Any) -> Tensor:
    """This rank's part of `x`, sharing its memory."""
    return x if type(x) in _PLAIN or not is_sharded(x) else x._local_tensor  # type: ignore[no-any-return]


def flat_part(x: Tensor) -> Tensor:
    """This rank's entries of a dense, sparse or complex tensor, as a real vector."""
    return real(x.to_dense() if x.is_sparse else local(x)).flatten()


def placed_like(grad: Any, param: Any) -> Tensor:
    """A gradient that is split as its parameter is. Tensor parallelism may leave a partial sum instead."""
    if is_sharded(grad) and is_sharded(param) and grad.placements != param.placements:
        return grad.redistribute(placements=param.placements)  # type: ignore[no-any-return]
    return grad  # type: ignore[no-any-return]


def unreduced_part(grad: Any, param: Any) -> Tensor | None:
    """Entries whose mean over the ranks is `flat_part(placed_like(grad, param))`, with nothing sent.

    None if the gradient is split in another way than its parameter.
    """
    if not is_sharded(grad) or grad.placements == param.placements:
        return flat_part(grad)
    terms = 1
    for dim, (own, wanted) in enumerate(zip(grad.placements, param.placements, strict=True)):
        if own.is_partial() and wanted.is_replicate():
            terms *= grad.device_mesh.size(dim) if own.reduce_op == "sum" else 1
        elif own != wanted:
            return None
    return flat_part(grad) * terms


def is_partial(x: Any) -> bool:
    return is_sharded(x) and any(place.is_partial() for place in x.placements)


def whole(x: Any) -> Tensor:
    """All of `x`, on the device of its local part. For a sharded tensor, every rank must call this."""
    if not is_sharded(x):
        return x  # type: ignore[no-any-return]
    # Under CPU offload the shard is not on the device over which its mesh communicates.
    full: Tensor = x.to(x.device_mesh.device_type).full_tensor()
    return full.to(local(x).device)


def shard_count(x: Any) -> int:
    """Into how many distinct parts `x` is split."""
    if not is_sharded(x):
        return 1
    return math.prod(
        x.device_mesh.size(i) for i, place in enumerate(x.placements) if not place.is_replicate()
    )


def own_part(full: Tensor, like: Any) -> Tensor:
    """This rank's part of a tensor that every rank holds whole, split as `like` is. Nothing is sent."""
    if not is_sharded(like):
        return full
    from torch.distributed.tensor import DTensor, distribute_tensor

    mesh, full = like.device_mesh, full.detach()
    if "src_data_rank" in inspect.signature(distribute_tensor).parameters:
        split = distribute_tensor(full, mesh, like.placements, src_data_rank=None)
    else:  # torch 2.6
        split = DTensor.from_local(full, mesh).redistribute(mesh, like.placements)
    return local(split).to(full.device)
