"""What a constraint set is."""

import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._numerics.precision import HALF_DTYPES, widen

# Within this relative distance, a point counts as lying on the boundary.
BOUNDARY_TOLERANCE = 1e-4
_SHORT_CUTS = ("_idempotent", "_entrywise", "_holds_complex", "_project_stack", "_cap_radius")


class EmptySetError(ValueError):
    """A projection found that its set holds no point."""


class Constraint(ABC):
    """A closed convex set. It applies to each tensor of its group separately.

    A subclass writes `project`, and may refine the other methods. If it keeps each constructor
    argument in an attribute of the same name, checkpoints store those arguments too.

    Example:
        >>> import torch
        >>> class Symmetric(Constraint):
        ...     def project(self, x):
        ...         return (x + x.T) / 2
        >>> weight = torch.nn.Parameter(torch.tensor([[4.0, 1.0], [0.0, 4.0]]))
        >>> optimizer = LocalLMO([weight], constraint=Symmetric())
        >>> weight.tolist()
        [[4.0, 0.5], [0.5, 4.0]]
    """

    # True if `project` returns its own results unchanged, bit for bit.
    _idempotent = False
    # True if `project` clamps each entry to the interval that `_bounds` gives.
    _entrywise = False
    # True if a complex tensor is in the set just when its view as pairs of real numbers is.
    _holds_complex = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A subclass with a projection of its own is another set, for which its parent's short cuts are wrong.
        if "project" in vars(cls):
            for name in _SHORT_CUTS:
                if name not in vars(cls):
                    setattr(cls, name, vars(Constraint)[name])

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """Return the point of the set nearest to `x` in the Euclidean norm, and leave `x` alone.

        Example:
            >>> import torch
            >>> LinfBall(1.0).project(torch.tensor([3.0, -1.0]))
            tensor([ 1., -1.])
        """

    def violation(self, x: Tensor) -> float:
        """How far `x` is from the set: 0 inside it. By default, the Euclidean distance.

        Example:
            >>> import torch
            >>> Halfspace([1.0, 0.0]).violation(torch.tensor([2.0, 7.0]))
            2.0
        """
        x = widen(x.detach())
        return float(torch.linalg.vector_norm(self.project(x) - x))

    def check(self, x: Tensor) -> None:  # noqa: B027
        """Raise `ValueError` if the set cannot hold a tensor of this shape.

        Example:
            >>> import torch
            >>> SpectralBall().check(torch.zeros(3))
            Traceback (most recent call last):
            ValueError: SpectralBall needs a matrix or a convolution kernel; ...
        """

    def coupled_dims(self, x: Tensor) -> tuple[int, ...]:
        """The dimensions along which the set ties entries together; by default, all of them.

        Adam's metric is held constant along these, so that `project` is a projection in it too.

        Example:
            >>> import torch
            >>> L2Ball(per_row=True).coupled_dims(torch.zeros(4, 3))
            (1,)
        """
        return tuple(range(x.ndim))

    def boundary_fraction(self, x: Tensor) -> float:
        """The share of `x` that lies on the boundary. By default 1 if `x` does, and else 0.

        Example:
            >>> import torch
            >>> LinfBall(1.0).boundary_fraction(torch.tensor([1.0, 0.5, 0.0, 0.0]))
            0.25
        """
        x = widen(x.detach())
        # From a boundary point, a generic nudge leaves the set one way or the other.
        nudge = torch.arange(1, x.numel() + 1, dtype=x.dtype, device=x.device).sin().view(x.shape)
        nudge *= BOUNDARY_TOLERANCE * (x.abs().max() + BOUNDARY_TOLERANCE)
        pushed_back = max(self.violation(x + nudge), self.violation(x - nudge))
        return float(pushed_back > 1e-2 * float(nudge.abs().max()))

    def _project_stack(self, stack: Tensor) -> float:
        """Project each tensor of a contiguous stack in place.

        Returns the clearance: a Euclidean distance by which all may move and stay inside, or 0.
        """
        for x in stack:
            x.copy_(self.project(x))
        return 0.0

    def _bounds(self, dtype: torch.dtype, device: torch.device) -> tuple[Any, Any]:
        """Two numbers or two tensors between which each entry lies."""
        return -math.inf, math.inf

    def _has_tensor_bounds(self) -> bool:
        return False

    def _cap_radius(self, shape: torch.Size) -> float | None:
        """If the set is just a bound on the singular values of a tensor's matrices, that bound."""
        return None

    def _batch_dims(self) -> int:
        """How many leading dimensions of a tensor index separate matrices."""
        return 0

    def _round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Round a point of the set to a 16-bit `dtype` without leaving the set."""
        longest_push = torch.finfo(dtype).eps / 2 * float(x.abs().max())
        best, least = x.to(dtype), math.inf
        for attempt in range(24):
            rounded = x.to(dtype)
            inward = self.project(widen(rounded)) - rounded
            if not (miss := float(inward.abs().max())) > 0:
                return rounded
            if miss < least:
                best, least = rounded, miss
            x = x + min(1.5**attempt, longest_push / miss) * inward
        # A set with no interior may hold no 16-bit point nearby.
        return best

    def _arguments(self) -> dict[str, Any] | None:
        """The constructor's arguments, or None if the attributes do not tell."""
        try:
            return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        except AttributeError:
            return None

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in (self._arguments() or {}).items())
        return f"{type(self).__name__}({arguments})"


SomeSet = TypeVar("SomeSet", bound=Constraint)


def checked(project: Callable[[SomeSet, Tensor], Tensor]) -> Callable[[SomeSet, Tensor], Tensor]:
    """Give a `project` method the shape check, and support for empty and 16-bit tensors."""

    @functools.wraps(project)
    def wrapper(self: SomeSet, x: Tensor) -> Tensor:
        self.check(x)
        if x.numel() == 0:
            return x.clone()
        if x.dtype in HALF_DTYPES:
            return self._round_inside(project(self, x.float()), x.dtype)
        return project(self, x)

    return wrapper


def nearest_stored_point(constraint: Constraint, x: Tensor) -> Tensor:
    """Project `x` in its own dtype. A point that is inside up to rounding comes back unchanged."""
    wide = widen(x)
    # A user's set is first called here, on a copy, so that a faulty one spoils no weight.
    nearest = constraint.project(copy := wide.clone())
    if not isinstance(nearest, Tensor) or nearest.shape != x.shape:
        raise ValueError(f"{type(constraint).__name__}.project must return a tensor of its input's shape.")
    if not torch.allclose(copy, wide, rtol=0, atol=0, equal_nan=True):
        raise ValueError(f"{type(constraint).__name__}.project changed its input. Return a new tensor.")
    if x.numel() == 0:
        return x
    rounding = 0.0 if constraint._idempotent else 8 * torch.finfo(wide.dtype).eps
    if (nearest - wide).abs().max() <= rounding * wide.abs().max():
        return x
    return cast_inside(constraint, nearest, x.dtype)


def cast_inside(constraint: Constraint, x: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a point of the set to `dtype`, keeping it inside where plain rounding would not."""
    return constraint._round_inside(x, dtype) if dtype in HALF_DTYPES else x.to(dtype)
