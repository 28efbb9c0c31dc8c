"""The few eigenvectors of a Gram matrix whose eigenvalues reach 1, by matrix products alone.

This is Chebyshev-filtered subspace iteration. It starts from the same basis every time, so a
projection depends on its input alone and a resumed run repeats it bit for bit.
"""

import functools
import math

import torch
from torch import Tensor

# How far above 1 an eigenvalue may stay. A residual ε leaves ε² / gap, with the gap to those filtered out.
_TOLERANCE = 3e-7
# The filter damps the eigenvalues up to a cut. One closer to 1 than the last of these damps too slowly.
_FIRST_CUT, _LOWEST_CUT, _HIGHEST_CUT = 0.65, 0.25, 0.88
# Beyond this eigenvalue, fp32 cannot reach that residual.
_LARGEST = 30.0
_ROUNDS = 8


def is_below(gram: Tensor, level: float) -> Tensor:
    """Whether all eigenvalues are below `level`: only then does `level I - gram` have a Cholesky factor."""
    shifted = -gram
    shifted.diagonal(dim1=-2, dim2=-1).add_(level)
    failures: Tensor = torch.linalg.cholesky_ex(shifted).info
    return failures == 0


def largest_eigenvalue_guess(gram: Tensor) -> float:
    """A lower bound, from a few steps of the power method."""
    vector = _starting_basis(len(gram), gram.device)[:, 0]
    for _ in range(10):
        vector = gram @ torch.nn.functional.normalize(vector, dim=0)
    return float(vector.norm())


def leading_subspace(gram: Tensor, top: float) -> Tensor | None:
    """Orthonormal columns, outside whose span `gram` is certified to stay below 1.

    `top` is a guess of the largest eigenvalue.
    Returns None if so many eigenvalues lie near 1 that a full decomposition is cheaper.
    """
    size = len(gram)
    if float(gram.trace()) > 0.55 * size or not top < _LARGEST:
        return None
    start = _starting_basis(size, gram.device)
    basis, cut, degree = start[:, : size // 8], _FIRST_CUT, 7
    for _ in range(_ROUNDS):
        # The filter must not favour the top so much that fp32 loses the eigenvalues near 1.
        degree = min(degree, math.ceil(16 / max(_growth(max(top, 1.0), cut) - _growth(1.0, cut), 1.0)))
        values, basis, residuals = _rayleigh_ritz(gram, _filter(gram, basis, cut, degree))
        cut, top = max(float(values[0]), _LOWEST_CUT), max(float(values[-1]), 1.0)
        margin = 1e-4 * top
        miss = float(residuals[values + residuals > 1 - 2 * margin].norm())
        if not top < _LARGEST or (cut > _HIGHEST_CUT and basis.shape[1] == start.shape[1]):
            return None
        if cut > _HIGHEST_CUT:
            basis, cut, degree = torch.cat([basis, start[:, basis.shape[1] :]], dim=1), _FIRST_CUT, 7
        elif miss > (allowed := math.sqrt(_TOLERANCE * (1 - cut))):
            degree = math.ceil(math.acosh(miss / allowed) / _growth(1.0, cut) + 0.5)
        else:
            near = values > 1 - 2 * margin
            rest = torch.addmm(gram, basis[:, near] * values[near], basis[:, near].mT, alpha=-1)
            return basis[:, near] if is_below(rest, 1 - margin) else None
    return None


@functools.lru_cache(maxsize=8)
def _starting_basis(size: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(size, size // 4, generator=generator, dtype=torch.float32, device="cpu").to(device)


def _filter(gram: Tensor, basis: Tensor, cut: float, degree: int) -> Tensor:
    """Apply the Chebyshev polynomial that stays within ±1 on `[0, cut]` and grows fastest above."""
    previous, current = basis, torch.addmm(basis, gram, basis, beta=-1, alpha=2 / cut)
    for _ in range(degree - 1):
        previous, current = (
            current,
            previous.add(current, alpha=2).addmm_(gram, current, beta=-1, alpha=4 / cut),
        )
    return current


def _growth(eigenvalue: float, cut: float) -> float:
    """The logarithm of the factor by which one more degree of the filter raises this eigenvalue."""
    return math.acosh(2 * eigenvalue / cut - 1)


def _rayleigh_ritz(gram: Tensor, span: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best eigenvalues and eigenvectors within a span, in ascending order, and their residuals."""
    basis = torch.linalg.qr(span).Q
    image = gram @ basis
    values, rotation = torch.linalg.eigh(basis.mT @ image)
    basis = basis @ rotation
    return values, basis, (image @ rotation - basis * values).norm(dim=0)
