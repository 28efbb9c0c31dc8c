"""A return to the spectral ball by matrix products alone, which never waits for the device.

In units of the radius, let `s >= 1` bound the singular values of `Y`. Then

    Z = Y - (1 - 1/s) (Y Yᵀ / s²)^p Y

turns each `σ` into `σ (1 - (1 - 1/s) (σ/s)^2p)`. That is 1 at `s`, and rises with `σ` as long as
`(2p + 1) (1 - 1/s) <= 1`, so `Z` is inside. With the largest such `p`, only the values within a few times
`s - 1` of the top move. The same squarings give the bound: `s^2q = |(Y Yᵀ)^q|` in the Frobenius norm.
So nothing is assumed about where `Y` came from.

Where bf16 products are quicker, they take over two jobs. Each rounding errs by at most `u = 2⁻⁸` of each
entry, and so by `u` of the Frobenius norm.

- The squarings that only tighten `s`. If `A` has Frobenius norm 1 and `ν B` is its rounded square, where `B`
  has Frobenius norm 1 too, then `|A| <= u + sqrt(ν (|B| + 2u))`. An error in the j-th squaring thus enters
  `s` under a root of degree `2^(j+1)`.
- The correction. Its two factors and its result are rounded, so it errs by at most `κ (1 - 1/s) s`, with
  `κ = 3 u |Y|_F / s`. Dividing `1 - 1/s` by `1 - κ` makes up for that.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .precision import widest_dtype
from .products import frobenius, gram_rounding, is_quicker_in_bf16, symmetric_product, wide

# With k singular values at the top, j squarings overstate the norm by about ln(k) / 2^(j+2). So that this
# stays below the step's own size, 2^j is this many times the radius over the step.
_RESOLUTION = 2.0
_LEAST_SQUARINGS, _MOST_SQUARINGS = 5, 20
# A small matrix affords that, in fp64. A large one saves a few, and so gives up about 0.5% of its radius at
# worst. It gets more than the usual number only for steps as short as those near a convex problem's optimum.
_SMALL_SIDE, _USUAL_SQUARINGS, _SAVED_SQUARINGS = 64, 8, 4
# Rounding errors have an even spectrum, whose norm a few squarings bound within a fifth.
_ROUNDING_SQUARINGS = 3
# So many squarings stay in fp32. The later ones then overstate the norm by under 1%.
_FP32_SQUARINGS = 4
# `u`, with room for the sums, which run in fp32. Up to this side, that suffices and κ stays below 0.5.
_BF16_ROUNDING, _LARGEST_BF16_SIDE = 1.3 * 2**-8, 1024
# A CPU stops squaring once it knows that the norm is below this share of the radius.
_WELL_INSIDE = 0.85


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
    in_bf16 = squarings <= _USUAL_SQUARINGS and _has_safe_bf16(y)
    precise = _FP32_SQUARINGS if in_bf16 else squarings
    matrices, log_bounds = _powers(y, precise, _WELL_INSIDE * radius if y.is_cpu and not is_small else 0.0)
    log_s = log_bounds[-1] + (gram_rounding(y) - math.log(radius))
    if len(matrices) <= precise:
        return log_s.exp()
    if in_bf16:
        log_s = log_s + _norm_bound_in_bf16(matrices[-1], squarings - precise).log() / 2 ** (precise + 1)
    shrink = torch.expm1(-log_s.clamp(min=0)).abs()  # 1 - 1/s
    if in_bf16:
        s = radius * log_s.exp()
        shrink = shrink / (1 - 3 * _BF16_ROUNDING * frobenius(y / s).nan_to_num())
    # The largest j with (2^(j+1) + 1) shrink <= 1. If there is none, p = 0 scales the whole matrix.
    j = torch.log2((1 / shrink - 1) / 2).floor().nan_to_num().clamp(max=min(precise, squarings - 1))
    chosen = j.clamp(min=0).long()[None]
    weight = torch.exp(2 ** (j + 1) * (log_bounds.gather(0, chosen)[0] - math.log(radius) - log_s))
    power = matrices.gather(0, chosen.expand(-1, -1, *matrices.shape[2:]))[0]
    power *= torch.where(j < 0, 0.0, shrink * weight)
    moved = y - power.bfloat16() @ y.bfloat16() if in_bf16 else torch.baddbmm(y, power, y, alpha=-1)
    torch.mul(moved, torch.where(j < 0, torch.exp(-log_s), 1.0), out=wide(stack))
    return log_s.clamp(max=0).exp().to(stack.dtype)


def norm_bound(stack: Tensor) -> Tensor:
    """An upper bound on each matrix's largest singular value."""
    return _powers(wide(stack), _ROUNDING_SQUARINGS).log_bounds[-1].exp()


def _powers(y: Tensor, squarings: int, enough: float = 0.0) -> _Powers:
    """It stops early, and returns fewer, once all norms are known to be below `enough`."""
    tiny = torch.finfo(y.dtype).tiny
    # Scaled to entries of at most 1, no square leaves the type's range.
    scale = y.abs().amax((1, 2), keepdim=True).clamp(min=tiny)
    left = y / scale
    matrices = y.new_empty(squarings + 1, len(y), y.shape[1], y.shape[1])
    norms: list[Tensor] = []
    if enough and ((bound := scale * frobenius(left)) < enough).all():
        return _Powers(matrices[:0], bound.log()[None])
    halves = 0.5 ** torch.arange(1, squarings + 2, dtype=y.dtype, device=y.device).view(-1, 1, 1, 1)

    def log_bounds() -> Tensor:
        return scale.log() + (torch.stack(norms).log() * halves[: len(norms)]).cumsum(0)

    for power in matrices:
        norms.append(frobenius(symmetric_product(left, left.mT, out=power)).clamp(min=tiny))
        left = power.div_(norms[-1])
        if enough and (log_bounds()[-1] < math.log(enough)).all():
            break
    return _Powers(matrices[: len(norms)], log_bounds())


def _has_safe_bf16(y: Tensor) -> bool:
    # By default, CUDA may add up the parts of a product in 16 bits too.
    sums_in_fp32 = y.is_cpu or not torch.backends.cuda.matmul.allow_bf16_reduced_precision_reduction
    return is_quicker_in_bf16(y) and y.shape[1] <= _LARGEST_BF16_SIDE and sums_in_fp32


def _norm_bound_in_bf16(unit: Tensor, squarings: int) -> Tensor:
    """A bound on the largest singular value of matrices whose Frobenius norm is 1."""
    norms = []
    for _ in range(squarings):
        narrow = unit.bfloat16()
        square = torch.bmm(narrow, narrow.mT).float()
        norms.append(frobenius(square).clamp(min=torch.finfo(square.dtype).tiny))
        unit = square.div_(norms[-1])
    bound = torch.ones_like(norms[0])
    for norm in reversed(norms):
        bound = _BF16_ROUNDING + (norm * (bound + 2 * _BF16_ROUNDING)).sqrt()
    return bound.clamp(max=1)
