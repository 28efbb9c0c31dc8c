"""Each parameter's state: a step count, and the tensors that its geometry declares."""

from collections.abc import MutableMapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._geometry import Geometry, choose_geometry
from .._geometry.adam import LARGEST_SQUARE
from ..constraints._numerics.precision import working_dtype
from ..constraints.retraction import is_entrywise
from .gradients import real
from .ranks.shards import whole

Group: TypeAlias = dict[str, Any]
State: TypeAlias = MutableMapping[Tensor, dict[str, Any]]


def geometry_of(param: Tensor, group: Group) -> Geometry:
    return choose_geometry(
        None if group["exact"] else group["geometry"], param, group["constraint"], group.get("batch_dims")
    )


def steps_by_entries(param: Tensor, group: Group) -> bool:
    """Whether any part of the tensor can take its step without the rest."""
    return is_entrywise(group["constraint"]) and geometry_of(param, group).entrywise


def prepare_state(param: Tensor, record: dict[str, Any], group: Group) -> list[str]:
    """Create a parameter's state, or make it follow a change of device, dtype, set or geometry.

    Returns the keys of its tensors.
    """
    record.setdefault("step", 0)
    param = real(param)
    dtype = working_dtype(param.dtype)
    shapes = geometry_of(param, group).state_shapes(param, group["constraint"])
    if group["amsgrad"] and "exp_avg_sq" in shapes:
        shapes = {**shapes, LARGEST_SQUARE: shapes["exp_avg_sq"]}
    for key, shape in shapes.items():
        if key in record and record[key].shape == shape:
            record[key] = record[key].to(param.device, dtype).contiguous()
            continue
        # Only the first moment of a tensor that is gathered for its step is sharded like it.
        if key == "exp_avg" or steps_by_entries(param, group):
            fresh = torch.zeros_like(param, dtype=dtype, memory_format=torch.contiguous_format)
        else:
            fresh = torch.zeros(shape, dtype=dtype, device=param.device)
        record[key] = fresh.add_(_pooled(whole(record[key]), fresh)) if key in record else fresh
    return list(shapes)


def _pooled(old: Tensor, like: Tensor) -> Tensor | float:
    """A second moment, averaged over the dimensions in which `like` has size 1, or else over all."""
    if old.ndim != like.ndim or any(
        new not in (1, size) for new, size in zip(like.shape, old.shape, strict=True)
    ):
        return float(old.mean())
    return (old.sum_to_size(like.shape) * (like.numel() / max(1, old.numel()))).to(like)
