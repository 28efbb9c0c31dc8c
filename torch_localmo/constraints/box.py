"""Sets that bound each entry on its own."""

import math
from typing import Any

from torch import Tensor

from ._numerics.precision import widen
from .arguments import Numbers, as_numbers, as_size, check_interval
from .base import Constraint
from .registry import register_constraint
from .shortcuts import Shortcuts
from .storing import checked, stored_bounds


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
        return x.clamp(*stored_bounds(self, (self.low, self.high), x.dtype, x.device))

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
        low, high = stored_bounds(self, (self.low, self.high), x.dtype, x.device)
        return float(((x <= low) | (x >= high)).float().mean())

    def shortcuts(self) -> Shortcuts:
        return Shortcuts(bounds=(self.low, self.high), idempotent=True)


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
