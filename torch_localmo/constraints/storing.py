"""A set's points in the type in which weights are stored."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._numerics.copies import cached_copy
from ._numerics.precision import HALF_DTYPES, widen
from ._numerics.rounding import round_by_pushing, round_by_shrinking, round_towards
from .base import Constraint

SomeSet = TypeVar("SomeSet", bound=Constraint)


def checked(project: Callable[[SomeSet, Tensor], Tensor]) -> Callable[[SomeSet, Tensor], Tensor]:
    """Give a `project` method the shape check, and support for empty and 16-bit tensors."""

    @functools.wraps(project)
    def wrapper(self: SomeSet, x: Tensor) -> Tensor:
        self.check(x)
        if x.numel() == 0:
            return x.clone()
        if x.dtype in HALF_DTYPES:
            return cast_inside(self, project(self, x.float()), x.dtype)
        return project(self, x)

    return wrapper


def nearest_stored_point(
    constraint: Constraint, x: Tensor, dtype: torch.dtype | None = None, *, roughly: bool = False
) -> Tensor:
    """Project `x` in `dtype`, by default its own. A point that is inside up to rounding stays where it is.

    With `roughly`, a set that has a quicker way in may take it.
    """
    wide, enter = widen(x), constraint.shortcuts().enter if roughly else None
    # A user's set is first called here, on a copy, so that a faulty one spoils no weight.
    nearest = (enter or constraint.project)(copy := wide.clone())
    if not isinstance(nearest, Tensor) or nearest.shape != x.shape:
        raise ValueError(f"{type(constraint).__name__}.project must return a tensor of its input's shape.")
    if not torch.allclose(copy, wide, rtol=0, atol=0, equal_nan=True):
        raise ValueError(f"{type(constraint).__name__}.project changed its input. Return a new tensor.")
    if x.numel() == 0:
        return x
    rounding = 0.0 if constraint.shortcuts().idempotent else 8 * torch.finfo(wide.dtype).eps
    if (nearest - wide).abs().max() <= rounding * wide.abs().max():
        return x if dtype in (None, x.dtype) else cast_inside(constraint, wide, dtype or x.dtype)
    return cast_inside(constraint, nearest, dtype or x.dtype)


def cast_inside(constraint: Constraint, x: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a point of the set to `dtype`, keeping it inside where plain rounding would not."""
    if dtype not in HALF_DTYPES:
        return x.to(dtype)
    known = constraint.shortcuts()
    if known.bounds is not None:
        return x.to(dtype).clamp(*stored_bounds(constraint, known.bounds, dtype, x.device))
    if known.contains is not None:
        return round_by_shrinking(x, dtype, known.contains)
    if known.round_inside is not None:
        return known.round_inside(x, dtype)
    return round_by_pushing(x, dtype, constraint.project)


def stored_bounds(
    box: Constraint, bounds: tuple[Any, Any], dtype: torch.dtype, device: torch.device
) -> tuple[Any, Any]:
    """A box's bounds, as two numbers or two tensors. For 16 bits, they are rounded inwards."""
    has_tensors = isinstance(bounds[0], Tensor) or isinstance(bounds[1], Tensor)
    if dtype not in HALF_DTYPES and not has_tensors:
        return bounds

    def cast() -> tuple[Any, Any]:
        low, high = round_towards(bounds[0], math.inf, dtype), round_towards(bounds[1], -math.inf, dtype)
        if (low > high).any():
            raise ValueError(f"{box!r} holds no {dtype} number. Widen it, or keep the weights in float32.")
        return (low.to(device), high.to(device)) if has_tensors else (low.item(), high.item())

    return cached_copy(box, bounds, (dtype, device), cast)
