"""Clipping singular values through the Gram matrix, which is cheaper than an SVD."""

import torch
from torch import Tensor

from .precision import as_double

# Forming W Wᵀ squares the condition number: beyond this σ_max / radius, only an SVD keeps its digits.
_GRAM_RANGE = 30.0


def singular_values(matrix: Tensor) -> Tensor:
    """The singular values, in ascending order. Only the large ones are accurate."""
    wide = matrix if matrix.shape[-2] <= matrix.shape[-1] else matrix.mT
    eigenvalues: Tensor = torch.linalg.eigvalsh(wide @ wide.mT)
    return eigenvalues.clamp(min=0).sqrt()


def clip_singular_values(stack: Tensor, radius: float) -> Tensor:
    """Lower the singular values of each matrix in `stack` to at most `radius`, in place."""
    if radius == 0:
        return stack.zero_()
    wide = stack if stack.shape[-2] <= stack.shape[-1] else stack.mT
    matrices = as_double(wide)
    gram = matrices @ matrices.mT
    # The slack covers the rounding of an earlier result, so that projecting twice changes nothing.
    slack = max(2 * torch.finfo(stack.dtype).eps, 1e-13)
    outside = ~_is_below(gram, (radius * (1 + slack)) ** 2)
    if outside.any():
        wide[outside.to(wide.device)] = _clip(matrices[outside], gram[outside], radius).to(wide)
    return stack


def _is_below(gram: Tensor, level: float) -> Tensor:
    """Whether all eigenvalues are below `level`: only then does `level I - gram` have a Cholesky factor."""
    shifted = -gram
    shifted.diagonal(dim1=-2, dim2=-1).add_(level)
    failures: Tensor = torch.linalg.cholesky_ex(shifted).info
    return failures == 0


def _clip(matrices: Tensor, gram: Tensor, radius: float) -> Tensor:
    if gram.abs().amax() <= (_GRAM_RANGE * radius) ** 2:
        eigenvalues, left = torch.linalg.eigh(gram)
        if eigenvalues.max() <= (_GRAM_RANGE * radius) ** 2:
            excess = 1 - radius * eigenvalues.clamp(min=radius**2).rsqrt()
            return torch.baddbmm(matrices, (left * excess[:, None]) @ left.mT, matrices, alpha=-1)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    return torch.bmm(left * values.clamp(max=radius)[:, None], right)
