"""A return to the spectral ball by matrix products alone, which never waits for the device.

In units of the radius, let `s >= 1` bound the singular values of `Y`. Then

    Z = Y - (1 - 1/s) (Y Yᵀ / s²)^p Y

turns each `σ` into `σ (1 - (1 - 1/s) (σ/s)^2p)`. That is 1 at `s`, and rises with `σ` as long as
`(2p + 1) (1 - 1/s) <= 1`, so `Z` is inside. With the largest such `p`, only the values within a few times
`s - 1` of the top move. The same squarings give the bound: `s^2q = |(Y Yᵀ)^q|` in the Frobenius norm.
So nothing is assumed about where `Y` came from.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .precision import widest_dtype
from .products import frobenius, gram_rounding, symmetric_product, wide

# With k singular values at the top, j squarings overstate the norm by about ln(k) / 2^(j+2). So that this
# stays below the step's own size, 2^j is this many times the radius over the step.
_RESOLUTION = 2.0
_LEAST_SQUARINGS, _MOST_SQUARINGS = 5, 20
# A small matrix affords that, in fp64. A large one saves a few, and so gives up about 0.5% of its radius at
# worst. It gets more than the usual number only for steps as short as those near a convex problem's optimum.
_SMALL_SIDE, _USUAL_SQUARINGS, _SAVED_SQUARINGS = 64, 8, 4
# Rounding errors have an even spectrum, whose norm a few squarings bound within a fifth.
_ROUNDING_SQUARINGS = 3


class _Powers(NamedTuple):
    """For `j = 0, 1, ...`: `(Y Yᵀ)^(2^j) = matrices[j] bounds[j]^(2^(j+1))`, with matrices of norm 1."""

    matrices: Tensor
    log_bounds: Tensor  # Each bounds the largest singular value, more tightly than the last.


def cap_singular_values(stack: Tensor, radius: float, reach: float) -> Tensor:
    """Bring each matrix of a stack inside the ball, in place. One that is well inside stays as it is.

    Returns bounds on the new norms, in units of the radius.
    """
    if radius == 0:
        return stack.zero_().new_zeros(len(stack))
    is_small = min(stack.shape[1:]) <= _SMALL_SIDE
    y = wide(stack).to(widest_dtype(stack.device) if is_small else stack.dtype)
    wanted = math.ceil(math.log2(max(1.0, _RESOLUTION * radius / max(reach, 1e-30 * radius))))
    if not is_small:
        wanted = min(wanted, max(_USUAL_SQUARINGS, min(wanted, _MOST_SQUARINGS) - _SAVED_SQUARINGS))
    squarings = min(max(wanted, _LEAST_SQUARINGS), _MOST_SQUARINGS)
    matrices, log_bounds = _powers(y, squarings)
    log_s = log_bounds[-1] + gram_rounding(y)
    shrink = torch.expm1((math.log(radius) - log_s).clamp(max=0)).abs()  # 1 - 1/s
    # The largest j with (2^(j+1) + 1) shrink <= 1. If there is none, p = 0 scales the whole matrix.
    j = torch.log2((1 / shrink - 1) / 2).floor().nan_to_num().clamp(max=squarings - 1)
    chosen = j.clamp(min=0).long()[None]
    weight = torch.exp(2 ** (j + 1) * (log_bounds.gather(0, chosen)[0] - log_s))
    power = matrices.gather(0, chosen.expand(-1, -1, *matrices.shape[2:]))[0]
    power *= torch.where(j < 0, 0.0, shrink * weight)
    scale = torch.where(j < 0, torch.exp(math.log(radius) - log_s), 1.0)
    torch.mul(torch.baddbmm(y, power, y, alpha=-1), scale, out=wide(stack))
    return (log_s - math.log(radius)).clamp(max=0).exp().to(stack.dtype)


def norm_bound(stack: Tensor) -> Tensor:
    """An upper bound on each matrix's largest singular value."""
    return _powers(wide(stack), _ROUNDING_SQUARINGS).log_bounds[-1].exp()


def _powers(y: Tensor, squarings: int) -> _Powers:
    tiny = torch.finfo(y.dtype).tiny
    # Scaled to entries of at most 1, no square leaves the type's range.
    scale = y.abs().amax((1, 2), keepdim=True).clamp(min=tiny)
    left = y / scale
    matrices, norms = y.new_empty(squarings + 1, len(y), y.shape[1], y.shape[1]), []
    for power in matrices:
        norms.append(frobenius(symmetric_product(left, left.mT, out=power)).clamp(min=tiny))
        left = power.div_(norms[-1])
    halves = 0.5 ** torch.arange(1, squarings + 2, dtype=y.dtype, device=y.device).view(-1, 1, 1, 1)
    return _Powers(matrices, scale.log() + (torch.stack(norms).log() * halves).cumsum(0))
