"""The paper's two oracles, on one tensor. Both are solved to rounding error and return a new tensor."""

import torch
from torch import Tensor

from ._method.search import Move, Rule, Search
from .constraints import Box, Constraint, make_constraint
from .constraints._numerics.precision import widest_dtype
from .constraints.registry import ConstraintLike
from .constraints.storing import cast_inside, nearest_stored_point

__all__ = ["local_lmo", "project_on_cut"]

_TARGETS = {"lmo": "radius", "cut": "depth"}


def local_lmo(x: Tensor, grad: Tensor, radius: float, constraint: ConstraintLike | None = None) -> Tensor:
    """Minimise `<grad, z>` over the points `z` of the set within `radius` of `x`.

    An infinite radius gives the global LMO. If no point of the set is close enough, return the nearest.

    Example:
        The step runs into the wall of the box, and spends the rest of its length along it.

        >>> import torch
        >>> from torch_localmo import Box
        >>> local_lmo(torch.tensor([3.0, 9.0]), torch.tensor([1.0, 1.0]), radius=5, constraint=Box(low=0))
        tensor([0., 5.])
    """
    return _solve("lmo", x, grad, float(radius), constraint)


def project_on_cut(x: Tensor, grad: Tensor, depth: float, constraint: ConstraintLike | None = None) -> Tensor:
    """Project `x` on the points `z` of the set with `<grad, x - z> >= depth |grad|`.

    If the cut misses the set, return the point of the set that is deepest in that direction.

    Example:
        >>> import torch
        >>> from torch_localmo import Box
        >>> x, grad = torch.tensor([1.0, 9.0]), torch.tensor([3.0, 4.0])
        >>> project_on_cut(x, grad, depth=5)
        tensor([-2.,  5.])
        >>> project_on_cut(x, grad, depth=5, constraint=Box(low=0))
        tensor([0.0000, 3.5000])
    """
    return _solve("cut", x, grad, float(depth), constraint)


class _TensorArc:
    def __init__(self, x: Tensor, grad: Tensor, constraint: Constraint) -> None:
        self.x = self.point = x
        self.grad, self.constraint = grad, constraint

    def go_to(self, gamma: float) -> None:
        self.point = self.constraint.project(self.x - gamma * self.grad)

    def measure(self) -> Move:
        step = self.x - self.point
        return Move(float(step.norm()), float((self.grad * step).sum()))


@torch.no_grad()
def _solve(rule: Rule, x: Tensor, grad: Tensor, target: float, spec: ConstraintLike | None) -> Tensor:
    if not target >= 0:
        raise ValueError(f"The {_TARGETS[rule]} must not be negative; got {target}.")
    if grad.shape != x.shape:
        raise ValueError(f"grad must have the shape of x, {tuple(x.shape)}; got {tuple(grad.shape)}.")
    if not x.is_floating_point():
        raise TypeError(f"x must be a floating-point tensor; got {x.dtype}.")
    if not (x.isfinite().all() and grad.isfinite().all()):
        raise ValueError("x and grad must be finite.")
    constraint = Box() if spec is None else make_constraint(spec)
    if target == 0 or not grad.any():
        nearest = nearest_stored_point(constraint, x)
        # From outside the set, the nearest point may lie on the wrong side of a cut of depth 0.
        if rule == "lmo" or (grad * (x - nearest)).sum() >= 0:
            return nearest.clone()
    dtype = widest_dtype(x.device)
    # Only the direction matters, and rescaling keeps its norm from overflowing or vanishing.
    arc = _TensorArc(x.to(dtype), grad.to(dtype) / grad.abs().max(), constraint)
    precision = torch.finfo(dtype)
    furthest = precision.max ** (1 / 3)  # Squares of this stay finite.
    Search(arc, rule, min(target, furthest), float(arc.grad.norm())).exact(float(arc.x.norm()), precision.eps)
    if target > furthest and arc.measure().length > furthest / 2:
        raise ValueError(f"The set is unbounded along -grad, so the {_TARGETS[rule]} cannot be {target}.")
    return cast_inside(constraint, arc.point, x.dtype)
