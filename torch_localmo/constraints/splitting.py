"""Projecting on an intersection when only its members' projections are known."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .base import Constraint, EmptySetError

_TOLERANCE = 1e-13
_MAX_ITERATIONS = 5000
_REBALANCE_EVERY = 25


def project_by_splitting(x: Tensor, sets: Sequence[Constraint]) -> Tensor:
    """Minimise `|z - x|²` over the intersection by consensus ADMM (Boyd et al., 2011, section 7).

    Dykstra's method needs a number of sweeps proportional to the distance of `x`, and the oracles
    project from very far away. Here the penalty absorbs that distance.
    """
    z = _sweep(x, sets)
    size = float(z.norm()) or float(x.norm()) or 1.0
    penalty = max(1.0, float((x - z).norm()) / size)
    duals = x.new_zeros(len(sets), *x.shape)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        copies = torch.stack([member.project(z - dual) for member, dual in zip(sets, duals, strict=True)])
        previous, z = z, (x + penalty * (copies + duals).sum(0)) / (1 + penalty * len(sets))
        duals += copies - z
        disagreement, movement = float((copies - z).norm()), float((z - previous).norm())
        if max(disagreement, movement) <= _TOLERANCE * size:
            break
        if iteration % _REBALANCE_EVERY == 0:
            change = min(4.0, max(0.25, math.sqrt(disagreement / (movement + _TOLERANCE * size))))
            if not 0.5 < change < 2 and penalty * change < 1e30:
                penalty *= change
                duals /= change
    if disagreement > 1e-4 * size:
        raise EmptySetError
    if disagreement > 1e-8 * size:
        warnings.warn(f"The sets of {list(sets)} barely meet, so the projection is inexact.", stacklevel=2)
    return _sweep(z, sets)


def _sweep(x: Tensor, sets: Sequence[Constraint]) -> Tensor:
    for member in sets:
        x = member.project(x)
    return x
