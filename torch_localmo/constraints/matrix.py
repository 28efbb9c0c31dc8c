"""Sets that bound singular values. A kernel counts as the matrix `out × rest`."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from ._numerics.precision import as_double, full_precision_products
from ._numerics.products import as_matrices
from ._numerics.singular_values import clip_singular_values, is_inside, singular_values
from .arguments import as_count
from .base import checked
from .norm_ball import NormBall
from .registry import register_constraint
from .vector import project_on_simplex


class _MatrixBall(NormBall):
    batch_dims = 0  # Pickles of the first release lack it.

    def __init__(self, radius: float = 1.0, batch_dims: int = 0) -> None:
        super().__init__(radius)
        self.batch_dims = as_count(batch_dims, "batch_dims")

    def check(self, x: Tensor) -> None:
        if x.ndim < 2:
            raise ValueError(
                f"{type(self).__name__} needs a matrix or a convolution kernel; got shape {tuple(x.shape)}. "
                "Leave vectors (biases, norm weights) free or give them an l2_ball, and do not flatten "
                "the parameters."
            )
        if x.ndim < self.batch_dims + 2:
            raise ValueError(
                f"{type(self).__name__} with batch_dims={self.batch_dims} needs a stack of matrices; got "
                f"shape {tuple(x.shape)}. Give this tensor its own ball, with batch_dims={x.ndim - 2}."
            )

    def coupled_dims(self, x: Tensor) -> tuple[int, ...]:
        return tuple(range(self.batch_dims, x.ndim))

    def _batch_dims(self) -> int:
        return self.batch_dims

    def _arguments(self) -> dict[str, Any] | None:
        # A saved state may not gain an entry that format 1 lacks, so the default is left out.
        arguments = super()._arguments()
        return arguments and {
            name: value for name, value in arguments.items() if name != "batch_dims" or value
        }


@register_constraint("spectral_ball")
class SpectralBall(_MatrixBall):
    """`σ_max(x) <= radius`.

    With `conv="reshape"` a kernel is bounded as a matrix, as `torch.nn.utils.spectral_norm` does;
    the layer's true norm can then be `sqrt(kernel area)` times larger. `conv="operator"` divides
    the radius by that factor, which bounds the true norm under zero or circular padding.

    The first `batch_dims` dimensions index separate matrices, as for experts stacked as `(E, out, in)`.

    Example:
        >>> import torch
        >>> weight = torch.diag(torch.tensor([3.0, 0.5]))
        >>> torch.linalg.svdvals(SpectralBall(2.0).project(weight))
        tensor([2.0000, 0.5000])
    """

    _idempotent = True

    def __init__(
        self, radius: float = 1.0, conv: Literal["reshape", "operator"] = "reshape", batch_dims: int = 0
    ) -> None:
        super().__init__(radius, batch_dims)
        if conv not in ("reshape", "operator"):
            raise ValueError(f"conv must be 'reshape' or 'operator'; got {conv!r}.")
        self.conv = conv

    @checked
    def project(self, x: Tensor) -> Tensor:
        nearest = x.clone(memory_format=torch.contiguous_format)
        with full_precision_products():
            self._clip(nearest[None])
        return nearest

    def _project_stack(self, stack: Tensor) -> float:
        return self._clip(stack)

    def _clip(self, stack: Tensor) -> float:
        radius = self.radius / self._overlap(stack.shape[1:])
        return clip_singular_values(as_matrices(stack, self.batch_dims), radius) or 0.0

    def _cap_radius(self, shape: torch.Size) -> float:
        return self.radius / self._overlap(shape)

    def _round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        # Each matrix is shrunk by as little as its own rounding needs.
        matrices, radius = as_matrices(x[None], self.batch_dims), self.radius / self._overlap(x.shape)
        rounded, shrink = matrices.to(dtype), torch.finfo(dtype).eps / 4
        with full_precision_products():
            while not (inside := is_inside(rounded.to(x.dtype), radius)).all() and shrink < 2:
                rounded = torch.where(
                    inside.view(-1, 1, 1), rounded, (matrices * max(0.0, 1 - shrink)).to(dtype)
                )
                shrink *= 2
        return rounded.view(x.shape)

    def _sizes(self, x: Tensor) -> Tensor:
        return singular_values(as_matrices(x[None], self.batch_dims)) * self._overlap(x.shape)

    def _overlap(self, shape: torch.Size) -> float:
        return math.sqrt(math.prod(shape[self.batch_dims + 2 :])) if self.conv == "operator" else 1.0


@register_constraint("nuclear_ball")
class NuclearBall(_MatrixBall):
    """`Σσ(x) <= radius`. The first `batch_dims` dimensions index separate matrices.

    The projection shrinks all singular values by the same amount, so it lowers the rank.

    Example:
        >>> import torch
        >>> weight = torch.diag(torch.tensor([3.0, 2.5, 0.5]))
        >>> torch.linalg.svdvals(NuclearBall(2.5).project(weight))
        tensor([1.5000, 1.0000, 0.0000])
    """

    @checked
    def project(self, x: Tensor) -> Tensor:
        return torch.stack([self._nearest(one) for one in as_matrices(x[None], self.batch_dims)]).view(
            x.shape
        )

    def _nearest(self, matrix: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(as_double(matrix), full_matrices=False)
        if values.sum() <= self.radius * (1 + 4 * torch.finfo(matrix.dtype).eps):
            return matrix
        nearest: Tensor = (left * project_on_simplex(values, self.radius)) @ right
        return nearest.to(matrix)

    def _sizes(self, x: Tensor) -> Tensor:
        values: Tensor = torch.linalg.svdvals(as_matrices(x[None], self.batch_dims))
        return values.sum(1)
