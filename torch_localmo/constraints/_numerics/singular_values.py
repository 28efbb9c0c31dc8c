"""Clipping singular values through the Gram matrix, which is cheaper than an SVD.

Small matrices are clipped in fp64, a stack at a time. A large fp32 matrix takes the first of these
routes that applies: a certificate that it is inside; the subspace of its few large singular values;
or all eigenvalues of its Gram matrix in fp32, checked and if need be finished in fp64.
"""

import math

import torch
from torch import Tensor

from .precision import as_double
from .products import gram_rounding, symmetric_product, wide
from .subspace import is_below, largest_eigenvalue_guess, leading_subspace

# Forming W Wᵀ squares the condition number: beyond this σ_max / radius, only an SVD keeps its digits.
_GRAM_RANGE = 30.0
_FP32_GRAM_RANGE = 2.0
_LARGE_SIDE = 256


def singular_values(matrix: Tensor) -> Tensor:
    """The singular values, in ascending order. Only the large ones are accurate."""
    matrix = wide(matrix)
    eigenvalues: Tensor = torch.linalg.eigvalsh(matrix @ matrix.mT)
    return eigenvalues.clamp(min=0).sqrt()


def clip_singular_values(stack: Tensor, radius: float) -> float | None:
    """Lower the singular values of each matrix in `stack` to at most `radius`, in place.

    Returns None if that changed a matrix, and else how far all are known to be from the boundary.
    It needs `full_precision_products`.
    """
    stack = wide(stack)
    # The Frobenius norm bounds the spectral one. Summed by rows, it rounds by far less than 1%.
    frobenius = 1.01 * float(torch.linalg.vector_norm(stack.detach(), dim=2).square().sum(1).max().sqrt())
    in_range = 1e-12 < frobenius < 1e12 and radius > 1e-12
    if radius == math.inf or (in_range and frobenius < radius):
        return radius - frobenius
    if radius == 0:
        stack.zero_()
        return None
    if not (in_range or stack.isfinite().all()):
        return 0.0  # No point is nearest to one that holds a NaN.
    if stack.shape[1] < _LARGE_SIDE or not (
        in_range and stack.dtype == torch.float32 and stack.device.type in ("cpu", "cuda")
    ):
        return _clip_in_fp64(stack, radius)
    rooms = [_clip_large(matrix, radius) for matrix in stack]
    return None if None in rooms else min(room or 0.0 for room in rooms)


def is_inside(stack: Tensor, radius: float) -> Tensor:
    """Which matrices are certainly in the ball, despite the rounding of their Gram matrices."""
    if radius == 0:
        return ~stack.flatten(1).any(1)
    matrices = wide(stack) / radius
    gram = symmetric_product(matrices, matrices.mT)
    gram = gram.cpu() if gram.device.type == "mps" else gram
    return is_below(gram, 1 - 2 * gram_rounding(matrices)).to(stack.device)


def _level(radius: float, dtype: torch.dtype) -> float:
    """The eigenvalue above which a matrix is outside. It allows for the rounding of an earlier result."""
    return (radius * (1 + max(2 * torch.finfo(dtype).eps, 1e-13))) ** 2


def _clip_in_fp64(stack: Tensor, radius: float) -> float | None:
    matrices = as_double(stack)
    is_large = len(stack) == 1 and stack.shape[1] >= _LARGE_SIDE
    gram = _gram(matrices[0], 1.0)[None] if is_large else matrices @ matrices.mT
    outside = ~is_below(gram, _level(radius, stack.dtype))
    if (count := int(outside.sum())) == 0:
        return max(0.0, radius - math.sqrt(float(torch.linalg.matrix_norm(gram).max())))
    if count == len(stack):
        stack.copy_(_clip(matrices, gram, radius))
    else:
        stack[outside.to(stack.device)] = _clip(matrices[outside], gram[outside], radius).to(stack)
    return None


def _clip(matrices: Tensor, gram: Tensor, radius: float) -> Tensor:
    if gram.abs().amax() <= (_GRAM_RANGE * radius) ** 2:
        eigenvalues, left = torch.linalg.eigh(gram)
        if eigenvalues.max() <= (_GRAM_RANGE * radius) ** 2:
            excess = _excess(eigenvalues, radius)
            return torch.baddbmm(matrices, (left * excess[:, None]) @ left.mT, matrices, alpha=-1)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    return torch.bmm(left * values.clamp(max=radius)[:, None], right)


def _excess(eigenvalues: Tensor, radius: float) -> Tensor:
    """The share of each singular value that must go."""
    return 1 - radius * eigenvalues.clamp(min=radius**2).rsqrt()


def _clip_large(matrix: Tensor, radius: float) -> float | None:
    gram = _gram(matrix, radius**-2)
    guess = largest_eigenvalue_guess(gram)
    if (level := 1.2 * guess + 1e-3) < 0.99 and is_below(gram, level):
        return radius * (1 - math.sqrt(level + 1e-4))
    if (basis := leading_subspace(gram, guess)) is not None:
        return _clip_within(matrix, basis, radius)
    moved = guess < _FP32_GRAM_RANGE**2 and _clip_roughly(matrix, gram, radius)
    # On a cluster of singular values fp32 can miss by 1e-5, so fp64 has the last word.
    room = _clip_in_fp64(matrix[None], radius)
    return None if moved else room


def _clip_roughly(matrix: Tensor, gram: Tensor, radius: float) -> bool:
    """Clip in fp32, unless the matrix is too near the boundary or too far. Returns whether it did."""
    # Shifted by 1, the eigenvalues near the radius keep more digits; `sum` keeps more than a product.
    gram.diagonal().copy_(matrix.square().sum(1) / radius**2 - 1)
    above, left = torch.linalg.eigh(gram)
    if not 1e-4 < (top := float(above[-1])) < _FP32_GRAM_RANGE**2 - 1:
        return False
    # Aim inside by the usual error of fp32, which grows with the largest eigenvalue.
    excess = _excess(1 + above.double(), 1 - 3e-7 - 8e-7 * top)
    active = excess > 1e-12
    left = left[:, active]
    matrix.addmm_(left * excess[active].float(), left.mT @ matrix, alpha=-1)
    return True


def _gram(matrix: Tensor, scale: float) -> Tensor:
    """`scale W Wᵀ`."""
    return symmetric_product(matrix[None], matrix.mT[None])[0].mul_(scale)


def _clip_within(matrix: Tensor, basis: Tensor, radius: float) -> float | None:
    """Clip the singular values whose left vectors lie in the span of `basis`, in fp64."""
    if basis.shape[1] == 0:
        return 0.0
    exact, basis = matrix.double(), torch.linalg.qr(basis.double()).Q
    rows = basis.mT @ exact
    eigenvalues, left = torch.linalg.eigh(rows @ rows.mT)
    if eigenvalues[-1] <= _level(radius, matrix.dtype):
        return 0.0
    matrix.copy_(exact.addmm_(basis @ (left * _excess(eigenvalues, radius)) @ left.mT, rows, alpha=-1))
    return None
