"""Sets that bound each entry on its own."""

import math
from typing import Any

import torch
from torch import Tensor

from ._numerics.copies import cached_copy
from ._numerics.precision import HALF_DTYPES, widen
from .arguments import Numbers, as_numbers, as_size, check_interval
from .base import Constraint, checked
from .registry import register_constraint


@register_constraint("box")
class Box(Constraint):
    """`low <= x <= high`, entry by entry. Each bound is a number, or a tensor that broadcasts to `x`.

    Example:
        >>> import torch
        >>> Box(low=0.0).project(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
        >>> Box(high=torch.tensor([1.0, 5.0])).project(torch.tensor([3.0, 3.0]))
        tensor([1., 3.])
    """

    _idempotent = _entrywise = True

    def __init__(self, low: Numbers = -math.inf, high: Numbers = math.inf) -> None:
        lows, highs = as_numbers(low, "low"), as_numbers(high, "high")
        self.low: Any = lows if lows.ndim else lows.item()
        self.high: Any = highs if highs.ndim else highs.item()
        try:
            check_interval(self.low, self.high, "box")
        except RuntimeError:
            shapes = f"{tuple(lows.shape)} and {tuple(highs.shape)}"
            raise ValueError(f"The box's low and high must broadcast together; got {shapes}.") from None

    @checked
    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self._bounds(x.dtype, x.device))

    def violation(self, x: Tensor) -> float:
        """The largest distance of an entry from its interval."""
        x = widen(x.detach())
        return float((self.project(x) - x).abs().max()) if x.numel() else 0.0

    def check(self, x: Tensor) -> None:
        for bound in (self.low, self.high):
            try:
                if isinstance(bound, Tensor):
                    bound.expand(x.shape)
            except RuntimeError:
                raise ValueError(
                    f"A box bound of shape {tuple(bound.shape)} does not broadcast to a tensor of shape "
                    f"{tuple(x.shape)}. Give that tensor a group of its own."
                ) from None

    def coupled_dims(self, x: Tensor) -> tuple[int, ...]:
        return ()

    def boundary_fraction(self, x: Tensor) -> float:
        """The share of entries at a bound."""
        low, high = self._bounds(x.dtype, x.device)
        return float(((x <= low) | (x >= high)).float().mean())

    def _round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return x.to(dtype).clamp(*self._bounds(dtype, x.device))

    def _has_tensor_bounds(self) -> bool:
        return isinstance(self.low, Tensor) or isinstance(self.high, Tensor)

    def _bounds(self, dtype: torch.dtype, device: torch.device) -> tuple[Any, Any]:
        if dtype not in HALF_DTYPES and not self._has_tensor_bounds():
            return self.low, self.high
        return cached_copy(self, (self.low, self.high), (dtype, device), lambda: self._cast(dtype, device))

    def _cast(self, dtype: torch.dtype, device: torch.device) -> tuple[Any, Any]:
        """For 16 bits, the bounds are rounded inwards."""
        low, high = _round_towards(self.low, math.inf, dtype), _round_towards(self.high, -math.inf, dtype)
        if (low > high).any():
            raise ValueError(f"{self!r} holds no {dtype} number. Widen it, or keep the weights in float32.")
        return (low.to(device), high.to(device)) if self._has_tensor_bounds() else (low.item(), high.item())


@register_constraint("linf_ball")
class LinfBall(Box):
    """`|x| <= radius`, entry by entry.

    Example:
        >>> import torch
        >>> LinfBall(1.0).project(torch.tensor([-3.0, 0.5]))
        tensor([-1.0000,  0.5000])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = radius

    @property
    def radius(self) -> float:
        return float(self.high)

    @radius.setter
    def radius(self, radius: float) -> None:
        self.high = as_size(radius, "radius")
        self.low = -self.high


def _round_towards(bound: float | Tensor, side: float, dtype: torch.dtype) -> Tensor:
    exact = torch.as_tensor(bound, dtype=torch.float64, device="cpu")
    rounded = exact.to(dtype)
    if dtype not in HALF_DTYPES:
        return rounded
    outside = rounded.double() < exact if side > 0 else rounded.double() > exact
    return torch.where(outside, rounded.nextafter(torch.full_like(rounded, side)), rounded)
